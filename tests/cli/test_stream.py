"""`echo-ddsaf stream` between real pipes. The test sets the pace, so no clock matters."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from echo_ddsaf import DuplexCanceller, EchoCanceller
from echo_ddsaf.cli.main import main
from echo_ddsaf.live._raw import Pcm
from echo_ddsaf.simulation import sparse_room
from tests.support import RATE, far_speech, removed_db, span

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="named pipes and signals")

STEREO = "--channels", 2, "--far-channel", 2
PIPE_RATE = 22_050


def to_int16(samples):
    return np.rint(32767 * samples).astype("<i2")


def echo_of(far, delay_s=0.05):
    echo = fftconvolve(np.pad(far, (round(delay_s * RATE), 0)), sparse_room(RATE))[: len(far)]
    return 0.5 * echo + 1e-4 * np.random.default_rng(0).standard_normal(len(far))


@contextmanager
def stream(*flags, **options):
    EchoCanceller()  # compiles it, if need be
    command = sys.executable, "-m", "echo_ddsaf", "stream", *map(str, flags)
    options = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | options
    with subprocess.Popen(command, bufsize=0, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def exchange(process, data, frame_bytes=2, out_bytes=2):
    """Sends random pieces, and takes each one's answer before the next. So nothing is held back."""
    rng, sent, output = np.random.default_rng(0), 0, b""
    while sent < len(data):
        sent += process.stdin.write(data[sent : sent + int(rng.choice([1, 7, 333, 9001]))])
        while missing := sent // frame_bytes * out_bytes - len(output):
            output += (piece := process.stdout.read(missing))
            assert piece, process.stderr.read()
    return output


def finish(process):
    output, errors = process.communicate(timeout=60)
    assert (process.returncode, errors) == (0, b"")
    return output


@pytest.mark.parametrize(
    ("flags", "settings", "mics", "fars"),
    [
        ("--mic-channel 1 --far-channel 6", {}, [0], [5]),
        (
            "--encoding f32le --mic-channel 3 --mic-channel 1 --far-channel 6 --far-channel 5"
            " --lookahead-ms 10 --max-reduction-db 20 --no-high-pass --echo likely",
            {"lookahead_ms": 10, "max_reduction_db": 20, "high_pass": False, "echo": "likely"},
            [2, 0],
            [5, 4],
        ),
    ],
)
def test_audio_that_is_cut_anywhere_gives_the_librarys_samples(flags, settings, mics, fars):
    audio = 0.01 * np.random.default_rng(1).standard_normal((2 * RATE, 6))
    audio[:, 5] = 0.5 * far_speech(2)
    audio[:, 0] = echo_of(audio[:, 5])
    audio = audio.astype("<f4") if settings else to_int16(audio)
    library = EchoCanceller(RATE, **settings)
    wanted = library.process(mic=audio[:, mics], far=audio[:, fars]), library.flush()
    with stream("--channels", 6, *flags.split()) as process:
        output = exchange(process, audio.tobytes(), 6 * audio.itemsize, len(mics) * audio.itemsize)
        assert output + finish(process) == np.concatenate(wanted).tobytes()


@given(st.sampled_from(["s16le", "s24le", "s32le"]), st.data())
def test_integers_come_back_as_they_were_wherever_they_are_cut(encoding, data):
    width = int(encoding[1:3]) // 8
    top = 2 ** min(8 * width - 1, 23)  # float32 holds 24 bits
    values = data.draw(st.lists(st.integers(-top, top - 1), max_size=12))
    step = 2 ** (8 * width - 1) // top
    raw = b"".join((step * it).to_bytes(width, "little", signed=True) for it in 2 * values)
    pcm, cut = Pcm(encoding, 2, "it"), data.draw(st.integers(0, len(raw)))
    frames = np.concatenate([pcm.decode(raw[:cut]), pcm.decode(raw[cut:])])
    assert (frames.ravel() * (1 if width == 2 else top)).tolist() == 2 * values
    assert pcm.encode(frames) == raw


def test_writers_of_the_pipe_come_and_go_and_nobody_waits(tmp_path):
    pipe, library = tmp_path / "far", DuplexCanceller(RATE)
    far, mic = to_int16(0.5 * far_speech(4, PIPE_RATE)), to_int16(echo_of(0.5 * far_speech(4)))
    quiet = mic[: RATE // 20].repeat(10)
    with stream("--far-pipe", pipe, "--pipe-rate", PIPE_RATE) as process:

        def capture(audio):
            clean = np.frombuffer(exchange(process, audio.tobytes()), "<i2")
            np.testing.assert_array_equal(clean, library.capture(audio))
            return clean

        def play(data):
            pipe.write_bytes(data)  # more than a pipe holds, while the microphone stands still
            library.playback(data[: len(data) & ~1], PIPE_RATE)

        capture(quiet)  # no writer has come yet
        play(far.tobytes() + b"\1")  # this player is killed: inside a sample, and 1 s early
        capture(mic[span(0, 3)])
        time.sleep(0.3)
        with pipe.open("wb"):  # one that writes nothing
            capture(quiet)
        library.interrupt()
        play(far.tobytes())
        assert removed_db(mic[span(1)], capture(mic)[span(1)]) > 35
        assert finish(process) == library.flush().tobytes()
    assert pipe.is_fifo()


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGTERM, "closed output"])
def test_it_ends_quietly(end, tmp_path):
    with stream("--far-pipe", tmp_path / "far") as process:
        exchange(process, bytes(320))
        if end == "closed output":
            process.stdout.close()
            process.stdin.write(bytes(320))
        else:
            process.send_signal(end)
        assert (process.wait(30), process.stderr.read()) == (0, b"")


def test_a_late_reference_is_warned_of_with_its_flag():
    far = 0.5 * far_speech(8)
    audio = to_int16(np.stack([np.roll(echo_of(far, 0), -RATE // 10), far], axis=1))
    with stream(*STEREO) as process:
        assert b"use --lookahead-ms 1" in process.communicate(audio.tobytes())[1]


def test_a_terminal_and_a_wav_header_are_refused():
    screen, terminal = os.openpty()
    with stream(*STEREO, stdout=terminal) as process:
        assert process.communicate()[1].startswith(b"error: standard output is a terminal")
    os.close(screen), os.close(terminal)
    with stream(*STEREO) as process:
        output, errors = process.communicate(b"RIFF\xff\xff\xff\x7fWAVEfmt " + bytes(999))
        assert (process.returncode, output) == (1, b"")
        assert b"use `-t raw`" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "there is no far end"),
        ("--far-channel 2", "has no channel 2, only 1"),
        ("--channels 2 --far-channel 0", "count from 1"),
        ("--channels 2 --far-channel 1 --mic-channel 1", "named twice"),
        ("--channels 4 --far-channel 1 --far-channel 2 --far-channel 3", "2 at most"),
        ("--far-channel 2 --far-pipe far", "drop one"),
        ("--denoise --pipe-rate 22050", "add --far-pipe"),
        ("--far-pipe far --pipe-channels 0", "--pipe-channels is 0"),
        ("--far-pipe notes", "is not a named pipe"),
        ("--far-pipe no/far", "cannot use no/far"),
        ("--denoise --rate 100", "--rate is 100"),
    ],
)
def test_bad_flags_are_refused_in_one_line(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("mine")
    monkeypatch.setattr(os, "isatty", lambda _: False)
    monkeypatch.setattr(sys, "argv", ["echo-ddsaf", "stream", *flags.split()])
    with pytest.raises(SystemExit, match="1"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["notes"]
