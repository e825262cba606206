"""A PortAudio stream that is started again when it ends by itself."""

import atexit
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import (
    Port,
    bears_real_time,
    host_buffer_ms,
    host_settings,
    portaudio,
    privacy_advice,
    share_com,
)
from echo_ddsaf.live._stream._base import Stream

_START_RETRIES = 5
# The output holds its latency and one block, a quarter more. After a longer pause it has run dry.
_PAUSE_LATENCIES = 1.5
_PAUSE_MARGIN_S = 0.05  # a sound server delivers in bursts, however short the buffer


class PortAudioStream(Stream):
    """Calls `process` in PortAudio's thread, with a float32 block of any size for each port.

    `ports` is an input, an output, or an input and an output.
    """

    def __init__(
        self,
        ports: list[Port],
        rate: int,
        buffer_ms: float | None,
        process: Callable[..., None],
        *,
        realtime: bool,
    ) -> None:
        realtime = realtime and all(bears_real_time(port.device) for port in ports)
        super().__init__([port.device for port in ports], rate, process, realtime)
        self.buffer_ms = buffer_ms = buffer_ms or host_buffer_ms(ports[0].device)
        self._failed_starts = 0
        self._has_input = ports[0].device.direction == "input"
        self._has_output = ports[-1].device.direction == "output"
        is_duplex = self._has_input and self._has_output
        # After a late callback ALSA restarts only the output, and a sound server keeps the input's
        # backlog. Each xrun would add its length to the echo's delay and the reader's, for good.
        self._restarts_on_xrun = is_duplex and ports[0].device.detail == "ALSA"
        self._primed = self._restarting = self._ended = self._was_late = False
        self._called_at = 0.0  # until the first callback after a start
        self._paused_while_priming = False
        self._requests: SimpleQueue[bool] = SimpleQueue()  # True to restart, False to close
        # A stream can end, and ask for a restart, before `start` has returned. PortAudio can hang
        # if two threads start and stop it at once.
        self._starting = threading.Lock()
        self._keeper = threading.Thread(target=self._keep, name="echo-ddsaf stream", daemon=True)
        self._library = library = portaudio()
        share_com()
        kind = library.Stream
        channels: Any = [port.channels for port in ports]
        settings = [host_settings(library, port.device) for port in ports]
        if not is_duplex:  # older releases of sounddevice then take no list
            kind = library.OutputStream if self._has_output else library.InputStream
            (channels,), (settings,) = channels, settings
        try:
            self._stream = kind(
                device=(ports[0].device.number, ports[-1].device.number),
                channels=channels,
                samplerate=rate,
                # Asked for one size, PortAudio 19.6 on ALSA slips a few samples between output and
                # input now and then, without a flag. The canceller would have to learn again.
                blocksize=0,
                dtype="float32",
                latency=buffer_ms / 1000,
                extra_settings=settings,
                dither_off=True,  # the reference must be what is played
                callback=self._callback,
                finished_callback=self._finished,
            )
        except library.PortAudioError as error:
            raise self._refusal(error) from None
        except MemoryError as error:  # cffi's callbacks need memory that is writable and executable
            raise EchoError(
                "PortAudio needs executable memory, which this process is denied; use a PulseAudio"
                " or PipeWire device, or `stream`, or lift systemd's MemoryDenyWriteExecute"
            ) from error
        opened_s = self._stream.latency[1] if is_duplex else self._stream.latency
        latency_s = max(buffer_ms / 1000, opened_s)
        self._longest_pause_s = _PAUSE_LATENCIES * latency_s + _PAUSE_MARGIN_S
        self._keeper.start()
        atexit.register(self.close)  # a callback into an interpreter that is ending would crash

    def start(self) -> None:
        try:
            with self._starting:
                self._stream.start()
        except self._library.PortAudioError as error:
            raise self._refusal(error) from None

    def begin_closing(self) -> None:
        super().begin_closing()
        self._requests.put(False)

    def close(self) -> None:
        self.begin_closing()
        atexit.unregister(self.close)
        self._keeper.join(max(0, self._close_by - time.monotonic()))
        if self._keeper.is_alive():  # sounddevice would wait for the same stream when Python exits
            atexit.unregister(getattr(self._library, "_exit_handler", self.close))
        self.priority.close()

    def _callback(self, *arguments: Any) -> None:
        started = time.perf_counter()
        *blocks, frames, _time, status = arguments
        # When the whole process was stopped, ALSA often recovers without flagging the xrun.
        # WASAPI flags none at all.
        paused = started - self._called_at > self._longest_pause_s
        self._called_at = started
        is_late = self._primed and bool(status or paused or self._paused_while_priming)
        if not self._primed:  # the callbacks that fill the first buffer are flagged, with no loss
            self._primed = not status
        elif is_late and not self._was_late:  # Core Audio flags block after block of one xrun
            self.xruns += 1
            self._restarting = self._restarts_on_xrun
        self._was_late = is_late
        if self._closed or self._restarting or not self._try_to_process(blocks):
            if self._has_output:
                blocks[-1].fill(0)
            raise self._library.CallbackAbort
        self._count_block(frames, started)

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

    def _refusal(self, error: Exception) -> EchoError:
        # Windows refuses a microphone that the privacy settings deny, with no error of its own.
        privacy = privacy_advice() if self._has_input else None
        return EchoError(
            f"cannot open {self._names} ({error}); close other programs that use the sound card,"
            f" or {privacy or 'choose other devices'}"
        )
