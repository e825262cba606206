"""`LiveSession` through real PortAudio and a private PulseAudio."""

import asyncio
import gc
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from scipy.signal import correlate

from echo_ddsaf import EchoCanceller, EchoError
from echo_ddsaf.live import LiveSession
from echo_ddsaf.live._devices import portaudio
from echo_ddsaf.live._stream import Stream
from tests.live import harness
from tests.live.harness import BUFFER_MS, CALL_S, Tap
from tests.support import RATE, far_speech, level_db, removed_db, span


@pytest.fixture(scope="module")
def server():
    # PortAudio reads the environment once in a process, so these tests share one server.
    assert "sounddevice" not in sys.modules
    with (
        harness.checked_server() as server,
        mock.patch.dict(os.environ, server.environment(), clear=True),
    ):
        yield server


@pytest.fixture
def session(server):
    return LiveSession(buffer_ms=BUFFER_MS)


class SlowDevice:
    """Makes starting and closing a stream wait for `release`, and notes whether it came."""

    def __init__(self, monkeypatch):
        self.busy, self._free, self.released = threading.Event(), threading.Event(), {}
        for name in "start", "close":
            monkeypatch.setattr(Stream, name, self._slowed(name, getattr(Stream, name)))
        self._for_good = False

    def _slowed(self, name, method):
        def slowed(stream):
            self._free.clear()
            self.busy.set()
            self.released[name] = self._for_good or self._free.wait(5)
            method(stream)

        return slowed

    def release(self):
        self._free.set()

    def release_after(self, seconds):
        """For good, counted from when the device is first busy."""

        def release():
            self.busy.wait()
            time.sleep(seconds)
            self._for_good = True
            self.release()

        threading.Thread(target=release).start()


@pytest.fixture
def slow_device(monkeypatch):
    return SlowDevice(monkeypatch)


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


def speak_unevenly(session, speech, rate):
    """As a synthesiser does: pieces of 1 frame to 0.3 s, and pauses that empty the queue."""
    rng = np.random.default_rng(0)
    for sentence in np.array_split(speech, 6):
        while len(sentence):
            frames = rng.choice([1, 137, rng.integers(0.3 * rate)])
            session.play(sentence[:frames], rate)
            sentence = sentence[frames:]
        while session.queued_s:
            time.sleep(0.01)
        time.sleep(rng.uniform(0.02, 0.15))


def test_an_agent_hears_the_talker_and_not_itself(server):
    speech = (0.5 * 2**15 * far_speech(CALL_S - 0.5, 24_000)).astype(np.int16)

    def call():
        with LiveSession(RATE, buffer_ms=BUFFER_MS) as session:
            assert session.device_rate == 48_000
            tap = Tap(server, "room.monitor")
            speaker = threading.Thread(target=speak_unevenly, args=(session, speech, 24_000))
            speaker.start()
            harness.start_talker(server)
            clean = session.read(round((CALL_S + 0.5) * RATE), timeout=60)
            speaker.join()
            return session.stats.xruns, (tap.stop(), clean, session.stats)

    mic, clean, stats = harness.undisturbed(call)
    removed, voice_change = harness.echo_and_voice_db(mic, clean)
    assert removed >= 25
    assert abs(voice_change) <= 3
    assert clean.dtype == np.float32
    assert stats.dropped_frames == 0
    assert stats.callback_load > 0


def test_after_an_xrun_the_echo_goes_again_and_the_delay_has_not_grown(server):
    speech = 0.5 * far_speech(12)

    def call():
        with LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS) as session:
            session.play(speech, RATE)
            session.read(3 * RATE)
            delay_ms = session.stats.delay_ms
            pause_once(session, 4 * BUFFER_MS / 1000)
            session.read(2 * RATE)
            xruns = session.stats.xruns
            assert xruns > 0
            session.read(2 * RATE)
            clean = session.read(2 * RATE)
            return session.stats.xruns - xruns, (clean, session.stats.delay_ms - delay_ms)

    clean, growth_ms = harness.undisturbed(call)
    assert removed_db(speech[span(7, 9)], clean) >= 25
    assert growth_ms < BUFFER_MS


