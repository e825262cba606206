import json

import numpy as np
import pytest

from echo_ddsaf.analysis import Experiment, paper_filters, run, write_report
from echo_ddsaf.analysis._figures import draw


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trials", [1, 3])
@pytest.mark.parametrize("steps", [(0.1,), (0.006, 0.1)])
def test_divergence_and_a_single_trial_still_give_a_report(tmp_path, steps, trials):
    result = run(Experiment("too fast", steps=steps, trials=trials))
    write_report({"X": result}, tmp_path)
    summary = json.loads((tmp_path / "results.json").read_text())["X"]
    figures = summary.get("sweep", summary)
    assert np.ravel(figures["steady_state_msd_db"]["LMS"])[-1] is None
    assert np.ravel(figures["diverged_trials"]["LMS"])[-1] == trials
    assert np.loadtxt(tmp_path / "experimentX.csv", delimiter=",", skiprows=1)[-1, 1] == np.inf
    assert (tmp_path / "experimentX.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_over_sparseness_is_reported_by_count_and_in_vector_forms(tmp_path):
    experiment = Experiment("$1 or $^", steps=(0.006,), active_taps=(16, 2), trials=2)
    summary = write_report({7: run(experiment)}, tmp_path)["7"]
    table = np.loadtxt(tmp_path / "experiment7.csv", delimiter=",", skiprows=1)
    assert tuple(table[:, 0]) == summary["active_taps"] == (16, 2)
    assert table[:, 1] == pytest.approx(summary["sweep"]["steady_state_msd_db"]["LMS"], abs=1e-3)
    assert b"<svg" in (tmp_path / "experiment7.svg").read_bytes()
    pdf = (tmp_path / "experiment7.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf


@pytest.mark.parametrize("steps", [(0.004,), (0.004, 0.006)])
def test_ten_curves_differ_in_colour_and_in_grey_and_the_legend_covers_none(steps):
    experiment = Experiment("ten", steps=steps, iterations=300, trials=2)
    figure = draw(run(experiment, paper_filters(ablation=True, baselines=True)), "ten")
    figure.draw_without_rendering()
    (axes,), (legend,) = figure.axes, figure.legends
    curves = axes.lines[:10]
    assert len({c.get_color() for c in curves}) == len({c.get_marker() for c in curves}) == 10
    box = legend.get_window_extent()
    assert not box.overlaps(axes.get_tightbbox())
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
