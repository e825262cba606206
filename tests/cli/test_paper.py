import json
import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from echo_ddsaf import EchoError
from echo_ddsaf.cli.main import app


def paper(*arguments):
    return CliRunner().invoke(app, ["paper", *map(str, arguments)], catch_exceptions=False)


def test_writes_every_figure_curve_and_number(tmp_path):
    outcome = paper("--trials", 4, "-o", tmp_path)
    assert "Experiment 5: Impulsive noise" in outcome.stdout
    results = json.loads((tmp_path / "results.json").read_text())
    for number in "12345":
        assert (tmp_path / f"experiment{number}.png").read_bytes().startswith(b"\x89PNG")
        table = np.loadtxt(tmp_path / f"experiment{number}.csv", delimiter=",", skiprows=1)
        for name, levels_db in zip(("LMS", "RZA-LMS", "DD-SAF"), table.T[1::3], strict=True):
            steady_db = results[number]["steady_state_msd_db"][name]
            low_db, high_db = results[number]["steady_state_ci95_db"][name]
            assert low_db < steady_db < high_db
            tail_db = 10 * np.log10(np.mean(10 ** (levels_db[-300:] / 10)))
            assert steady_db == pytest.approx(
                min(levels_db) if number == "2" else tail_db, abs=1e-3
            )
    assert len(results["2"]["sweep"]["steady_state_msd_db"]["DD-SAF"]) == 10
    assert results["2"]["best_step"]["LMS"] == pytest.approx(0.0026, abs=5e-5)


def test_the_options_reach_the_run(tmp_path):
    options = "--trials", 1, "--seed", 7, "--ablation", "--literal", "--json"
    results = json.loads(paper(5, *options, "-o", tmp_path).stdout)
    assert list(results) == ["5"]
    assert (results["5"]["trials"], results["5"]["seed"]) == (1, 7)
    assert len(results["5"]["steady_state_msd_db"]) == 4
    assert min(results["5"]["steady_state_msd_db"].values()) > 0


def test_the_number_of_threads_changes_nothing(tmp_path):
    arguments = "4", "--trials", "3", "--json", "-o", tmp_path
    other_count = "4" if os.environ.get("OMP_NUM_THREADS") == "1" else "1"
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"
    printed = subprocess.check_output(
        [sys.executable, "-m", "echo_ddsaf", "paper", *arguments],
        env=os.environ | dict.fromkeys(names, other_count),
    )
    assert json.loads(printed) == json.loads(paper(*arguments).stdout)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([6], "experiment 6"), (["--trials=0"], "trials"), (["--seed=-1"], "seed")],
)
def test_a_bad_argument_is_refused_before_any_work(tmp_path, arguments, cause):
    with pytest.raises(EchoError, match=cause):
        paper(*arguments, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_file_is_not_taken_for_the_folder(tmp_path):
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(EchoError, match="choose another"):
        paper("-o", tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "kept"
