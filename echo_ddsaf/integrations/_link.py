"""`DuplexCanceller`s on an event loop: loaded in a thread, and kept in step with the transport."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import DuplexCanceller, Stats
from echo_ddsaf.canceller._duplex._canceller import check_options, warn
from echo_ddsaf.canceller._duplex._summary import Summary

_OPTIONS = ("name", "dump", "dump_max_mb")
_SAMPLE_BYTES = 2
_SLOW_LOAD_S = 5.0
# A network delivers late audio in a burst, and the canceller's clock catches up. A muted or absent
# client never sends it, and the clock must be set again: at once after a gap this long, and
# otherwise when it has lagged by `_LAG_S` for as long.
_GAP_S = 1.0
_LAG_S = 0.1
# Long enough to hold a packet that the network did not delay. Audio that is lost with no stamp
# looks late for as long, which puts a reply's reference behind its echo.
_ARRIVALS_S = 0.5
# Stamps show what is lost, so a lag is then nearly always a delay. aiortc holds its packets for
# 0.3 s after each loss, and such waits can follow each other for seconds.
_STAMPED_PATIENCE_S = 5.0
_LEFT_S = 60.0  # a participant who has sent nothing for this long gives up the canceller's memory

_Loading = asyncio.Future[DuplexCanceller]


class _Piece(NamedTuple):
    data: bytes
    rate_hz: int
    channels: int

    @property
    def seconds(self) -> float:
        return len(self.data) / (_SAMPLE_BYTES * self.channels * self.rate_hz)

    @property
    def unless_mono(self) -> int | None:
        """The channels, in the form that takes the canceller's quick path."""
        return None if self.channels == 1 else self.channels

    def after(self, seconds: float) -> "_Piece":
        start = round(seconds * self.rate_hz) * _SAMPLE_BYTES * self.channels
        return self._replace(data=self.data[start:])


class _Unplayed:
    """What the transport has been given and, by the event loop's clock, has not played yet."""

    def __init__(self) -> None:
        self._pieces: deque[_Piece] = deque()
        self._total_s = self._played_s = 0.0  # of the pieces, and of the first of them
        self.now_s = 0.0  # at the last `advance`
        self.is_paused = False

    @property
    def seconds(self) -> float:
        return self._total_s - self._played_s

    def advance(self, now_s: float) -> None:
        self._played_s += 0 if self.is_paused else now_s - self.now_s
        self.now_s = now_s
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

    def note(self, now_s: float, captured_s: float, memory_s: float) -> None:
        self._captured_s = captured_s
        offset_s, records = now_s - self._captured_s, self._records
        while records and records[-1][1] >= offset_s:
            records.pop()
        records.append((now_s, offset_s))
        while records[0][0] < now_s - memory_s:
            records.popleft()

    def lag_s(self, now_s: float) -> float:
        return now_s - self._captured_s - self._records[0][1] if self._records else 0.0


class _Microphone:
    """One participant's canceller, which follows what the transport has yet to play."""

    def __init__(
        self, loading: _Loading, unplayed: _Unplayed, tell: Callable[[str, str], None]
    ) -> None:
        self._loading, self._unplayed, self._tell = loading, unplayed, tell
        self._began_s = unplayed.now_s
        self.canceller: DuplexCanceller | None = None  # once it has loaded and had audio
        self._arrivals = _Arrivals()
        self.heard_s = self._in_step_s = -math.inf
        self._next_stamp_s: float | None = None
        self._skipped_s = 0.0  # of the stamps

    def capture(self, piece: _Piece, start_s: float | None) -> bytes:
        now_s = self._unplayed.now_s
        was_absent, self.heard_s = now_s - self.heard_s > _GAP_S, now_s
        if was_absent or self.canceller is None:
            self._in_step_s = -math.inf
        if (canceller := self.canceller or self._loaded()) is None:
            return piece.data
        patience_s, memory_s = _GAP_S, _ARRIVALS_S
        if start_s is not None:
            patience_s = memory_s = _STAMPED_PATIENCE_S
            start_s = self._without_long_gaps(start_s, piece.seconds, was_absent)
        clean = canceller.capture(piece.data, channels=piece.unless_mono, start_s=start_s)
        self._arrivals.note(now_s, canceller._now / piece.rate_hz, memory_s)
        if now_s - self._in_step_s > patience_s:
            self._arrivals = _Arrivals()
            self.set_clock()
            self._in_step_s = now_s
        elif canceller.queued_s < self._unplayed.seconds + _LAG_S:
            self._in_step_s = now_s
        return clean

    def set_clock(self) -> None:
        """Replace the canceller's queue with what the transport has yet to play."""
        if self.canceller:
            self.canceller.interrupt()
            for piece in [] if self._unplayed.is_paused else self._unplayed.pieces():
                self.queue(piece)

    def queue(self, piece: _Piece) -> None:
        now_s = self._unplayed.now_s
        if (canceller := self.canceller) is None or now_s - self.heard_s > _GAP_S:
            return
        try:
            if not canceller.queued_s:
                # Audio that is still on its way was recorded before this piece plays. Without
                # room for it, the queue would run dry in mid-reply when the network catches up.
                frames = round(round(self._arrivals.lag_s(now_s), 3) * piece.rate_hz)
                silence = bytes(_SAMPLE_BYTES * piece.channels * max(frames, 0))
                canceller.playback(silence, piece.rate_hz, channels=piece.channels)
            canceller.playback(piece.data, piece.rate_hz, channels=piece.unless_mono)
        except EchoError as error:
            self._tell("playback", f"the echo of some playback stays: {error}")

    def _loaded(self) -> DuplexCanceller | None:
        if not self._loading.done():
            if self._unplayed.now_s - self._began_s > _SLOW_LOAD_S:
                self._tell("load", "the echo canceller is still loading, and removes nothing yet")
        elif error := self._loading.exception():
            self._tell("failure", f"the echo canceller did not load, and removes nothing: {error}")
        else:
            self.canceller = self._loading.result()
        return self.canceller

    def _without_long_gaps(self, start_s: float, seconds: float, was_absent: bool) -> float:
        """`set_clock` makes up for those, and unlike a stamp it cannot be wrong about them."""
        gap_s = 0.0 if self._next_stamp_s is None else start_s - self._next_stamp_s
        if was_absent or abs(gap_s) > _GAP_S:
            self._skipped_s += gap_s
        self._next_stamp_s = start_s + seconds
        return start_s - self._skipped_s


