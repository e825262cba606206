import json

import numpy as np
import soundfile
from typer.testing import CliRunner

from echo_ddsaf.cli.main import app
from tests.support import removed_db, span


def demo(*arguments):
    return CliRunner().invoke(app, ["demo", *map(str, arguments)], catch_exceptions=False)


def test_with_no_arguments_it_removes_the_echo_and_keeps_the_voice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = demo()
    assert "Echo removed" in outcome.stdout
    assert "Voice kept" in outcome.stdout
    assert "synthetic" in outcome.stderr
    folder = tmp_path / "demo-output"
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    before, after = (soundfile.read(folder / f"demo-{name}.wav")[0] for name in ("before", "after"))
    assert len(before) == len(after)
    far_alone, both = span(9.5, 11.5), span(12, 15)
    assert removed_db(before[far_alone], after[far_alone]) > 25
    assert 1 < removed_db(before[both], after[both]) < 6  # the voice is about half of the power


def test_denoise_reaches_the_canceller(tmp_path):
    demo("-o", tmp_path / "a"), demo("-o", tmp_path / "b", "--denoise")
    plain, denoised = (soundfile.read(tmp_path / name / "demo-after.wav")[0] for name in "ab")
    assert not np.array_equal(plain, denoised)


def test_a_second_run_replaces_the_first_and_gives_the_same(tmp_path):
    first, second = (json.loads(demo("-o", tmp_path, "--json").stdout) for _ in range(2))
    assert first == second
    assert first["erle_db"] > 18
    assert np.abs(first["voice_change_db"]) < 2
    assert first["voice_to_echo_after_db"] > first["voice_to_echo_before_db"] + 8
