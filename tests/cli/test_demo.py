import json

import numpy as np
import soundfile
from typer.testing import CliRunner

from echo_ddsaf.cli.main import app


def demo(*arguments):
    return CliRunner().invoke(app, ["demo", *map(str, arguments)], catch_exceptions=False)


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
