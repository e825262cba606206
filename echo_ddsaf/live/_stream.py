"""A PortAudio stream whose faults reach the threads that use it."""

import atexit
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import Port, portaudio

# An idle PulseAudio device can take 2 s to deliver its first block.
STALL_S = 3.0
# One check counts for no more than this, so that a suspended process does not look stalled.
_MAX_CHECK_GAP_S = 0.5
_CLOSE_S = 1.5  # closing takes a few blocks, or for ever if the server is frozen
_LOAD_WINDOW_S = 1.0
_START_RETRIES = 5
# The output holds its latency and one block, a quarter more. After a longer pause it has run dry.
_PAUSE_LATENCIES = 1.5
_PAUSE_MARGIN_S = 0.05  # a sound server delivers in bursts, however short the buffer


class Stream:
    """Calls `process` in PortAudio's thread, with a float32 block of any size for each port.

    `ports` is an input, an output, or an input and an output. Call `check` regularly.
    """

    def __init__(
        self, ports: list[Port], rate: int, buffer_ms: float, process: Callable[..., None]
    ) -> None:
        self.xruns = self._failed_starts = 0
        self.load = 0.0
        self._names = " and ".join(dict.fromkeys(f'"{port.device.name}"' for port in ports))
        self._process = process
        self._rate = rate
        self._has_output = ports[-1].device.direction == "output"
        self._fault: EchoError | None = None
        self._callbacks = self._callbacks_at_check = 0
        self._silent_s = 0.0
        self._checked_at = time.monotonic()
        # After a late callback ALSA restarts only the output, and a sound server keeps the input's
        # backlog. Each xrun would add its length to the echo's delay and the reader's, for good.
        self._restarts_on_xrun = len(ports) == 2 and ports[0].device.detail == "ALSA"
        self._primed = self._restarting = self._ended = self._closed = False
        self._called_at = 0.0  # until the first callback after a start
        self._paused_while_priming = False
        self._requests: SimpleQueue[bool] = SimpleQueue()  # True to restart, False to close
        # A stream can end, and ask for a restart, before `start` has returned. PortAudio can hang
        # if two threads start and stop it at once.
        self._starting = threading.Lock()
        self._keeper = threading.Thread(target=self._keep, name="echo-ddsaf stream", daemon=True)
        self._library = library = portaudio()
        kind = library.OutputStream if self._has_output else library.InputStream
        try:
            self._stream = (library.Stream if len(ports) == 2 else kind)(
                device=(ports[0].device.number, ports[-1].device.number),
                channels=(ports[0].channels, ports[-1].channels),
                samplerate=rate,
                # Asked for one size, PortAudio 19.6 on ALSA slips a few samples between output and
                # input now and then, without a flag. The canceller would have to learn again.
                blocksize=0,
                dtype="float32",
                latency=buffer_ms / 1000,
                dither_off=True,  # the reference must be what is played
                callback=self._callback,
                finished_callback=self._finished,
            )
        except library.PortAudioError as error:
            raise self._refusal(error) from None
        self._longest_pause_s = math.inf
        if self._restarts_on_xrun:
            latency_s = max(buffer_ms / 1000, self._stream.latency[1])
            self._longest_pause_s = _PAUSE_LATENCIES * latency_s + _PAUSE_MARGIN_S
        self._keeper.start()
        atexit.register(self.close)  # a callback into an interpreter that is ending would crash

    def start(self) -> None:
        try:
            with self._starting:
                self._stream.start()
        except self._library.PortAudioError as error:
            raise self._refusal(error) from None

    def has_failed(self) -> bool:
        """Whether the callback raised, or the stream ended or stalled."""
        now, callbacks = time.monotonic(), self._callbacks
        if callbacks == self._callbacks_at_check and not self._closed:
            self._silent_s += min(now - self._checked_at, _MAX_CHECK_GAP_S)
        else:
            self._silent_s = 0.0
        self._checked_at, self._callbacks_at_check = now, callbacks
        if self._silent_s > STALL_S:
            self._lose(f"gave no audio for {STALL_S:g} s")
        return self._fault is not None

    def check(self) -> None:
        """Raise `EchoError` if the stream has failed."""
        if self.has_failed() and self._fault is not None:
            raise self._fault

    def begin_closing(self) -> None:
        """Lets several streams wait out a dead server together."""
        if not self._closed:
            self._close_by = time.monotonic() + _CLOSE_S
            self._closed = True
            self._requests.put(False)

    def close(self) -> None:
        self.begin_closing()
        atexit.unregister(self.close)
        self._keeper.join(max(0, self._close_by - time.monotonic()))
        if self._keeper.is_alive():  # sounddevice would wait for the same stream when Python exits
            atexit.unregister(getattr(self._library, "_exit_handler", self.close))

    def _callback(self, *arguments: Any) -> None:
        started = time.perf_counter()
        *blocks, frames, _time, status = arguments
        # When the whole process was stopped, ALSA often recovers without flagging the xrun.
        paused = started - self._called_at > self._longest_pause_s
        self._called_at = started
        if not self._primed:  # the callbacks that fill the first buffer are flagged, with no loss
            self._primed = not status
        elif status or paused or self._paused_while_priming:
            self.xruns += 1
            self._restarting = self._restarts_on_xrun
        if self._closed or self._restarting or not self._try_to_process(blocks):
            if self._has_output:
                blocks[-1].fill(0)
            raise self._library.CallbackAbort
        self._callbacks += 1
        busy_s = time.perf_counter() - started
        self.load += (busy_s - self.load * frames / self._rate) / _LOAD_WINDOW_S

    def _try_to_process(self, blocks: list[Any]) -> bool:
        try:
            self._process(*blocks)
        except Exception as error:  # sounddevice would print it, and tell no one
            self._fault = EchoError(
                f"the audio callback failed with {error!r}; please report this as a bug"
            )
            self._fault.__cause__ = error
            return False
        return True

    def _finished(self) -> None:
        if self._closed or self._fault:
            return
        # An xrun can also end PortAudio's ALSA thread, with the device still there. On a busy
        # machine that can happen again while it starts.
        self._failed_starts = 0 if self._primed else self._failed_starts + 1
        if self._failed_starts <= _START_RETRIES:
            self.xruns += not self._restarting
            self._ended = True
            self._requests.put(True)
        else:
            self._lose("stopped")

    def _keep(self) -> None:
        """Makes the calls that never return if the sound server is frozen."""
        while self._next_request():
            if not self._ended:  # a start that failed may have been reported twice
                continue
            with self._starting:
                self._stream.abort()
            self._primed = self._restarting = self._ended = self._paused_while_priming = False
            self._called_at = 0.0
            try:
                self._stream.start()
            except self._library.PortAudioError:  # it has one second, which a pause can use up
                self._finished()
        self._stream.close()

    def _next_request(self) -> bool:
        """Also watches for a pause of the program while the first buffer fills.

        The callback cannot tell that from a device that is slow to wake, but this thread can.
        """
        while self._restarts_on_xrun and not self._primed:
            since = time.perf_counter()
            with suppress(Empty):
                return self._requests.get(timeout=_PAUSE_MARGIN_S)
            if self._called_at and time.perf_counter() - since > self._longest_pause_s:
                self._paused_while_priming = True
        return self._requests.get()

    def _lose(self, symptom: str) -> None:
        self._fault = self._fault or EchoError(
            f"the audio stream on {self._names} {symptom};"
            " check that the device is connected and the sound server is running"
        )

    def _refusal(self, error: Exception) -> EchoError:
        return EchoError(
            f"cannot open {self._names} ({error}); close other programs that use the sound card,"
            " or choose an input and an output of the same host API"
        )
