import json

import numpy as np
import pytest
import soundfile
from typer.testing import CliRunner

from echo_ddsaf import EchoError
from echo_ddsaf.cli.main import app
from tests.support import RATE, RECORDINGS, far_speech, removed_db, span

NEAR = RECORDINGS / "near-1.flac"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("talk.wav", far_speech(6), RATE)
    return tmp_path


def simulate(*arguments, far="talk.wav", output="out"):
    folder = [] if "-o" in arguments else ["-o", output]
    command = ["simulate", "--far", far, *folder, "--json", *map(str, arguments)]
    return json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)


def written(name):
    return soundfile.read(f"out/{name}.wav")[0]


def test_the_files_hold_the_scene_that_the_options_ask_for(folder):
    room_options = "--taps", 5, "--length-ms", 50, "--decay-ms", 100, "--delay-ms", 120
    voice_options = "--near", NEAR, "--near-start", 4, "--voice-to-echo-db", -3
    figures = simulate(*room_options, *voice_options, "--noise-db", -50)
    far, mic, echo, near, clean, room = map(
        written, ("far", "mic", "echo", "near", "clean", "room")
    )
    assert len(far) == len(mic) == len(clean) == 6 * RATE
    assert (np.count_nonzero(room), np.flatnonzero(room)[0], len(room)) == (5, 1920, 2720)
    assert np.allclose(echo, np.convolve(far, room)[: len(far)], atol=1e-6)
    assert removed_db(echo, near[span(4)]) == pytest.approx(3, abs=0.01)
    assert removed_db(echo, mic - echo - near) == pytest.approx(50, abs=0.2)
    assert (folder / "out/report.png").read_bytes().startswith(b"\x89PNG")

    alone, both = span(0, 4), span(4)
    assert figures["erle_db"] == pytest.approx(removed_db(mic[alone], clean[alone]), abs=0.01)
    assert figures["erle_db"] > 12
    before_db = removed_db(near[both], echo[both])
    assert figures["voice_to_echo_before_db"] == pytest.approx(before_db, abs=0.01)
    assert figures["voice_to_echo_after_db"] > before_db + 8
    assert abs(figures["voice_change_db"]) < 2
    assert figures["misalignment_db"] < -8
    assert 110 < figures["delay_ms"] < 170


def test_denoise_takes_the_noise_too():
    noisy = "--noise-db", -15, "--duration", 3, "--force"
    assert simulate(*noisy, "--denoise")["erle_db"] > simulate(*noisy)["erle_db"] + 3


def test_stereo_playback_and_a_new_room(folder):
    soundfile.write("two.wav", np.column_stack([far_speech(3), far_speech(3, talker=2)]), RATE)
    figures = simulate("--change-at", 1, "--duration", 2, "--distortion", 1, far="two.wav")
    assert written("room").shape == written("room-changed").shape == (2080, 2)
    assert not np.allclose(written("room"), written("room-changed"))
    assert len(written("mic")) == 2 * RATE
    assert not written("near").any()
    assert figures["voice_change_db"] is None


def test_a_measured_room_keeps_its_gain_and_delay_at_another_rate():
    soundfile.write("measured.wav", 0.5 * np.eye(1, 4800, 2400)[0], 48000)
    figures = simulate("--room", "measured.wav", "--duration", 3)
    assert removed_db(written("far"), written("echo")) == pytest.approx(6, abs=0.3)
    assert figures["delay_ms"] == pytest.approx(50, abs=1)


def test_unusual_audio_is_used_with_a_warning():
    samples = np.tile(far_speech(1, 192000)[:, None], 3)
    samples[5] = np.nan
    soundfile.write("odd.wav", samples, 192000, "FLOAT")
    with pytest.warns(UserWarning) as caught:
        simulate(far="odd.wav")
    assert len(caught) == 3
    assert written("far").shape == (96000,)


def test_an_echo_that_arrives_after_the_end_gives_no_figures():
    figures = simulate("--duration", 0.2, "--delay-ms", 1000)
    assert figures["erle_db"] is None
    assert figures["delay_ms"] is None


def test_nothing_is_replaced_unasked_and_an_input_never(folder):
    (folder / "out").mkdir()
    (folder / "out/mic.wav").write_bytes(b"mine")
    with pytest.raises(EchoError, match="--force"):
        simulate()
    assert [path.read_bytes() for path in (folder / "out").iterdir()] == [b"mine"]
    simulate("--force", "--duration", 1)
    with pytest.raises(EchoError, match="same file"):
        simulate("--force", far="out/far.wav")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--taps", 0], "taps"),
        (["--seed", -1], "--seed"),
        (["--change-at", 7], "--change-at"),
        (["--duration", "nan"], "--duration"),
        (["--near", NEAR, "--near-start", 6], "--near-start"),
        (["--near", "missing.wav"], "does not exist"),
        (["--room", "silent.wav"], "silent"),
        (["-o", "talk.wav"], "cannot be a folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(folder, arguments, message):
    soundfile.write("silent.wav", np.zeros(100), RATE)
    with pytest.raises(EchoError, match=message):
        simulate(*arguments)
    assert not (folder / "out").exists()
