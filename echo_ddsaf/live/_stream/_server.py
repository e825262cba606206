"""A stream straight to PulseAudio or PipeWire, which outlives its devices and the server.

One thread serves every device, and the microphone is its clock: each block that arrives is
processed at once, and as many frames go to the loudspeaker.
"""

import atexit
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import Device, Follower
from echo_ddsaf.live._stream._base import STALL_S, Frames, Stream
from echo_ddsaf.live._stream._buffer import Buffer
from echo_ddsaf.live._stream._elastic import ElasticQueue
from echo_ddsaf.live._stream._libpulse import Connection, Playing, Recording
from echo_ddsaf.live._stream._outlet import Outlet

Kind = TypeVar("Kind", Recording, Playing)

_BLOCK_S = 0.01  # shorter ones save little beside the canceller's own latency, and cost CPU
# PulseAudio hands a block over in pieces, and each would cost as much as a whole one.
_LEAST_BLOCK_SHARE = 0.75
_CAPACITY_S = 2.0  # of each queue in the server; a longer pause loses microphone audio
_TEND_EVERY_S = 0.05
_RETRY_S = 0.25
_OPEN_S = 5.0  # PipeWire answers a stream only once its session manager has linked it
_SILENT_MIC_S = 0.3  # longer than the bursts of a Bluetooth headset
_FAR_RESERVE = 2 / 3  # of the buffer: it covers only the jitter between two streams of one socket


class Relay(NamedTuple):
    """The virtual devices' side of a stream. The callback takes from `far` and adds to `clean`."""

    far: ElasticQueue
    clean: list[Frames]


class _Slot(Generic[Kind]):
    """One role's link, which is opened again whenever it ends or its device changes."""

    def __init__(self, kind: type[Kind], role: str, rate: int, channels: int) -> None:
        self._kind: type[Kind] = kind
        self.role, self._rate, self._channels = role, rate, channels
        self._link: Kind | None = None
        self._device: tuple[int, str] | None = None
        self._opened_at = -_RETRY_S
        self.outlet: Outlet | None = None

    @property
    def ready(self) -> Kind | None:
        return self._link if self._link and self._link.is_ready else None

    def tend(self, connection: Connection, device: Device | None, now: float) -> None:
        wanted = (device.number, device.name) if device else None
        if self._link and (wanted != self._device or self._is_lost(self._link, now)):
            self.close()
        if device and not self._link and now - self._opened_at >= _RETRY_S:
            self._device, self._opened_at = wanted, now
            self._link = self._kind(connection, self.role, device.name, self._rate, self._channels)
            self._link.connect(round(_BLOCK_S * self._rate), round(_CAPACITY_S * self._rate))

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = self.outlet = None

    def _is_lost(self, link: Kind, now: float) -> bool:
        if link.has_ended:
            return True
        if not link.is_ready:
            return now - self._opened_at > _OPEN_S
        # Its device has stopped taking audio, or we were away for longer than is worth filling.
        return isinstance(link, Playing) and not (
            -_CAPACITY_S < link.queued_frames / self._rate < _CAPACITY_S / 2
        )


