"""The queue of playback, laid out on the count of captured frames."""

import copy
import threading
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import EchoError
from echo_ddsaf.canceller._duplex._resampler import Resampler, Samples, reference_lag_frames

MAX_QUEUED_S = 600  # some 1,500 spoken words; 29 MB as 24 kHz bytes
# After a shorter gap a piece is probably the same reply, which the client plays without a break.
_SAME_REPLY_S = 0.1
_INT16_STEP = np.float32(1 / 32768)


class _Run:
    """Pieces of one form that follow each other with no gap, and so share a resampler's memory."""

    def __init__(
        self, resampler: Resampler, channels: int, start: int, tick: int, lag_frames: int
    ) -> None:
        self.resampler, self.channels = resampler, channels
        self.start, self._tick = start, tick  # the first input lies this many ticks after `start`
        self._first_output = start + lag_frames - resampler.late_frames
        self._frames = 0
        self.pieces: deque[NDArray[Any]] = deque()
        self._held_from = self._newest_input(0) - resampler.taps  # an input frame: `_held[0]`
        self._held = np.zeros((-self._held_from, channels), np.float32)

    @property
    def end_ticks(self) -> int:
        return self._tick + self._frames * self.resampler.up

    @property
    def end(self) -> int:
        """The first frame of the timeline that needs more input than there is."""
        return self.start - self.end_ticks // -self.resampler.down

    @property
    def silent_from(self) -> int:
        return self._first_output + self.end - self.start + 2 * self.resampler.late_frames

    def append(self, piece: NDArray[Any]) -> None:
        self.pieces.append(piece)
        self._frames += len(piece)

    def cut(self, now: int) -> None:
        """Drop the input that lies after frame `now - 1` of the timeline."""
        self._frames = min(self._frames, max(self._newest_input(now - 1 - self.start) + 1, 0))
        self._hold_until(self._frames)
        self.pieces.clear()

    def add_to(self, block: Samples, now: int) -> None:
        """Add this run's part of the block that begins at frame `now`."""
        r = self.resampler
        first, end = max(now, self._first_output), min(now + len(block), self.silent_from)
        if first >= end:
            return
        newest = self._newest_input(first - self._first_output)
        stop = self._newest_input(end - 1 - self._first_output) + 1
        self._hold_until(min(stop, self._frames))
        oldest = newest + 1 - r.taps
        known = self._held[oldest - self._held_from :]
        samples = np.zeros((stop - oldest, self.channels), np.float32)
        samples[: len(known)] = known[: len(samples)]
        self._held, self._held_from = known, oldest
        tick = (first - self._first_output) * r.down - self._tick - newest * r.up
        output = r.apply(samples, tick, end - first)
        is_folded = self.channels > block.shape[1]
        block[first - now : end - now] += output.mean(1, keepdims=True) if is_folded else output

    def _newest_input(self, output_frame: int) -> int:
        return (output_frame * self.resampler.down - self._tick) // self.resampler.up

    def _hold_until(self, stop: int) -> None:
        parts, missing = [self._held], stop - self._held_from - len(self._held)
        while missing > 0:
            piece = self.pieces.popleft()
            if len(piece) > missing:
                self.pieces.appendleft(piece[missing:])
            parts.append(piece[:missing] * _INT16_STEP if piece.itemsize == 2 else piece[:missing])
            missing -= len(piece)
        self._held = np.concatenate(parts)


class Timeline:
    """Any thread may call any method. Resampling waits for `take`, so that `add` is quick."""

    def __init__(self, rate_hz: int) -> None:
        self._rate_hz = rate_hz
        self._lock = threading.Lock()
        self._now = 0
        self._runs: deque[_Run] = deque()
        self._last: _Run | None = None  # which the next piece may continue
        self._speakers = 0  # until the first playback
        self.lag_frames = reference_lag_frames(rate_hz)  # of all that `take` gives

    @property
    def has_played(self) -> bool:
        return bool(self._speakers)

    @property
    def queued_s(self) -> float:
        with self._lock:
            return self._queued_frames() / self._rate_hz

    def add(self, piece: NDArray[Any], resampler: Resampler) -> None:
        """Queue int16 or float32 `(frames, channels)`, which nobody may change afterwards."""
        channels = piece.shape[1]
        piece_s = len(piece) * resampler.up / resampler.down / self._rate_hz
        with self._lock:
            start = self._now + self._queued_frames()
            if (queued_s := (start - self._now) / self._rate_hz + piece_s) > MAX_QUEUED_S:
                raise EchoError(
                    f"{queued_s:.0f} s of playback would be queued, and the limit is "
                    f"{MAX_QUEUED_S} s; keep calling capture(), or give the audio as it is played"
                )
            run, tick = self._last, 0
            if run is None or (run.resampler[:2], run.channels) != (resampler[:2], channels):
                run = None
            elif run.end < start:
                # A late piece keeps its fraction of a frame, so the echo moves by whole frames.
                if start - run.end < _SAME_REPLY_S * self._rate_hz:
                    tick = run.end_ticks % resampler.down
                run = None
            if run is None:
                self._speakers = self._speakers or channels
                run = self._last = _Run(resampler, channels, start, tick, self.lag_frames)
                self._runs.append(run)
            run.append(piece)

    def interrupt(self) -> float:
        with self._lock:
            dropped_s = self._queued_frames() / self._rate_hz
            self._runs = deque(run for run in self._runs if run.start < self._now)
            for run in self._runs:
                run.cut(self._now)
            self._last = None
        return dropped_s

    def take(self, frames: int) -> Samples:
        """The next `(frames, loudspeakers)`, with exact zeros where nothing plays."""
        with self._lock:
            block = np.zeros((frames, self._speakers or 1), np.float32)
            while self._runs and self._runs[0].silent_from < self._now:
                self._runs.popleft()
            for run in self._runs:
                if run.start >= self._now + frames:
                    break
                run.add_to(block, self._now)
            self._now += frames
        return block

    def _queued_frames(self) -> int:
        return max(self._last.end - self._now, 0) if self._last else 0

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return copy.deepcopy({k: v for k, v in vars(self).items() if k != "_lock"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())
