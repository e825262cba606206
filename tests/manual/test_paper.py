"""The manual's commands for the paper. tests/cli runs `--beyond`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.manual.commands import is_picture, run, value_of
from tests.manual.examples import ROOT, every

NAMES = "LMS", "RZA-LMS", "DD-SAF", "DD-SAF (beta_q=0)"


def stated_db(number):
    """The experiment's row in the page's table of steady states."""
    page = (ROOT / "docs/paper.md").read_text("utf-8")
    row = re.search(rf"^\| {number}\. .*", page, re.MULTILINE)[0]
    return dict(zip(NAMES, map(float, re.findall(r"(-[\d.]+)±", row)), strict=True))


@every(r"^echo-ddsaf paper (?!.*--beyond)")
def test_it_writes_every_figure_and_curve_and_the_pages_numbers(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Experiment 5: Impulsive noise" in run(example).stdout
    folder = Path(value_of("-o", example))
    names = NAMES if "--ablation" in example.text else NAMES[:3]
    results = json.loads((folder / "results.json").read_text())
    for number in "12345":
        assert is_picture(folder / f"experiment{number}.png")
        table = np.loadtxt(folder / f"experiment{number}.csv", delimiter=",", skiprows=1)
        for name, levels_db in zip(names, table.T[1::3], strict=True):
            steady_db = results[number]["steady_state_msd_db"][name]
            assert steady_db == pytest.approx(stated_db(number)[name], abs=0.1)
            low_db, high_db = results[number]["steady_state_ci95_db"][name]
            assert low_db < steady_db < high_db
            tail_db = 10 * np.log10(np.mean(10 ** (levels_db[-300:] / 10)))
            assert steady_db == pytest.approx(
                min(levels_db) if number == "2" else tail_db, abs=1e-3
            )
    assert len(results["2"]["sweep"]["steady_state_msd_db"]["DD-SAF"]) == 10
    assert results["2"]["best_step"]["LMS"] == pytest.approx(0.0026, abs=5e-5)
