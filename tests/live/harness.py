"""Fixtures and measurements for tests that go through PortAudio and a sound server."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import correlate, fftconvolve, spectrogram

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import sparse_room
from tests.live.sound_server import SoundServer, missing_programs, sound_server, wait_until
from tests.support import RATE, far_speech, level_db, near_speech, removed_db, span

BUFFER_MS = 200  # a busy CI machine starves a process for longer than the default covers
TALKER_STARTS_S = 4.5
TALKER_S = 2.0
CALL_S = 7.5
ROOM_NOISE_DB = -65
FAULT_S = 20  # a fault ends a run within 5 s; the rest is for a busy machine
THROUGH_PORTAUDIO = {"input_device": "pulse", "output_device": "pulse"}
ATTEMPTS = 4
HOP = 128
SERVERS = "pulseaudio", "pipewire"
AT_ONCE = 3  # scenarios; each takes about a tenth of a core
# Tests in real time mostly wait. On one worker they take turns, and leave the cores to the others.
real_time = pytest.mark.xdist_group("real time")


def no_server(folder):
    """An environment in which there is no sound server, sound card or bus."""
    return SoundServer(folder).environment()


def unavailable(reason):
    if os.environ.get("ECHO_DDSAF_REQUIRE_AUDIO") == "1":
        pytest.fail(f"{reason}, and ECHO_DDSAF_REQUIRE_AUDIO is 1")
    pytest.skip(reason)


_PROBED = []  # PortAudio need be tried only once


@contextmanager
def checked_server(kind="pulseaudio"):
    if sys.platform != "linux":
        unavailable("the private sound server needs Linux")
    if missing := missing_programs(kind):
        unavailable(f"no sound server: {', '.join(missing)} not installed")
    with sound_server(kind) as server:
        probe = "import sounddevice; sounddevice.query_devices('pulse')"
        if not _PROBED:
            _PROBED.append(server.spawn(sys.executable, "-c", probe, stderr=subprocess.DEVNULL))
        if _PROBED[0].wait():
            unavailable("PortAudio or ALSA's pulse plug-in is not installed")
        yield server


_OUTCOMES = {}


def side_by_side(*kinds):
    """Makes `scenario(server)` a test for each kind of server, each with a server of its own.

    Scenarios mostly wait for other processes. So the first of a module's also runs the others that
    were selected, in threads, and each test reports the outcome of its own.
    """

    def run(scenario, kind):
        with checked_server(kind) as server:
            started = time.monotonic()
            try:
                scenario(server)
            except Exception as error:
                for log in server.folder.glob("*.log"):
                    error.add_note(log.read_text())
                raise
            finally:
                report(**{f"{scenario.__name__}[{kind}] took": time.monotonic() - started})

    def decorate(scenario):
        @pytest.mark.parametrize("kind", kinds or SERVERS[:1])
        def test(kind, request):
            if request.node not in _OUTCOMES:
                EchoCanceller()  # if it must be compiled, then once, and not by every scenario
                with ThreadPoolExecutor(AT_ONCE) as pool:
                    for item in request.session.items:
                        if item.path == request.path and hasattr(item.function, "scenario"):
                            job = item.function.scenario, item.callspec.params["kind"]
                            _OUTCOMES[item] = pool.submit(run, *job)
            _OUTCOMES.pop(request.node).result()

        test.scenario = scenario
        return test

    return decorate


def undisturbed(attempt):
    """Repeat a run that lost samples, which a loaded machine causes. Never repeats a poor result.

    `attempt()` gives `(xruns, result)`. The last run counts whatever its xruns.
    """
    for _ in range(ATTEMPTS):
        xruns, result = attempt()
        if not xruns:
            break
        report(repeated_after_xruns=xruns)
    return result


def pause_once(session, seconds):
    """Hold up the next callback. The event is set when it goes on."""
    source, over = session._duplex.source, threading.Event()

    def late(frames):
        session._duplex.source = source
        time.sleep(seconds)
        over.set()
        return source(frames)

    session._duplex.source = late
    return over


class Tap:
    """Another program that records a source at 16 kHz."""

    def __init__(self, server, source):
        with tempfile.NamedTemporaryFile(dir=server.folder, delete=False) as file:
            self._path = Path(file.name)
            self._process = server.record(source, RATE, stdout=file)
        self.wait_for(0.01)

    @property
    def seconds(self):
        return self._path.stat().st_size / 4 / RATE

    def wait_for(self, seconds):
        wait_until(lambda: self.seconds >= seconds, "the recording")

    @property
    def is_running(self):
        return self._process.poll() is None

    def last(self, seconds):
        return np.fromfile(self._path, "<f4", self._path.stat().st_size // 4)[span(-seconds)]

    def stop(self):
        self._process.terminate()
        self._process.wait()
        return np.fromfile(self._path, "<f4")


class Command:
    """`echo-ddsaf` running against a private server."""

    def __init__(self, server, *arguments, **options):
        with tempfile.NamedTemporaryFile(dir=server.folder, suffix=".log", delete=False) as file:
            self._log = Path(file.name)
            options = {"stdout": subprocess.PIPE, "stderr": file, "text": True} | options
            self.process = server.spawn(sys.executable, "-m", "echo_ddsaf", *arguments, **options)

    @property
    def stderr(self):
        return self._log.read_text()

    def wait_for(self, text="Ctrl-C stops"):
        wait_until(lambda: self.process.poll() is not None or text in self.stderr, text, 180)
        assert text in self.stderr, self.stderr
        return self

    def finish(self, timeout_s=180):
        self.stdout, _ = self.process.communicate(timeout=timeout_s)
        assert "Traceback" not in self.stderr
        return self.process.returncode

    def result_text(self):
        assert self.finish() == 0, self.stderr
        return self.stdout

    def result(self):
        return json.loads(self.result_text())

    def error(self, timeout_s=180):
        """The one line of a failed run. Nothing but the meter and notices comes before it."""
        assert self.finish(timeout_s) == 1, self.stderr
        *before, last = self.stderr.splitlines()
        expected = ("Compiling", "Microphone", "In other programs", "warning: ", *"0123456789")
        assert all(line.startswith(expected) for line in before), self.stderr
        assert last.startswith("error: ")
        return last


def live(server, *arguments, **options):
    return Command(server, "live", "--json", "--buffer-ms", BUFFER_MS, *arguments, **options)


def from_manual(server, example, *more):
    """The example, in the server's folder and with a buffer for a busy machine."""
    return Command(server, *example.arguments, "--buffer-ms", BUFFER_MS, *more, cwd=server.folder)


