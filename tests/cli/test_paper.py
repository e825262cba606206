import json
import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from echo_ddsaf import EchoError
from echo_ddsaf.analysis import _contenders
from echo_ddsaf.cli.main import app
from tests.manual.commands import run, value_of
from tests.manual.examples import one

BEYOND = one(r"^echo-ddsaf paper .*--beyond")


def paper(*arguments):
    return CliRunner().invoke(app, ["paper", *map(str, arguments)], catch_exceptions=False)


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
    [
        ([6], "experiment 6; add --beyond"),
        ([10], "experiment 10"),
        (["--trials=0"], "trials"),
        (["--seed=-1"], "seed"),
        (["--beyond", 3], "choose from 6, 7, 8, 9"),
        (["--beyond", "--literal"], "leave out"),
        (["--system=a.txt"], "add --beyond"),
        (["--beyond", "--system=gone.wav"], "does not exist"),
    ],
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


@pytest.fixture
def without_rls(monkeypatch):
    """It takes four fifths of the time."""
    monkeypatch.delitem(_contenders._BASELINES, "RLS")


@pytest.mark.usefixtures("without_rls")
def test_beyond_finds_where_ddsaf_wins_and_where_it_loses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = run(BEYOND, "--trials", 2)
    assert "Experiment 9: Synthetic speech" in outcome.stdout
    assert "MSD at active taps" in outcome.stdout
    results = json.loads((tmp_path / value_of("-o", BEYOND) / "results.json").read_text())
    assert list(results) == ["6", "7", "8", "9"]
    for number in "68":
        levels_db, times = (
            results[number][key] for key in ("steady_state_msd_db", "iterations_to_converge")
        )
        assert list(levels_db.values()) == pytest.approx([-44.2] * 8, abs=0.2)
        assert times["DD-SAF"] < times["NLMS"] / 2
    sweep = results["7"]["sweep"]["steady_state_msd_db"]
    lead_db = np.subtract(sweep["LMS"], sweep["DD-SAF"])
    assert lead_db[0] > 10
    assert lead_db[-1] < -8
    speech_db = results["9"]["steady_state_msd_db"]
    assert speech_db["IPNLMS"] < speech_db["DD-SAF"] - 3


@pytest.mark.usefixtures("without_rls")
def test_beyond_takes_a_system_and_an_input_from_files(tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "dense.txt", 7 * rng.standard_normal(100))
    np.save(tmp_path / "white.npy", rng.standard_normal(6400))
    files = "--system", tmp_path / "dense.txt", "--input", tmp_path / "white.npy"
    results = json.loads(
        paper(9, "--beyond", *files, "--trials=1", "--json", "-o", tmp_path).stdout
    )
    levels_db = results["9"]["steady_state_msd_db"]
    assert levels_db["LMS"] < -43
    assert levels_db["DD-SAF"] > levels_db["LMS"] + 6
