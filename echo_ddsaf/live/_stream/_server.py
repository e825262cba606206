"""A stream straight to PulseAudio or PipeWire, which outlives its devices and the server.

One thread serves every device, and the microphone is its clock: each block that arrives is
processed at once, and as many frames go to the loudspeaker.

Behind virtual devices it may *rest* while no program records: the microphone is closed, and the
system's clock paces the loudspeaker. If nothing plays either, it *dozes* with that closed too.
"""

import atexit
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import Device, Follower, Route
from echo_ddsaf.live._stream._base import STALL_S, Frames, Stream
from echo_ddsaf.live._stream._buffer import Buffer
from echo_ddsaf.live._stream._elastic import ElasticQueue
from echo_ddsaf.live._stream._libpulse import Connection, Playing, Recording
from echo_ddsaf.live._stream._outlet import Outlet
from echo_ddsaf.live._stream._pairing import Pairing
from echo_ddsaf.live._stream._slot import BLOCK_S, RETRY_S, Slot

# PulseAudio hands a block over in pieces, and each would cost as much as a whole one.
_LEAST_BLOCK_SHARE = 0.75
_TEND_EVERY_S = 0.05
_SILENT_MIC_S = 0.3  # longer than the bursts of a Bluetooth headset
_OWN_PAUSE_S = 0.3  # a longer gap between blocks is ours, as in a debugger, and no device's fault
_FAR_RESERVE = 2 / 3  # of the buffer: it covers only the jitter between two streams of one socket
_REST_AFTER_S = 1.0  # programs close and open the microphone several times as a call begins
_DOZE_AFTER_S = 2.0  # of digital silence; longer than the gap between two songs
_DOZE_S = 0.08  # the server keeps what is played meanwhile, so a sound starts this late at most
_DEEP_DOZE_S = 0.3  # while no program could play without the server telling us first
_ALERT_S = 0.5  # after a change on the server, which may be a program that is about to play


class Relay(NamedTuple):
    """The virtual devices' side of a stream. The callback takes from `far` and adds to `clean`.

    Without `far` there is no virtual loudspeaker, and nothing is played.
    """

    far: ElasticQueue | None
    clean: list[Frames]
    may_rest: bool = False
    monitors: bool = False  # the route's far end comes as further channels of the microphone


