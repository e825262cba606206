"""PortAudio's recovery from xruns and pauses, and its faults, on a private PulseAudio."""

import ctypes
import itertools
import time
from unittest import mock

import numpy as np
import pytest
from scipy.signal import correlate

from echo_ddsaf import EchoCanceller, EchoError
from echo_ddsaf.live import LiveSession
from echo_ddsaf.live._devices import portaudio
from echo_ddsaf.live._stream import PortAudioStream as Stream
from tests.live import harness
from tests.live.harness import BUFFER_MS, THROUGH_PORTAUDIO, pause_once
from tests.support import RATE, far_speech, removed_db, span

pytestmark = harness.real_time


@pytest.fixture
def session(server):
    return LiveSession(buffer_ms=BUFFER_MS, **THROUGH_PORTAUDIO)


def assert_it_goes_on(session):
    """More than all the audio so far cannot come from the backlog."""
    frames = session._duplex.frames * RATE // session.device_rate + RATE // 10
    assert len(session.read(frames, timeout=30)) == frames


def test_after_an_xrun_the_echo_goes_again_and_the_delay_has_not_grown(server):
    speech = 0.5 * far_speech(10)

    def call():
        session = LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS, **THROUGH_PORTAUDIO)
        with harness.room_noise(server), session:
            session.play(speech, RATE)
            session.read(2 * RATE)
            delay_ms = harness.wait_until(lambda: session.stats.delay_ms, "the echo")
            pause_once(session, 3 * BUFFER_MS / 1000).wait()
            session.read(RATE)
            xruns = session.stats.xruns
            assert xruns > 0
            session.read(RATE)
            clean = session.read(2 * RATE)
            return session.stats.xruns - xruns, (clean, session.stats.delay_ms - delay_ms)

    clean, growth_ms = harness.undisturbed(call)
    harness.report(echo_removed_db=removed_db(speech[span(4, 6)], clean))
    assert removed_db(speech[span(4, 6)], clean) >= 42
    assert growth_ms < BUFFER_MS


def test_a_pause_that_alsa_does_not_flag_adds_no_delay(server, monkeypatch):
    """After SIGSTOP the flag is missing about one time in five. Here it is always missing."""
    callback = Stream._callback
    monkeypatch.setattr(Stream, "_callback", lambda *given: callback(*given[:-1], False))
    with LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS, **THROUGH_PORTAUDIO) as session:
        session.play(0.1 * np.random.default_rng(0).standard_normal(30 * RATE), RATE)
        harness.wait_until(lambda: session.stats.delay_ms, "the echo")
        delay_ms, blocks = session.stats.delay_ms, []
        pause_once(session, 1.4).wait()
        session._duplex.listeners.append(blocks.append)
        harness.wait_until(lambda: sum(len(block.mic) for block in blocks) > RATE, "a second")
        assert session.stats.xruns > 0
    far, mic, _ = (np.concatenate(signal)[:, 0] for signal in zip(*blocks, strict=True))
    lag_ms = 1000 * (correlate(mic, far).argmax() - len(far) + 1) / RATE
    assert lag_ms == pytest.approx(delay_ms, abs=BUFFER_MS)


@pytest.mark.parametrize(("library", "counts"), [(ctypes.PyDLL, True), (ctypes.CDLL, False)])
def test_a_pause_while_starting_counts_unless_it_is_the_devices(
    server, monkeypatch, library, counts
):
    """A device may take seconds to wake. `PyDLL` keeps the GIL, and so stops the whole program."""
    callback = Stream._callback

    def start():
        calls = itertools.count()

        def pausing(*given):
            call = next(calls)
            if call == 2:
                library(None).usleep(3 * BUFFER_MS * 1000)
            callback(*given[:-1], call < 8)  # flagged only as the first buffer is

        monkeypatch.setattr(Stream, "_callback", pausing)
        with LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS, **THROUGH_PORTAUDIO) as session:
            session.read(RATE * 3 // 4)
        return session.stats.xruns * (not counts), session.stats.xruns

    assert bool(harness.undisturbed(start)) == counts


def test_a_restart_that_times_out_is_tried_again(session, monkeypatch):
    """PortAudio gives a start one second, which a second pause can use up."""
    library = portaudio()

    def time_out_once(stream):
        monkeypatch.undo()
        raise library.PortAudioError("Wait timed out")

    with session:
        harness.wait_until(lambda: session._streams[0]._primed, "the start")
        monkeypatch.setattr(library.Stream, "start", time_out_once)
        pause_once(session, 3 * BUFFER_MS / 1000).wait()
        harness.wait_until(lambda: library.Stream.start is not time_out_once, "the restart")
        assert_it_goes_on(session)


def test_a_fault_in_the_callback_reaches_the_reader_after_the_audio(session):
    with session:
        harness.wait_until(lambda: session.stats.callback_load, "the first block")
        with mock.patch.object(EchoCanceller, "process", side_effect=ZeroDivisionError("oops")):
            assert 0 < len(session.read(60 * RATE)) < 60 * RATE
        with pytest.raises(EchoError, match=r"callback failed.*oops") as caught:
            session.read(1)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_stream_that_ends_by_itself_is_started_again(session):
    with session:
        session.read(RATE // 10)
        (stream,) = session._streams

        def end_once(blocks):
            del stream._try_to_process
            return False

        stream._try_to_process = end_once
        harness.wait_until(lambda: session.stats.xruns, "the stream's end")
        assert_it_goes_on(session)


def test_a_stream_that_ends_while_starting_is_restarted_only_afterwards(session, monkeypatch):
    kind, calls = portaudio().Stream, []
    start, abort = kind.start, kind.abort

    def slow_first_start(stream):
        start(stream)
        if not calls:
            harness.wait_until(lambda: not stream.active, "the stream's end")
            time.sleep(0.1)
            calls.append("started")

    monkeypatch.setattr(kind, "start", slow_first_start)
    monkeypatch.setattr(kind, "abort", lambda stream: (calls.append("abort"), abort(stream)))
    process = Stream._try_to_process
    monkeypatch.setattr(Stream, "_try_to_process", lambda *a: bool(calls) and process(*a))
    with session:
        assert len(session.read(RATE // 2, timeout=30)) == RATE // 2
    assert calls[:2] == ["started", "abort"]


def test_a_fault_that_nobody_met_is_raised_on_leaving(session):
    session._duplex.source = lambda frames: 1 / 0
    with pytest.raises(EchoError, match="ZeroDivisionError"), session:
        harness.wait_until(session._streams[0].has_failed, "the fault")


def test_a_process_without_executable_memory_is_told_so(session, monkeypatch):
    def refuse(**_):
        raise MemoryError("Cannot allocate write+execute memory for ffi.callback()")

    monkeypatch.setattr(portaudio(), "Stream", refuse)
    with pytest.raises(EchoError, match="MemoryDenyWriteExecute"), session:
        pass
