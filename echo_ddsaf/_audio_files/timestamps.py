"""Putting decoded audio where its timestamps say, so that the tracks of a file stay in step."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Timestamps are rounded to a millisecond, and a browser's jitter by far more. So only an error
# that all of the next few pieces share is a gap. One lost packet is 20 ms.
_TOLERANCE_S = 0.012
_ROUNDING_S = 0.001
_LOOK_AHEAD, _LOOK_AHEAD_S = 12, 0.25
_MAX_OVERLAP_S = 0.5  # further back, the timestamps have started again and no audio is doubled
_MAX_GAP_S = 3600.0  # further on, likewise
_SILENCE_FRAMES = 1 << 14


class Piece(NamedTuple):
    samples: NDArray[Any]  # (frames, channels)
    rate: int
    time_s: float | None = None  # from the file's start

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.rate


def placed(pieces: Iterable[Piece], note_gap: Callable[[float], None]) -> Iterator[Piece]:
    """The pieces from time zero on, with silence in their gaps and without their overlaps."""
    pieces = iter(pieces)
    ahead = deque(islice(pieces, _LOOK_AHEAD))
    now_s, is_first = 0.0, True
    while ahead:
        gap_s = (ahead[0].time_s or 0) if is_first else _shared_error_s(ahead, now_s)
        piece = ahead.popleft()
        ahead.extend(islice(pieces, 1))
        if _ROUNDING_S < gap_s < _MAX_GAP_S:
            yield from silence(piece, gap_s)
            note_gap(0 if is_first else gap_s)
        elif -_MAX_OVERLAP_S < gap_s < -_ROUNDING_S:
            piece = piece._replace(samples=piece.samples[round(-gap_s * piece.rate) :])
            gap_s = 0
        now_s += (gap_s if abs(gap_s) > _ROUNDING_S else 0) + piece.duration_s
        if len(piece.samples):
            is_first = False
            yield piece


def silence(like: Piece, duration_s: float) -> Iterator[Piece]:
    zeros = np.zeros((_SILENCE_FRAMES, like.samples.shape[1]), like.samples.dtype)
    if zeros.dtype.kind == "u":
        zeros += 128
    for remaining in range(round(duration_s * like.rate), 0, -_SILENCE_FRAMES):
        yield Piece(zeros[:remaining], like.rate)


def _shared_error_s(ahead: Iterable[Piece], now_s: float) -> float:
    """By how much all of these pieces are late, or early if negative; 0 if they disagree."""
    errors_s: list[float] = []
    end_s = now_s + _LOOK_AHEAD_S
    for piece in ahead:
        error_s = 0 if piece.time_s is None else piece.time_s - now_s
        if abs(error_s) < _TOLERANCE_S or (errors_s and error_s * errors_s[0] < 0):
            return 0
        errors_s.append(error_s)
        if (now_s := now_s + piece.duration_s) > end_s:
            break
    return min(errors_s, key=abs)
