"""The echo's lag through a whole recording, picked from the matches of its segments.

A far end that repeats itself matches at several lags. The true one explains the most segments.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from echo_ddsaf.offline._search.matching import CELL_S, match_segments
from echo_ddsaf.offline._streams import Block, Signal

_WANDER_S = 1.2  # either way: an hour of drift, or a jump, within which an echo stays one echo
_FULL_VOTE = 0.75  # of a segment's best score; copies of one sound differ by less
_TIE = 0.99
_RIVAL = 0.3  # a match this far below a segment's best is a side peak
_SAME_LAG_S = 0.1


def find_lags(mic: Signal, far: Signal) -> NDArray[np.float64]:
    """The lag in seconds in each `SEGMENT_S` of the microphone; NaN where no echo shows."""
    lags_s, scores = (np.array(part) for part in zip(*match_segments(mic, far), strict=True))
    track = np.full(len(scores), np.nan)
    if scores.any():
        segment, cell = _anchor(lags_s, scores)
        for way in (slice(segment, None), slice(segment, None, -1)):
            track[way] = _follow(lags_s[way], scores[way], float(lags_s[segment, cell]))
    return track


def _anchor(lags_s: Block, scores: Block) -> tuple[int, int]:
    """The segment and cell of the surest match on the lag that explains the most."""
    reach = round(_WANDER_S / CELL_S)
    votes = np.minimum(scores, _FULL_VOTE * scores.max(axis=1, keepdims=True))
    total = ndimage.maximum_filter1d(votes, 2 * reach + 1, axis=1).sum(axis=0)
    tied = np.flatnonzero(total >= _TIE * total.max())
    centre = tied[np.abs(lags_s[0, tied]).argmin()]  # among equals, files that start together
    nearby = np.where(np.abs(np.arange(len(total)) - centre) <= reach, scores, 0)
    segment, cell = np.unravel_index(nearby.argmax(), nearby.shape)
    return int(segment), int(cell)


def _follow(lags_s: Block, scores: Block, lag_s: float) -> NDArray[np.float64]:
    """From a known lag, the nearest good match of each segment in turn."""
    track = np.full(len(scores), np.nan)
    stray_s = np.nan
    for segment in np.flatnonzero(scores.any(axis=1)):
        lags, score = lags_s[segment], scores[segment]
        distance = np.abs(lags - lag_s) / _WANDER_S
        weight = np.where((distance <= 1) & (score >= _RIVAL * score.max()), score, 0)
        if weight.any():
            lag_s = track[segment] = lags[(weight / (1 + 2 * distance)).argmax()]
            stray_s = np.nan
        elif abs(lags[score.argmax()] - stray_s) < _SAME_LAG_S:
            # Twice in one other place: a recorder was paused, or lost some audio.
            lag_s = track[segment - 1 : segment + 1] = lags[score.argmax()]
        else:
            stray_s = lags[score.argmax()]
    return track
