"""A `DuplexCanceller` on an event loop: loaded in a thread, and kept in step with the transport."""

import asyncio
import logging
import math
from collections import deque
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple

import echo_ddsaf
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import Settings

if TYPE_CHECKING:
    from echo_ddsaf import DuplexCanceller, Stats

_SAMPLE_BYTES = 2
_SLOW_LOAD_S = 5.0
# A network delivers late audio in a burst, and the canceller's clock catches up. A muted or absent
# client never sends it, and the clock must be set again: at once after a gap this long, and
# otherwise when it has lagged by `_LAG_S` for as long.
_GAP_S = 1.0
_LAG_S = 0.1
_ARRIVALS_S = 2.0  # long enough to hold a packet that the network did not delay
_log = logging.getLogger("echo_ddsaf")


class _Piece(NamedTuple):
    data: bytes
    rate_hz: int
    channels: int

    @property
    def seconds(self) -> float:
        return len(self.data) / (_SAMPLE_BYTES * self.channels * self.rate_hz)

    def after(self, seconds: float) -> "_Piece":
        start = round(seconds * self.rate_hz) * _SAMPLE_BYTES * self.channels
        return self._replace(data=self.data[start:])


class _Unplayed:
    """What the transport has been given and, by the event loop's clock, has not played yet."""

    def __init__(self) -> None:
        self._pieces: deque[_Piece] = deque()
        self._total_s = self._played_s = 0.0  # of the pieces, and of the first of them
        self._updated_s = 0.0
        self.is_paused = False

    @property
    def seconds(self) -> float:
        return self._total_s - self._played_s

    def advance(self, now_s: float) -> None:
        self._played_s += 0 if self.is_paused else now_s - self._updated_s
        self._updated_s = now_s
        while self._pieces and self._played_s >= (first_s := self._pieces[0].seconds):
            self._pieces.popleft()
            self._played_s -= first_s
            self._total_s -= first_s
        if not self._pieces:
            self.clear()

    def append(self, piece: _Piece) -> None:
        self._pieces.append(piece)
        self._total_s += piece.seconds

    def clear(self) -> None:
        self._pieces.clear()
        self._total_s = self._played_s = 0.0

    def pieces(self) -> list[_Piece]:
        return [piece.after(0 if n else self._played_s) for n, piece in enumerate(self._pieces)]


class _Arrivals:
    """How far the microphone's audio is behind the earliest that it has recently arrived."""

    def __init__(self) -> None:
        self._captured_s = 0.0
        self._records: deque[tuple[float, float]] = deque()  # (time, offset), both rising

    def note(self, now_s: float, seconds: float) -> None:
        self._captured_s += seconds
        offset_s, records = now_s - self._captured_s, self._records
        while records and records[-1][1] >= offset_s:
            records.pop()
        records.append((now_s, offset_s))
        while records[0][0] < now_s - _ARRIVALS_S:
            records.popleft()

    def lag_s(self, now_s: float) -> float:
        return now_s - self._captured_s - self._records[0][1] if self._records else 0.0


class Link:
    """Takes 16-bit bytes on the event loop's thread, and never waits.

    A fault is logged once and does not end the call. Until the canceller has loaded, the
    microphone passes through unchanged.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        names = [field.name for field in fields(Settings)]
        if unknown := settings.keys() - names:
            raise SettingError(f"{min(unknown)} is no setting here; use {', '.join(names)}")
        Settings(**settings)
        self._settings = settings
        self._loads: dict[tuple[int, int], tuple[float, asyncio.Future[DuplexCanceller]]] = {}
        self._canceller: DuplexCanceller | None = None
        self._unplayed, self._arrivals = _Unplayed(), _Arrivals()
        self._captured_s = self._in_step_s = -math.inf
        self._told: set[str] = set()

    @property
    def stats(self) -> "Stats | None":
        return self._canceller.stats if self._canceller else None

    @property
    def unplayed_s(self) -> float:
        self._tick()
        return self._unplayed.seconds

    def load(self, rate_hz: int, channels: int) -> "asyncio.Future[DuplexCanceller]":
        """Start to load the canceller for a microphone of this form, unless that has begun."""
        if (rate_hz, channels) not in self._loads:
            loop = asyncio.get_running_loop()
            # The attribute imports numba, which takes a second, so that too is left to the thread.
            loading = loop.run_in_executor(
                None, lambda: echo_ddsaf.DuplexCanceller(rate_hz, **self._settings)
            )
            self._loads[rate_hz, channels] = loop.time(), loading
        return self._loads[rate_hz, channels][1]

    def playback(self, data: bytes, rate_hz: int, channels: int) -> None:
        is_listening = self._tick() - self._captured_s <= _GAP_S
        self._unplayed.append(piece := _Piece(data, rate_hz, channels))
        if is_listening and not self._unplayed.is_paused:
            self._queue(piece)

    def interrupt(self) -> None:
        self._unplayed.clear()
        self._set_clock()

    def pause(self, is_paused: bool) -> None:
        self._tick()
        if is_paused != self._unplayed.is_paused:
            self._unplayed.is_paused = is_paused
            self._set_clock()

    def capture(self, data: bytes, rate_hz: int, channels: int) -> bytes:
        now_s, loading = self._tick(), self.load(rate_hz, channels)
        if not loading.done():
            if now_s - self._loads[rate_hz, channels][0] > _SLOW_LOAD_S:
                self._tell("load", "the echo canceller is still loading, and removes nothing yet")
            return data
        if error := loading.exception():
            self._tell("failure", f"the echo canceller did not load, and removes nothing: {error}")
            return data
        canceller = loading.result()
        if canceller is not self._canceller or now_s - self._captured_s > _GAP_S:
            self._canceller, self._in_step_s = canceller, -math.inf
        clean = canceller.capture(data, channels=channels)
        self._captured_s = now_s
        self._arrivals.note(now_s, _Piece(data, rate_hz, channels).seconds)
        if now_s - self._in_step_s > _GAP_S:
            self._arrivals = _Arrivals()
            self._set_clock()
            self._in_step_s = now_s
        elif canceller.queued_s < self._unplayed.seconds + _LAG_S:
            self._in_step_s = now_s
        return clean

    def _tick(self) -> float:
        now_s = asyncio.get_running_loop().time()
        self._unplayed.advance(now_s)
        return now_s

    def _set_clock(self) -> None:
        """Replace the canceller's queue with what the transport has yet to play."""
        if self._canceller:
            self._canceller.interrupt()
            for piece in [] if self._unplayed.is_paused else self._unplayed.pieces():
                self._queue(piece)

    def _queue(self, piece: _Piece) -> None:
        if (canceller := self._canceller) is None:
            return
        try:
            if not canceller.queued_s:
                # Audio that is still on its way was recorded before this piece plays. Without
                # room for it, the queue would run dry in mid-reply when the network catches up.
                frames = round(self._arrivals.lag_s(self._tick()) * canceller.sample_rate)
                silence = bytes(_SAMPLE_BYTES * piece.channels * max(frames, 0))
                canceller.playback(silence, channels=piece.channels)
            canceller.playback(piece.data, piece.rate_hz, channels=piece.channels)
        except EchoError as error:
            self._tell("playback", f"the echo of some playback stays: {error}")

    def _tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            _log.warning(message)
