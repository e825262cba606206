"""Inputs, systems and fair steps that the paper does not have."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile

from echo_ddsaf import EchoError
from echo_ddsaf.analysis import Experiment, paper_experiment, paper_filters, run
from echo_ddsaf.analysis._trials import draw_trial
from echo_ddsaf.filters import LMS, NLMS
from tests.analysis.test_runner import PlainLMS

pytestmark = pytest.mark.filterwarnings("error")

SYSTEM = np.array([0, 0.75, 0, 0, -0.5, 0, 0.25, 0])
SHORT = Experiment(
    "", steps=(0.05,), iterations=600, steady_iterations=200, trials=5, system=SYSTEM
)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, SYSTEM[:, None])),
        ("a.txt", lambda path: np.savetxt(path, SYSTEM, header="taps")),
        ("a.csv", lambda path: np.savetxt(path, [SYSTEM], delimiter=",")),
        ("a.wav", lambda path: soundfile.write(path, SYSTEM, 8000)),
    ],
)
def test_a_system_is_read_from_a_file(tmp_path, name, save):
    save(tmp_path / name)
    assert np.array_equal(draw_trial(replace(SHORT, system=tmp_path / name), 0, 0).system, SYSTEM)


@pytest.mark.parametrize("name", ["a.npy", "a.txt", "a.wav", "gone.csv"])
def test_a_bad_file_is_named(tmp_path, name):
    for present in ("a.npy", "a.txt", "a.wav"):
        (tmp_path / present).write_text("taps: one, two")
    with pytest.raises(EchoError, match=name):
        replace(SHORT, system=str(tmp_path / name))


def test_each_trial_takes_a_stretch_of_the_recording_at_the_stated_snr():
    recording = np.arange(1.0, 5001)
    scale = np.sqrt(np.mean(recording**2))
    trials = [draw_trial(replace(SHORT, input=recording), 0, index) for index in range(2)]
    assert trials[0].x[0] != trials[1].x[0]
    for trial in trials:
        assert np.diff(trial.x * scale) == pytest.approx(1)
        echo = np.convolve(trial.x, SYSTEM)[: trial.x.size]
        snr_db = 10 * np.log10(np.mean(echo**2) / np.var(trial.d - echo))
        assert snr_db == pytest.approx(35, abs=0.6)


def test_a_change_is_tracked_and_timed_from_its_iteration():
    longer = np.append(-SYSTEM, [0, 0.5])
    experiment = replace(SHORT, iterations=1200, changes={600: longer})
    result = run(experiment, {"LMS": LMS, "own": PlainLMS})
    curve = result.best("LMS")
    assert curve.msd_db == pytest.approx(result.best("own").msd_db, abs=1e-6)
    assert curve.msd_db[599] < -35
    assert curve.msd_db[600] == pytest.approx(10 * np.log10(4 * SYSTEM @ SYSTEM + 0.25), abs=1)
    assert 100 < curve.iterations_to_converge < 200


def test_a_sweep_over_sparseness_shows_where_attraction_helps():
    experiment = Experiment("", steps=(0.006,), active_taps=(2, 64), taps=64, trials=5)
    calls = []
    curves = run(experiment, on_trial=lambda: calls.append(1)).curves
    lms, ddsaf = ([c.steady_state_msd_db for c in curves[name]] for name in ("LMS", "DD-SAF"))
    assert lms[0] == pytest.approx(lms[1], abs=1)
    assert ddsaf[0] < lms[0] - 6
    assert ddsaf[1] > lms[1] + 3
    assert len(calls) == 10


def test_filters_with_any_scale_of_step_are_brought_to_one_steady_state():
    filters = paper_filters(baselines=True) | {"plain NLMS": NLMS}
    result = run(replace(SHORT, target_msd_db=-42, iterations=1000), filters)
    for name in filters:
        assert -42.3 < result.best(name).steady_state_msd_db <= -42, name
    # mu taps noise / (2 - mu (taps + 1)) is LMS's steady state.
    ratio = 10 ** (-42 / 10) / (SYSTEM @ SYSTEM * 10**-3.5)
    assert result.best("LMS").mu == pytest.approx(2 * ratio / (8 + 9 * ratio), rel=0.15)
    assert result.best("RLS").msd_db[50] < result.best("LMS").msd_db[50] - 15


def test_the_best_step_is_that_of_a_fine_sweep():
    sweep = run(replace(SHORT, steps=tuple(np.geomspace(0.002, 0.1, 60))), {"LMS": LMS}).best("LMS")
    found = run(replace(SHORT, best_steps=True), {"LMS": LMS}).best("LMS")
    assert found.steady_state_msd_db == pytest.approx(sweep.steady_state_msd_db, abs=0.15)


def test_a_target_out_of_reach_is_announced():
    with pytest.warns(UserWarning, match="LMS gets no lower than -4.* target of -90"):
        run(replace(SHORT, target_msd_db=-90), {"LMS": LMS})


def test_a_search_leaves_an_own_step_alone():
    result = run(replace(SHORT, best_steps=True, own_steps={"LMS": 0.006}), {"LMS": LMS})
    assert result.best("LMS").mu == 0.006


def test_an_own_step_for_no_filter_is_an_error_unless_it_is_the_papers():
    with pytest.raises(ValueError, match=r"own_steps names 'LSM'.*'LMS'"):
        run(replace(SHORT, own_steps={"LSM": 0.01}))
    assert run(replace(paper_experiment(1), trials=1), {"mine": LMS}).best("mine").mu == 0.01


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"input": np.ones(599)}, "input is 599 samples"),
        ({"input": np.ones(600), "input_pole": 0.5}, "input_pole is set"),
        ({"changes": {401: SYSTEM}}, "at most 400"),
        ({"changes": {0.5: SYSTEM}}, "whole number"),
        ({"active_taps": (4,)}, "with a system"),
        ({"active_taps": (129,)}, "from 1 to 128"),
        ({"taps": 64}, "without active_taps"),
        ({"best_steps": True, "target_msd_db": -30}, "use one of them"),
    ],
)
def test_a_description_that_cannot_be_run_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        replace(SHORT, **changes)