class ServerStream(Stream):
    """Calls `process(recorded, out, heard)`; `heard` is False if `out` will not be played.

    `recorded` has the microphone's first `inputs` channels, or for 0 the server's mix of all. It is
    None at rest. With a `relay` it never stalls: while there is no microphone, silence takes its
    place.
    """

    def __init__(
        self,
        follower: Follower,
        rate: int,
        channels: int,
        buffer_ms: float | None,
        process: Callable[[Frames | None, Frames, bool], None],
        *,
        realtime: bool,
        relay: Relay | None = None,
        inputs: int = 0,
    ) -> None:
        super().__init__(follower.route[:2], rate, process, realtime)
        self._follower, self._relay, self._channels = follower, relay, channels
        self._elastic = relay.far if relay else None
        self._inputs = inputs or 1
        self._pairing = Pairing(rate, self._inputs, channels) if relay and relay.monitors else None
        self._buffer = Buffer(buffer_ms)
        self.buffer_ms = self._buffer.ms
        self._mic = Slot(Recording, "mic", rate, None if inputs else 1)
        self._speaker = Slot(Playing, "speaker", rate, channels)
        self._far = Slot(Recording, "far", rate, channels)
        self._clean = Slot(Playing, "clean", rate, 1)
        self._slots: list[Slot[Any]] = [self._mic, self._speaker, self._far, self._clean]
        self._wanted: list[Device | None] = []  # for each slot
        self._block_frames = round(BLOCK_S * rate)
        self._tended_at = self._passed_at = self._unplayed_s = 0.0
        self._heard_at = self._covered_until = 0.0
        self._rests_at = self._dozes_at = self._opening_until = self._alert_until = 0.0
        self._is_dozing = False
        self._flowing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="echo-ddsaf audio", daemon=True)

    def start(self) -> None:
        self._passed_at = self._heard_at = time.monotonic()
        self._opening_until = self._passed_at + STALL_S / 2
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
        retry_at = time.monotonic() + RETRY_S
        try:
            while not self._closed and not self._fault:
                if self._is_dozing:
                    self._doze()
                connection.wait(0 if self._is_dozing else 2 * BLOCK_S)
                now = time.monotonic()
                if connection.has_ended and now > retry_at:
                    return
                self._take_far(now)
                wanted = self._plan(self._follower.route, now)
                is_due = now - self._tended_at > _TEND_EVERY_S or wanted != self._wanted
                self._wanted = wanted
                if is_due and connection.is_ready:
                    self._tended_at = now
                    for slot, device in zip(self._slots, wanted, strict=True):
                        slot.tend(connection, device, now)
                if (recorded := self._record(now)) is not None:
                    self._pass_on(recorded, now)
                    connection.exchange()
        finally:
            for slot in self._slots:
                slot.close()
            connection.close()

    def _plan(self, route: Route, now: float) -> list[Device | None]:
        """The devices to have open now."""
        if route.is_recorded or not (self._relay and self._relay.may_rest):
            self._rests_at = now + _REST_AFTER_S
            self._dozes_at = self._rests_at + _DOZE_AFTER_S
        if self._is_dozing and now < self._dozes_at:
            self._opening_until = now + STALL_S / 2
        self.is_resting, self._is_dozing = now >= self._rests_at, now >= self._dozes_at
        plays = not self._is_dozing and (self._elastic or not self._relay)
        return [
            None if self.is_resting else route.mic,
            route.speaker if plays else None,
            route.far if self._elastic or route.is_played or not self.is_resting else None,
            None if self.is_resting else route.clean,
        ]

    def _doze(self) -> None:
        self._callbacks += 1  # this is no stall
        self.load = 0.0
        doze_s = _DOZE_S if self._follower.route.is_played else _DEEP_DOZE_S
        if self._follower.changed.wait(BLOCK_S if time.monotonic() < self._alert_until else doze_s):
            self._follower.changed.clear()
            self._alert_until = time.monotonic() + _ALERT_S

    def _take_far(self, now: float) -> None:
        if (old := self._pairing) and (
            self._far.outlet is not old.outlet or (self.is_resting and old.has_begun)
        ):  # a new link, or the microphone has closed
            self._pairing = Pairing(self._rate, self._inputs, self._channels)
            self._far.outlet = self._pairing.outlet
        if not (link := self._far.ready) or (far := link.read(1)) is None:
            return
        if self._pairing:
            self._pairing.outlet.write(far)
        elif self._elastic:
            is_waiting = self._is_dozing or now < self._opening_until
            if far.any():
                self._dozes_at = max(self._dozes_at, now + _DOZE_AFTER_S)
            elif is_waiting:
                return
            for start in range(0, len(far), self._block_frames):
                if (block := far[start : start + self._block_frames]).any() or not is_waiting:
                    self._elastic.put(block)

    def _record(self, now: float) -> Frames | None:
        """What the microphone has delivered, or the silence that is due in its place."""
        link = self._mic.ready
        recorded = link.read(round(_LEAST_BLOCK_SHARE * self._block_frames)) if link else None
        if self._is_opening(now) or self._is_dozing:  # what was played now would be lost
            self._heard_at = self._covered_until = now
            return None
        if recorded is not None:
            if self._covered_until > self._heard_at:  # silence has stood in for its first frames
                recorded = recorded[-1 - round((now - self._covered_until) * self._rate) :]
            self._heard_at = self._covered_until = now
            if (missing := self._inputs - recorded.shape[1]) > 0:  # a new default has fewer
                return np.pad(recorded, ((0, 0), (0, missing)))
            return recorded[:, : self._inputs]
        if not self._relay or (link and now - self._heard_at < _SILENT_MIC_S):
            return None
        self._covered_until = max(self._covered_until, now - _SILENT_MIC_S)
        frames = int((now - self._covered_until) / BLOCK_S) * self._block_frames
        self._covered_until += frames / self._rate
        return np.zeros((frames, self._inputs), np.float32) if frames else None

    def _is_opening(self, now: float) -> bool:
        pairs = zip(self._slots, self._wanted, strict=True)
        if now < self._opening_until and any(it and not slot.ready for slot, it in pairs):
            return True
        self._opening_until = 0.0
        if self._is_dozing:
            self._flowing.set()
        return False

    def _pass_on(self, recorded: Frames, now: float) -> None:
        self._flowing.set()
        if self._pairing and self._follower.route.far and not self.is_resting:
            if not len(recorded := self._pair(self._pairing, recorded, now)):
                return
        elif self._pairing:
            recorded = np.pad(recorded, ((0, 0), (0, self._channels)))
        speaker, clean = self._outlet(self._speaker), self._outlet(self._clean)
        waited_s, self._passed_at = min(now - self._passed_at, _OWN_PAUSE_S), now
        self._unplayed_s = 0.0 if speaker or self._relay else self._unplayed_s + waited_s
        if self._unplayed_s > STALL_S:
            self._lose(f"played no audio for {STALL_S:g} s")
        buffer_frames = round(self._buffer.ms * self._rate / 1000)
        empty = [it for it in (speaker, clean) if it and it.measure(buffer_frames, now)]
        late_frames = [outlet.late_frames for outlet in empty]
        far_gaps = self._elastic.gaps if self._elastic else 0
        if self._elastic:
            self._elastic.set_reserve(round(_FAR_RESERVE * buffer_frames))
        for block in np.array_split(recorded, max(1, round(len(recorded) / self._block_frames))):
            self._pass_block(block, speaker, clean)
        if self._elastic and self._elastic.gaps > far_gaps and self._far.ready:
            late_frames.append(0)
        # Without a microphone the pace is uneven, and the buffer is not to blame.
        if late_frames and self._heard_at == now:
            self.xruns += self._buffer.note_xrun(1000 * max(late_frames) / self._rate)
        self._buffer.advance(len(recorded) / self._rate)
        self.buffer_ms = self._buffer.ms

    def _pair(self, pairing: Pairing, recorded: Frames, now: float) -> Frames:
        paired = pairing.pair(recorded, now)
        if pairing.run_up is not None and len(pairing.run_up):
            self._pass_block(pairing.run_up, None, None)  # for the canceller alone
        pairing.run_up = None
        return paired

    def _pass_block(self, recorded: Frames, speaker: Outlet | None, clean: Outlet | None) -> None:
        started = time.perf_counter()
        out = np.empty((len(recorded), self._channels), np.float32)
        heard = bool(speaker and not speaker.late_frames)
        if self._fault or not self._try_to_process(
            [None if self.is_resting else recorded, out, heard]
        ):
            return
        if speaker:
            speaker.write(out)
        while self._relay and self._relay.clean:
            block = self._relay.clean.pop(0)
            if clean:
                clean.write(block)
        self._count_block(len(recorded), started)

    def _outlet(self, slot: Slot[Playing]) -> Outlet | None:
        if not (link := slot.ready):
            return None
        if not slot.outlet:
            smooth = slot is self._clean
            slot.outlet = Outlet(link, self._rate, smooth=smooth, patient=smooth or self.is_resting)
        return slot.outlet