def test_a_pause_that_alsa_does_not_flag_adds_no_delay(server, monkeypatch):
    """After SIGSTOP the flag is missing about one time in five. Here it is always missing."""
    callback = Stream._callback
    monkeypatch.setattr(Stream, "_callback", lambda *given: callback(*given[:-1], False))
    with LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS) as session:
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


def test_a_restart_that_times_out_is_tried_again(session, monkeypatch):
    """PortAudio gives a start one second, which a second pause can use up."""
    library = portaudio()

    def time_out_once(stream):
        monkeypatch.undo()
        raise library.PortAudioError("Wait timed out")

    with session:
        session.read(RATE // 10)
        monkeypatch.setattr(library.Stream, "start", time_out_once)
        pause_once(session, 4 * BUFFER_MS / 1000).wait()
        assert len(session.read(RATE // 2, timeout=30)) == RATE // 2
    assert library.Stream.start is not time_out_once


def test_closing_from_another_thread_while_entering_leaves_nothing_running(session, slow_device):
    interval_s = sys.getswitchinterval()
    closer = threading.Thread(target=lambda: (slow_device.busy.wait(), session.close()))
    closer.start()
    slow_device.release_after(0.2)
    with session:
        closer.join()
        assert session._streams[0]._stream.closed
        assert sys.getswitchinterval() == interval_s


def test_closing_from_a_signal_handler_while_entering_leaves_nothing_running(session, monkeypatch):
    start = Stream.start
    monkeypatch.setattr(Stream, "start", lambda stream: (session.close(), start(stream)))
    with session:
        assert session._streams[0]._stream.closed


def test_the_event_loop_runs_while_the_stream_starts_and_stops(session, slow_device):
    async def release_the_device():
        while True:
            slow_device.release()
            await asyncio.sleep(0.01)

    async def main():
        helper = asyncio.create_task(release_the_device())
        async with session:
            pass
        helper.cancel()

    asyncio.run(main())
    assert slow_device.released == {"start": True, "close": True}


def test_cancelling_while_entering_leaves_nothing_running(session, slow_device):
    async def main():
        entering = asyncio.create_task(session.__aenter__())
        await asyncio.to_thread(slow_device.busy.wait)
        entering.cancel()
        slow_device.release_after(0.1)
        with pytest.raises(asyncio.CancelledError):
            await entering
        assert session._streams[0]._stream.closed

    asyncio.run(main())


def test_a_second_reader_gets_audio_and_its_timeout_while_the_first_waits(session):
    blocks = []
    session._duplex.listeners.append(blocks.append)

    def time_out(times):
        for _ in range(times):
            time.sleep(0.002)  # lets the first reader go back to waiting
            with pytest.raises(TimeoutError):
                session.read(60 * RATE, timeout=0)

    with session, ThreadPoolExecutor() as pool:
        first = pool.submit(session.read, 600 * RATE)
        try:
            session.read(800)
            pool.submit(time_out, 50).result(3)  # one wait for the first reader takes 0.1 s
            assert len(pool.submit(session.read, 800, timeout=30).result(10)) == 800
        finally:
            session.close()
    assert len(first.result()) + 2 * 800 == round(sum(len(block.clean) for block in blocks) / 3)


def test_lookahead_delays_what_is_read(server):
    session, blocks = LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS, lookahead_ms=300), []
    session._duplex.listeners.append(blocks.append)
    with harness.room_noise(server), session:
        harness.wait_until(lambda: any(block.mic.any() for block in blocks), "the noise")
        heard = session.read(session._duplex.frames + RATE // 2)
    mic = np.concatenate([block.mic[:, 0] for block in blocks])
    lag = correlate(heard, mic).argmax() - len(mic) + 1
    assert lag == 0.3 * RATE + EchoCanceller(RATE).latency_samples


def test_interrupt_silences_the_loudspeaker(server, session):
    with session:
        tap = Tap(server, "room.monitor")
        session.play(0.3 * np.sin(0.2 * np.arange(60 * RATE)), RATE)
        session.read(RATE // 2)
        assert 50 < session.interrupt() < 60
        assert session.queued_s <= 0.01
        session.wait()
        tap.wait_for(tap.seconds + 0.6)
    heard = tap.stop()
    assert np.abs(heard).max() > 0.25
    assert level_db(heard[span(-0.2)]) < -90


def test_a_slow_reader_loses_the_oldest_audio_and_is_told(server):
    with LiveSession(buffer_ms=BUFFER_MS, backlog_s=0.5) as session:
        harness.wait_until(lambda: session.stats.dropped_frames >= RATE // 4, "an overflow")
    with pytest.warns(UserWarning, match="not read in time"):
        assert 0.4 * RATE < len(session.read(10 * RATE)) <= RATE // 2
    assert len(session.read(1)) == 0


def test_a_timeout_loses_nothing_and_iteration_ends_on_closing(session):
    blocks = []
    session._duplex.listeners.append(blocks.append)
    before = sys.getswitchinterval(), gc.get_freeze_count()
    with session:
        assert sys.getswitchinterval() < before[0]
        assert gc.get_freeze_count() > before[1]
        with pytest.raises(TimeoutError):
            session.read(60 * RATE, timeout=0.3)
        threading.Timer(0.3, session.close).start()
        sizes = [len(block) for block in session]
    assert set(sizes[:-1]) == {320}
    assert sum(sizes) == round(sum(len(block.clean) for block in blocks) / 3)
    assert sys.getswitchinterval() == before[0]
    assert gc.get_freeze_count() <= before[1]


def test_async_iteration_leaves_the_loop_free_and_survives_cancelling(session):
    blocks, heard = [], []
    session._duplex.listeners.append(blocks.append)

    async def listen():
        async for block in session:
            heard.append(block)

    async def main():
        async with session:
            while len(heard) < 20:
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(listen(), 0.03)
        await listen()

    asyncio.run(main())
    assert sum(map(len, heard)) == round(sum(len(block.clean) for block in blocks) / 3)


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
        session.read(RATE // 2)
        (stream,) = session._streams

        def end_once(blocks):
            del stream._try_to_process
            return False

        stream._try_to_process = end_once
        assert len(session.read(RATE // 2, timeout=30)) == RATE // 2
        assert session.stats.xruns >= 1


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


def test_a_refused_rate_and_channel_count_fall_back(server, monkeypatch):
    """The server takes any format, so the refusals are put in front of it."""
    library = portaudio()

    def only_stereo_at_32_khz(device, channels, dtype, samplerate):
        if (channels, samplerate) != (2, 32_000):
            raise library.PortAudioError("refused")

    for direction in "input", "output":
        monkeypatch.setattr(library, f"check_{direction}_settings", only_stereo_at_32_khz)
    with LiveSession(buffer_ms=BUFFER_MS) as session:
        assert session.device_rate == 32_000
        tap = Tap(server, "room.monitor")
        session.play(np.full(RATE, 0.25), RATE)
        assert session.read(RATE).shape == (RATE,)
    assert np.percentile(tap.stop(), 90) == pytest.approx(0.25, abs=0.01)


def test_use_outside_the_with_block_is_explained(session):
    with pytest.raises(EchoError, match="has not started"):
        session.read(1)
    with session, pytest.raises(ValueError, match="frames is -1"):
        session.read(-1)
    with pytest.raises(EchoError, match="is closed"):
        session.play(np.zeros(1), RATE)
    with pytest.raises(EchoError, match="make a new one"), session:
        pass


@pytest.mark.parametrize(
    "name",
    [
        "sample_rate",
        "device_rate",
        "output_channels",
        "buffer_ms",
        "backlog_s",
        "tail_ms",
        "lookahead_ms",
    ],
)
def test_a_bad_setting_is_named_before_any_device_is_touched(name):
    with pytest.raises(ValueError, match=f"^{name} is -1"):
        LiveSession(**{name: -1})
