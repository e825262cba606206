import json
import os
import re
import signal

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread
from typer.testing import CliRunner

from echo_ddsaf._audio_files import AudioFile
from echo_ddsaf.cli.main import app
from echo_ddsaf.offline import cancel_arrays
from tests.audio_files.media import packets_of
from tests.offline.commands import run, sends_signals, signal_while_writing
from tests.offline.pairs import DELAY_MS, names_in, screen_recording, tidy, write, write_pair
from tests.support import RATE, removed_db

CANCEL = "cancel --mic mic.wav --far far.wav -o clean.wav"


def test_json_is_all_that_standard_output_holds(tmp_path):
    write_pair(tmp_path)
    write(tmp_path / "far.wav", np.append(np.zeros(3 * RATE), tidy().far))
    done = run(tmp_path, f"{CANCEL} --json --report report.png")
    result = json.loads(done.stdout)
    assert list(result) == [
        *("echo_found", "swapped", "erle_db", "reduction_db", "offset_ms", "delay_ms"),
        *("drift_ppm", "duration_s", "clipped_samples"),
        *("erle_share", "delay_share", "drift_share", "far_ends"),
    ]
    assert (result["offset_ms"], round(result["delay_ms"])) == (-3000, DELAY_MS)
    assert "3.0 s before" in done.stderr
    assert "\x1b" not in done.stderr
    assert removed_db(tidy().mic, soundfile.read(tmp_path / "clean.wav")[0]) > 25
    assert names_in(tmp_path) == ["clean.wav", "far.wav", "mic.wav", "report.png"]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--causal --no-suppress", {"causal": True, "suppress": False}),
        ("--causal --max-delay-ms 100", {"causal": True, "max_delay_ms": 100}),
        ("--offset-ms -130 --tail-ms 64", {"offset_ms": -130, "tail_ms": 64}),
        ("--engine fullband", {"engine": "fullband"}),
        ("--denoise", {"denoise": True}),
        ("--max-reduction-db 3 --no-high-pass", {"max_reduction_db": 3, "high_pass": False}),
    ],
)
def test_flags_reach_the_canceller(tmp_path, monkeypatch, flags, options):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "both.wav", np.stack([tidy().mic, tidy().far], axis=1))
    line = f"cancel --mic both.wav --mic-channel 1 --far-channel 2 -o clean.wav {flags}"
    assert "Echo down by" in CliRunner().invoke(app, line, catch_exceptions=False).stdout
    expected = cancel_arrays(mic=tidy().mic, far=tidy().far, sample_rate=RATE, **options)
    np.testing.assert_array_equal(soundfile.read("clean.wav", dtype="float32")[0], expected)


def test_a_fault_is_one_plain_line(tmp_path):
    done = run(tmp_path, "cancel --far far.wav -o clean.wav --mic", "[red]$x\x1b\n.wav")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "error: [red]$x\\x1b\\n.wav does not exist; check the path\n"


def test_a_terminal_gets_a_progress_bar(tmp_path):
    pty = pytest.importorskip("pty")
    write_pair(tmp_path)
    screen, terminal = pty.openpty()
    run(tmp_path, CANCEL, stderr=terminal, env={**os.environ, "TERM": "xterm"})
    os.close(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown:
        assert b"Cancelling" in shown.read(4096)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@sends_signals
def test_stopping_leaves_nothing(tmp_path, number):
    write_pair(tmp_path, seconds=120)
    status, messages = signal_while_writing(tmp_path, CANCEL, number)
    assert status == 128 + number
    assert "Traceback" not in messages
    assert names_in(tmp_path) == ["far.wav", "mic.wav"]


def test_a_screen_recording_lists_its_tracks_and_is_then_cleaned_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    screen_recording(tmp_path / "screen.mkv")
    line = "cancel --mic screen.mkv -o clean.mkv"
    for flags in ("", "--far screen.mkv", "--far-channel 1"):
        refusal = str(CliRunner().invoke(app, f"{line} {flags}").exception)
        assert re.search(r'1: "Desktop".*2: "Mic/Aux".*--mic-track and --far-track', refusal)
    for flags in ("--mic-track 2", "--far-track 1"):
        CliRunner().invoke(app, f"{line} --force {flags}", catch_exceptions=False)
        clean = np.concatenate(list(AudioFile("clean.mkv", 2).blocks()))
        assert removed_db(tidy().mic, clean) > 25
    for stream in (0, 1):
        assert packets_of("clean.mkv", stream) == packets_of("screen.mkv", stream)


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_denoise_needs_no_far_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = 0.01 * np.random.default_rng(0).standard_normal(3 * RATE)
    write(tmp_path / "mic.wav", noise)
    line = "cancel --mic mic.wav --denoise -o clean.wav --report report.png"
    said = CliRunner().invoke(app, line, catch_exceptions=False).stdout
    assert re.search(r"noise only. Noise down by .* in the \d+% of", said)
    clean = soundfile.read("clean.wav")[0]
    assert len(clean) == len(noise)
    assert removed_db(noise, clean) > 6
    assert names_in(tmp_path) == ["clean.wav", "mic.wav", "report.png"]
    assert imread("report.png").shape[0] < 900  # no panels for a delay, a drift or a path


@pytest.mark.parametrize("flags", ["--mic-channel 1", "--mic-channel 1 --denoise"])
def test_the_channel_that_is_not_named_is_the_far_end(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "call.wav", np.stack([tidy().mic, tidy().far], axis=1))
    line = f"cancel --mic call.wav -o clean.wav --json {flags}"
    assert json.loads(CliRunner().invoke(app, line, catch_exceptions=False).stdout)["echo_found"]
    assert removed_db(tidy().mic, soundfile.read("clean.wav")[0]) > 25


@pytest.mark.parametrize(("channels", "warnings"), [(1, 0), (2, 0), (5, 1)])
def test_one_channel_is_denoised_when_the_rest_is_no_far_end(
    tmp_path, monkeypatch, recwarn, channels, warnings
):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "mic.wav", np.outer(tidy().mic, np.ones(channels)))
    line = "cancel --mic mic.wav --mic-channel 1 --denoise -o clean.wav"
    assert "noise only" in CliRunner().invoke(app, line, catch_exceptions=False).stdout
    assert sum("--far-channel" in str(each.message) for each in recwarn) == warnings