class ServerStream(Stream):
    """Calls `process(recorded, out, heard)`; `heard` is False if `out` will not be played.

    With a `relay` it never stalls: while there is no microphone, silence takes its place.
    """

    def __init__(
        self,
        follower: Follower,
        rate: int,
        channels: int,
        buffer_ms: float | None,
        process: Callable[[Frames, Frames, bool], None],
        *,
        realtime: bool,
        relay: Relay | None = None,
    ) -> None:
        super().__init__(follower.route[:2], rate, process, realtime)
        self._follower, self._relay, self._channels = follower, relay, channels
        self._buffer = Buffer(buffer_ms)
        self.buffer_ms = self._buffer.ms
        self._mic = _Slot(Recording, "mic", rate, 1)
        self._speaker = _Slot(Playing, "speaker", rate, channels)
        self._far = _Slot(Recording, "far", rate, channels)
        self._clean = _Slot(Playing, "clean", rate, 1)
        # In the order of `Route`.
        self._slots: list[_Slot[Any]] = [self._mic, self._speaker, self._far, self._clean]
        self._block_frames = round(_BLOCK_S * rate)
        self._started_at = self._tended_at = self._passed_at = self._unplayed_s = 0.0
        self._heard_at = self._covered_until = 0.0
        self._flowing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="echo-ddsaf audio", daemon=True)

    def start(self) -> None:
        self._started_at = self._passed_at = self._heard_at = time.monotonic()
        atexit.register(self.close)
        self._follower.thread.start()
        self._thread.start()
        self._flowing.wait(STALL_S)

    def has_failed(self) -> bool:
        if isinstance(fault := self._follower.fault, EchoError):
            self._fault = self._fault or fault
        elif fault and not self._fault:
            self._fail(fault)
        return super().has_failed()

    def begin_closing(self) -> None:
        super().begin_closing()
        self._follower.stop()

    def close(self) -> None:
        self.begin_closing()
        atexit.unregister(self.close)
        # The virtual devices are removed next, and the follower must not make them again.
        for thread in [self._thread, self._follower.thread] if self._relay else [self._thread]:
            if thread.is_alive():
                thread.join(max(0, self._close_by - time.monotonic()))
        self.priority.close()

    def _run(self) -> None:
        try:
            self.priority.attend()
            while not self._closed and not self._fault:
                self._serve(Connection())
        except Exception as error:
            self._fail(error)
        finally:
            self._flowing.set()

    def _serve(self, connection: Connection) -> None:
        """Until the connection has ended, and it is time to try another."""
        retry_at = time.monotonic() + _RETRY_S
        try:
            while not self._closed and not self._fault:
                connection.wait(2 * _BLOCK_S)
                now = time.monotonic()
                if connection.has_ended and now > retry_at:
                    return
                if now - self._tended_at > _TEND_EVERY_S and connection.is_ready:
                    self._tended_at = now
                    for slot, device in zip(self._slots, self._follower.route.devices, strict=True):
                        slot.tend(connection, device, now)
                self._take_far()
                if (recorded := self._record(now)) is not None:
                    self._pass_on(recorded, now)
                    connection.exchange()
        finally:
            for slot in self._slots:
                slot.close()
            connection.close()

    def _take_far(self) -> None:
        if self._relay and (link := self._far.ready) and (far := link.read(1)) is not None:
            for start in range(0, len(far), self._block_frames):
                self._relay.far.put(far[start : start + self._block_frames])

    def _record(self, now: float) -> Frames | None:
        """What the microphone has delivered, or the silence that is due in its place."""
        link = self._mic.ready
        recorded = link.read(round(_LEAST_BLOCK_SHARE * self._block_frames)) if link else None
        if self._is_starting(now):  # what was played now would be lost
            self._heard_at = self._covered_until = now
            return None
        if recorded is not None:
            self._heard_at = self._covered_until = now
            return recorded
        if not self._relay or (link and now - self._heard_at < _SILENT_MIC_S):
            return None
        self._covered_until = max(self._covered_until, now - _SILENT_MIC_S)
        frames = int((now - self._covered_until) / _BLOCK_S) * self._block_frames
        self._covered_until += frames / self._rate
        return np.zeros((frames, 1), np.float32) if frames else None

    def _is_starting(self, now: float) -> bool:
        if self._flowing.is_set() or now - self._started_at > STALL_S / 2:
            return False
        pairs = zip(self._slots, self._follower.route.devices, strict=True)
        return any(device and not slot.ready for slot, device in pairs)

    def _pass_on(self, recorded: Frames, now: float) -> None:
        self._flowing.set()
        speaker, clean = self._outlet(self._speaker), self._outlet(self._clean)
        # A pause of our own, as in a debugger, is not the loudspeaker's fault.
        waited_s, self._passed_at = min(now - self._passed_at, _SILENT_MIC_S), now
        self._unplayed_s = 0.0 if speaker or self._relay else self._unplayed_s + waited_s
        if self._unplayed_s > STALL_S:
            self._lose(f"played no audio for {STALL_S:g} s")
        buffer_frames = round(self._buffer.ms * self._rate / 1000)
        empty = [it for it in (speaker, clean) if it and it.measure(buffer_frames, now)]
        late_frames = [outlet.late_frames for outlet in empty]
        far_gaps = self._relay.far.gaps if self._relay else 0
        if self._relay:
            self._relay.far.set_reserve(round(_FAR_RESERVE * buffer_frames))
        for block in np.array_split(recorded, max(1, round(len(recorded) / self._block_frames))):
            self._pass_block(block, speaker, clean)
        if self._relay and self._relay.far.gaps > far_gaps and self._far.ready:
            late_frames.append(0)
        # Without a microphone the pace is uneven, and the buffer is not to blame.
        if late_frames and self._heard_at == now:
            self.xruns += self._buffer.note_xrun(1000 * max(late_frames) / self._rate)
        self._buffer.advance(len(recorded) / self._rate)
        self.buffer_ms = self._buffer.ms

    def _pass_block(self, recorded: Frames, speaker: Outlet | None, clean: Outlet | None) -> None:
        started = time.perf_counter()
        out = np.empty((len(recorded), self._channels), np.float32)
        if self._fault or not self._try_to_process(
            [recorded, out, bool(speaker and not speaker.late_frames)]
        ):
            return
        if speaker:
            speaker.write(out)
        while self._relay and self._relay.clean:
            block = self._relay.clean.pop(0)
            if clean:
                clean.write(block)
        self._count_block(len(recorded), started)

    def _outlet(self, slot: _Slot[Playing]) -> Outlet | None:
        if not (link := slot.ready):
            return None
        slot.outlet = slot.outlet or Outlet(link, self._rate, smooth=slot is self._clean)
        return slot.outlet
