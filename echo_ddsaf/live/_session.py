"""`LiveSession`: speak through the loudspeaker, and listen without hearing oneself."""

import asyncio
import math
import threading
import time
import warnings
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack
from numbers import Integral
from typing import Self

from numpy.typing import ArrayLike

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import (
    DEFAULT_MAX_DELAY_MS,
    MAX_FAR_CHANNELS,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    Echo,
    Engine,
    Settings,
    check_range,
)
from echo_ddsaf.live._devices import (
    Follower,
    Port,
    find_pair,
    negotiate,
    privacy_advice,
    server_chooser,
)
from echo_ddsaf.live._duplex import POLL_S, Block, BlockQueue, Duplex, LiveStats
from echo_ddsaf.live._limits import (
    BLOCK_MS,
    DEFAULT_RATE_HZ,
    MAX_BUFFER_MS,
    block_frames,
    check_buffer,
)
from echo_ddsaf.live._playback import Playback
from echo_ddsaf.live._reader import Reader
from echo_ddsaf.live._samples import Samples
from echo_ddsaf.live._stream import Hardware, PortAudioHardware, ServerHardware, Stream

__all__ = ["LiveSession", "LiveStats"]

_MAX_BACKLOG_S = 3_600
_DENIED_AFTER_S = 3.0  # of exact zeros, which no working microphone gives


def _find_hardware(
    mic: int | str | None, speaker: int | str | None, rate: int, channels: int
) -> Hardware:
    if found := server_chooser(mic, speaker):
        chooser, route = found
        return ServerHardware(Follower(chooser.route, route), rate, channels)
    devices = find_pair(mic, speaker)
    rate, ports = negotiate(rate, [Port(devices[0], 1), Port(devices[1], channels)])
    return PortAudioHardware(ports[0], ports[1], rate)