def report(**figures):
    """Shown by `pytest -rP`."""
    sys.stdout.write(", ".join(f"{name} {value:.1f}" for name, value in figures.items()) + "\n")


@contextmanager
def room_noise(server):
    """Over digital silence, the echo removed varies by 10 dB with the timing of a run."""
    noise = np.random.default_rng(0).standard_normal(60 * RATE, np.float32)
    player = server.play(10 ** (ROOM_NOISE_DB / 20) * noise, RATE)
    try:
        yield
    finally:
        player.kill()


def array_sound(seconds):
    """A room's echo on channel 1 of 6, its far end on channel 6, and noise on the others."""
    frames = 0.03 * np.random.default_rng(0).standard_normal((round(seconds * RATE), 6))
    frames[:, 5] = 0.5 * far_speech(seconds)
    echo = fftconvolve(frames[:, 5], np.pad(sparse_room(RATE), (80, 0)))[: len(frames)]
    frames[:, 0] = 0.5 * echo + 0.01 * frames[:, 0]
    return frames


def talker():
    return 0.5 * near_speech(TALKER_S)


def start_talker(server):
    """The near end, who speaks over the far end once the canceller has had time to learn."""
    return server.play(np.concatenate([np.zeros(round(TALKER_STARTS_S * RATE)), talker()]), RATE)


def magnitudes(signal):
    return spectrogram(signal, nperseg=4 * HOP, noverlap=3 * HOP, mode="magnitude")[2]


def echo_and_voice_db(mic, clean):
    """Echo removed in the 2 s before the talker, and the talker's change of level in double talk.

    The two recordings need not line up: the talker's spectrogram is found in each.
    """
    voice = talker()

    def around_talker(signal, least_likeness):
        pattern = magnitudes(voice)
        onset = HOP * int(correlate(magnitudes(signal), pattern - pattern.mean(), "valid").argmax())
        during = signal[onset : onset + len(voice)]
        likeness = np.corrcoef(magnitudes(during).flat, pattern.flat)[0, 1]
        assert likeness > least_likeness, f"the talker is not in the recording: {likeness}"
        return signal[:onset][span(-2.1, -0.1)], during

    (echo, double_talk), (residue, kept) = around_talker(mic, 0.5), around_talker(clean, 0.9)
    assert level_db(echo) > -40, "there was no echo to remove"
    assert removed_db(double_talk, voice) > 1, "the far end was not talking over the talker"
    result = removed_db(echo, residue), -removed_db(voice, kept)
    report(echo_removed_db=result[0], voice_change_db=result[1])
    return result