class Link:
    """Takes 16-bit bytes on the event loop's thread, and never waits.

    Each participant has a canceller. A fault is logged once and does not end the call. Until a
    canceller has loaded, its microphone passes through unchanged.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        names = [field.name for field in fields(Settings)]
        if unknown := settings.keys() - {*names, *_OPTIONS}:
            known = ", ".join([*names, *_OPTIONS])
            raise SettingError(f"{min(unknown)} is no setting here; use {known}")
        Settings(**{name: settings[name] for name in names if name in settings})
        check_options(**{name: settings[name] for name in _OPTIONS if name in settings})
        self.settings = settings
        self._spares: dict[tuple[int, int], _Loading] = {}  # by rate and channels
        self._microphones: dict[tuple[str | None, int, int], _Microphone] = {}
        self._left: list[Summary] = []
        self._unplayed = _Unplayed()
        self._told: set[str] = set()

    @property
    def canceller(self) -> DuplexCanceller | None:
        """The earliest participant's that is still heard, or else the one that was heard last."""
        ready = [each for each in self._microphones.values() if each.canceller]
        last_s = max((each.heard_s for each in ready), default=0)
        return next((each.canceller for each in ready if each.heard_s >= last_s - _GAP_S), None)

    @property
    def stats(self) -> Stats | None:
        return canceller.stats if (canceller := self.canceller) else None

    @property
    def summaries(self) -> list[Summary]:
        return self._left + self._summaries_of(list(self._microphones))

    @property
    def unplayed_s(self) -> float:
        self._tick()
        return self._unplayed.seconds

    def load(self, rate_hz: int, channels: int) -> _Loading:
        """Start to load a canceller for a first microphone of this form, unless that has begun."""
        if (rate_hz, channels) not in self._spares:
            self._spares[rate_hz, channels] = self._load(rate_hz, self.settings)
        return self._spares[rate_hz, channels]

    def playback(self, data: bytes, rate_hz: int, channels: int) -> None:
        self._tick()
        self._unplayed.append(piece := _Piece(data, rate_hz, channels))
        if not self._unplayed.is_paused:
            for microphone in self._microphones.values():
                microphone.queue(piece)

    def interrupt(self) -> None:
        self._unplayed.clear()
        self._set_clocks()

    def pause(self, is_paused: bool) -> None:
        self._tick()
        if is_paused != self._unplayed.is_paused:
            self._unplayed.is_paused = is_paused
            self._set_clocks()

    def capture(
        self,
        data: bytes,
        rate_hz: int,
        channels: int,
        participant: str | None = None,
        start_s: float | None = None,
    ) -> bytes:
        self._tick()
        key = participant, rate_hz, channels
        microphone = self._microphones.get(key) or self._join(*key)
        return microphone.capture(_Piece(data, rate_hz, channels), start_s)

    def sync_dumps(self) -> None:
        """For a thread, since it waits."""
        for microphone in list(self._microphones.values()):
            if microphone.canceller and microphone.canceller._dump:
                microphone.canceller._dump.sync()

    def _join(self, participant: str | None, rate_hz: int, channels: int) -> _Microphone:
        if self._microphones:
            name = "/".join(filter(None, [self.settings.get("name"), participant])) or None
            loading = self._load(rate_hz, self.settings | {"name": name})
        else:
            loading = self.load(rate_hz, channels)
        self._spares.clear()
        long_ago_s = self._unplayed.now_s - _LEFT_S
        gone = [key for key, each in self._microphones.items() if each.heard_s < long_ago_s]
        self._left += self._summaries_of(gone)
        for key in gone:
            del self._microphones[key]
        microphone = _Microphone(loading, self._unplayed, self._tell)
        self._microphones[participant, rate_hz, channels] = microphone
        return microphone

    def _summaries_of(self, keys: list[tuple[str | None, int, int]]) -> list[Summary]:
        cancellers = {key: self._microphones[key].canceller for key in keys}
        return [{**aec.summary, "participant": key[0]} for key, aec in cancellers.items() if aec]

    @staticmethod
    def _load(rate_hz: int, settings: dict[str, Any]) -> _Loading:
        make = partial(DuplexCanceller, rate_hz, **settings)
        return asyncio.get_running_loop().run_in_executor(None, make)

    def _tick(self) -> None:
        self._unplayed.advance(asyncio.get_running_loop().time())

    def _set_clocks(self) -> None:
        self._tick()
        for microphone in self._microphones.values():
            microphone.set_clock()

    def _tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            warn(self.settings.get("name"), message)


class Reports:
    """What both adapters' results tell."""

    _link: Link

    @property
    def stats(self) -> Stats | None:
        """The canceller's, or None until it has loaded and had audio."""
        return self._link.stats

    @property
    def summary(self) -> Summary | None:
        """Likewise."""
        return canceller.summary if (canceller := self._link.canceller) else None

    @property
    def summaries(self) -> list[Summary]:
        """A summary for each participant so far, with the key "participant"."""
        return self._link.summaries