class LiveSession:
    """A context manager that owns the loudspeaker and the microphone, and cancels the echo.

    The constructor chooses the devices and loads the canceller; `with` starts the audio, once.
    Any thread may call any method. Each frame goes to one reader only. A fault of the stream is
    raised as `EchoError` by `read`, iteration, `play` and `wait`, or else on leaving the block.
    While a session is open it protects the callback from other threads: it shortens Python's
    switch interval, and hides the objects that already exist from the cycle collector.

    Parameters
    ----------
    sample_rate
        The rate in Hz of the audio that is read, whatever the devices run at.
    input_device, output_device
        A number or part of a name, as `echo-ddsaf devices` lists them. None is the default device,
        which on PulseAudio and PipeWire is followed when it changes.
    device_rate, output_channels
        What to ask of the devices. If they refuse, the nearest that they take is used.
    buffer_ms
        How late a block may be. More survives longer hiccups, and delays what is played. By
        default it suits the host, and on a sound server it grows after xruns.
    realtime
        Whether to ask Linux for real-time priority for the audio thread.
    backlog_s
        How much unread audio is kept. Beyond it the oldest is lost, counted and warned of.
    engine, suppress, tail_ms, max_delay_ms, denoise, echo, max_reduction_db, high_pass
        As for `EchoCanceller`.
    lookahead_ms
        Likewise. What is read comes this much later.
    """

    def __init__(
        self,
        sample_rate: int = 16_000,
        *,
        input_device: int | str | None = None,
        output_device: int | str | None = None,
        device_rate: int = DEFAULT_RATE_HZ,
        output_channels: int = 1,
        buffer_ms: float | None = None,
        realtime: bool = True,
        backlog_s: float = 10.0,
        engine: Engine = "subband",
        suppress: bool | None = None,
        tail_ms: float | None = None,
        max_delay_ms: float = DEFAULT_MAX_DELAY_MS,
        lookahead_ms: float = 0.0,
        denoise: bool = False,
        echo: Echo = "unknown",
        max_reduction_db: float | None = None,
        high_pass: bool = True,
    ) -> None:
        check_range("sample_rate", sample_rate, MIN_RATE_HZ, MAX_RATE_HZ)
        check_range("device_rate", device_rate, MIN_RATE_HZ, MAX_RATE_HZ)
        check_range("output_channels", output_channels, 1, MAX_FAR_CHANNELS)
        check_buffer("buffer_ms", buffer_ms)
        check_range("backlog_s", backlog_s, MAX_BUFFER_MS / 1000, _MAX_BACKLOG_S)
        settings = Settings(
            engine,
            suppress,
            tail_ms,
            max_delay_ms,
            lookahead_ms,
            denoise,
            echo,
            max_reduction_db,
            high_pass,
        )
        channels = int(output_channels)
        self._hardware = _find_hardware(input_device, output_device, int(device_rate), channels)
        rate = self._hardware.rate
        self._sample_rate = sample_rate
        self._buffer_ms, self._realtime = buffer_ms, realtime
        self._duplex = Duplex(rate, min(channels, self._hardware.channels), settings)
        self._playback = Playback(rate, self._duplex.far_channels)
        self._queue = BlockQueue(backlog_s * rate)
        self._duplex.source = self._playback.take
        self._duplex.listeners.append(self._queue.put)
        self._may_be_denied = privacy_advice() is not None
        self._duplex.listeners.append(self._listen_for_life)
        self._reader = Reader(self._queue, rate, int(sample_rate), self._has_ended)
        self._warned_frames = 0
        self._streams: list[Stream] = []  # empty until the session is entered
        self._stack = ExitStack()
        # Held while entering and closing. A signal handler may close in the midst of either.
        self._changing = threading.RLock()
        self._closed = self._fault_raised = False

    @property
    def sample_rate(self) -> int:
        """The rate in Hz of the audio that is read."""
        return self._sample_rate

    @property
    def device_rate(self) -> int:
        """The rate in Hz that the devices and the canceller run at."""
        return self._duplex.rate

    @property
    def queued_s(self) -> float:
        """Seconds of audio not yet handed to the device. Zero when all has been."""
        return self._playback.queued_s

    @property
    def stats(self) -> LiveStats:
        """`dropped_frames` counts at `sample_rate`."""
        dropped = round(self._queue.dropped_frames * self._sample_rate / self.device_rate)
        return self._duplex.stats(self._streams, dropped)

    def __enter__(self) -> Self:
        with self._changing:
            if self._streams or self._closed:
                raise EchoError("this LiveSession has been used or closed; make a new one")
            with ExitStack() as stack:
                stream = stack.enter_context(
                    self._duplex.open(self._hardware, self._buffer_ms, self._realtime)
                )
                stream.start()
                self._streams.append(stream)
                self._stack = stack.pop_all()
            if self._closed:
                self._stack.close()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close()
        self._raise_unmet_fault(kind)

    async def __aenter__(self) -> Self:
        try:
            return await asyncio.to_thread(self.__enter__)
        except asyncio.CancelledError:  # the thread goes on, and no `__aexit__` will follow
            await self._close_in_thread()
            raise

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._close_in_thread()
        self._raise_unmet_fault(kind)

    def close(self) -> None:
        """Stop now, dropping what has not been played. Readers get what is left, then end.

        If another thread is starting or stopping the audio, this waits until it has stopped.
        """
        with self._changing:
            self._stack.close()
            self._closed = True
        self._playback.interrupt()

    def play(self, audio: ArrayLike, sample_rate: float) -> None:
        """Queue a copy of `audio` after what is already queued, and return at once.

        `audio` is `(frames,)` or `(frames, channels)`: floats with full scale at 1, or 8 to 32-bit
        integers. `bytes` are 16-bit little-endian mono. Pieces at one rate join without a seam.
        """
        self._check()
        if self._closed:
            raise EchoError("this LiveSession is closed; play inside its `with` block")
        self._playback.add(audio, sample_rate)

    def interrupt(self) -> float:
        """Fade out, drop the queue and return the seconds dropped. The device's buffer plays on."""
        return self._playback.interrupt()

    def wait(self) -> None:
        """Return when all that is queued has been played or interrupted."""
        self._require_started()
        while self.queued_s > 0 and not self._closed:
            self._check()
            time.sleep(BLOCK_MS / 1000)
        # The end is still in the buffer, and then in the device.
        time.sleep((self._streams[0].buffer_ms + 2 * BLOCK_MS) / 1000)

    def read(self, frames: int, timeout: float | None = None) -> Samples:
        """The next `frames` frames of clean microphone audio, as mono float32.

        Raises `TimeoutError`, and loses nothing, if they do not come within `timeout` seconds.
        Once the session has closed or failed, the last result is shorter. After that a closed
        session gives empty arrays, and a failed one raises its `EchoError`.
        """
        if not isinstance(frames, Integral) or frames < 0:
            raise SettingError(f"frames is {frames!r}; use a whole number from 0 up")
        if timeout is not None:
            check_range("timeout", timeout, 0, math.inf)
        self._require_started()
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            self._reader.wait_for(int(frames), min(POLL_S, max(0, deadline - time.monotonic())))
            if (audio := self._take(int(frames))) is not None:
                return audio
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{frames} frames did not arrive within {timeout:g} s")

    def __iter__(self) -> Iterator[Samples]:
        """Blocks of 20 ms, until the session is closed."""
        while len(block := self.read(block_frames(self._sample_rate))):
            yield block

    async def __aiter__(self) -> AsyncIterator[Samples]:
        """As iteration. Cancelling loses no audio, since the waiting thread takes none."""
        self._require_started()
        frames = block_frames(self._sample_rate)
        while True:
            await asyncio.to_thread(self._reader.wait_for, frames, POLL_S)
            if (block := self._take(frames)) is not None:
                if not len(block):
                    return
                yield block

    async def _close_in_thread(self) -> None:
        """Cancelling this stops the wait, and never the closing."""
        await asyncio.shield(asyncio.get_running_loop().run_in_executor(None, self.close))

    def _has_ended(self) -> bool:
        return self._closed or self._streams[0].has_failed()

    def _listen_for_life(self, block: Block) -> None:
        if self._may_be_denied and block.mic.any():
            self._may_be_denied = False

    def _take(self, frames: int) -> Samples | None:
        """`frames` unread frames, or fewer if no more will come; None if more will."""
        if self._queue.dropped_frames > self._warned_frames:
            self._warned_frames = self._queue.dropped_frames
            warnings.warn(
                "microphone audio was not read in time, and the oldest was dropped"
                " (see stats.dropped_frames); read more often, or raise backlog_s",
                stacklevel=3,
            )
        if self._may_be_denied and self._duplex.frames > _DENIED_AFTER_S * self.device_rate:
            # macOS gives a program that it denies silence, and no error.
            self._may_be_denied = False
            message = f"the microphone gives only silence; unmute it, or {privacy_advice()}"
            warnings.warn(message, stacklevel=3)
        audio = self._reader.take(frames)
        if audio is not None and not len(audio):
            self._check()
        return audio

    def _require_started(self) -> None:
        if not self._streams:
            raise EchoError("this LiveSession has not started; use it in a `with` block")

    def _raise_unmet_fault(self, leaving_with: type[BaseException] | None) -> None:
        if leaving_with is None and not self._fault_raised:
            self._check()

    def _check(self) -> None:
        for stream in self._streams:
            self._fault_raised = stream.has_failed()
            stream.check()
