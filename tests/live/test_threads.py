"""`LiveSession` shared between threads, and in an event loop."""

import asyncio
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from echo_ddsaf.live._stream._server import ServerStream as Stream
from tests.live import harness
from tests.support import RATE

pytestmark = harness.real_time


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


def test_closing_from_another_thread_while_entering_leaves_nothing_running(session, slow_device):
    interval_s = sys.getswitchinterval()
    closer = threading.Thread(target=lambda: (slow_device.busy.wait(), session.close()))
    closer.start()
    slow_device.release_after(0.2)
    with session:
        closer.join()
        assert not session._streams[0]._thread.is_alive()
        assert sys.getswitchinterval() == interval_s


def test_closing_from_a_signal_handler_while_entering_leaves_nothing_running(session, monkeypatch):
    start = Stream.start
    monkeypatch.setattr(Stream, "start", lambda stream: (session.close(), start(stream)))
    with session:
        assert not session._streams[0]._thread.is_alive()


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
        assert not session._streams[0]._thread.is_alive()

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
