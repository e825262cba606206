"""The echo's lag through a whole recording, picked from the matches of its segments.

A far end that repeats itself matches at several lags. The true one explains the most segments.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from echo_ddsaf.offline._search.matching import CELL_S, REACH_S, match_segments
from echo_ddsaf.offline._search.probing import WANDER_S, distant_leads
from echo_ddsaf.offline._spectra import SEGMENT_S, Narrow
from echo_ddsaf.offline._streams import Block, Progress, part_of, reporting

_FULL_VOTE = 0.75  # of a segment's best score; copies of one sound differ by less
_TIE = 0.99
_RIVAL = 0.3  # a match this far below a segment's best is a side peak
_SAME_LAG_S = 0.1
_LONE_SCORE = 30.0  # among hours of lags, one match alone must be this good to be no accident
_BETTER = 1.2  # a distant lag replaces a near one only if it explains clearly more
_NEAR_SHARE, _PROBE_SHARE = 0.5, 0.75  # of the search's time, when each step has ended


class Track(NamedTuple):
    """For each segment: the lag in seconds, NaN where nothing matches, and the match's score."""

    lags_s: NDArray[np.float64]
    scores: NDArray[np.float64]


def find_lags(mic: Narrow, far: Narrow, progress: Progress) -> NDArray[np.float64]:
    """The lag in seconds in each `SEGMENT_S` of the microphone; NaN where nothing matches."""
    track = track_near(mic, far, range(mic.segments), 0, part_of(progress, 0, _NEAR_SHARE))
    if max(mic.segments, far.segments) * SEGMENT_S > REACH_S and not _is_complete(track.lags_s):
        leads = distant_leads(mic, far, part_of(progress, _NEAR_SHARE, _PROBE_SHARE))
        for number, (lag_s, segments) in enumerate(leads):
            shares = np.interp([number, number + 1], [0, len(leads)], [_PROBE_SHARE, 1])
            if not np.any(np.abs(track.lags_s[segments] - lag_s) < WANDER_S):
                centre = round(lag_s / SEGMENT_S)
                other = track_near(mic, far, segments, centre, part_of(progress, *shares))
                _take_if_better(track, other, segments.start)
    return track.lags_s


def track_near(mic: Narrow, far: Narrow, segments: range, centre: int, progress: Progress) -> Track:
    """The track of these segments, within `REACH_S` of a lag of `centre` segments."""
    matches = reporting(match_segments(mic, far, segments, centre), len(segments), progress)
    lags_s, scores = np.zeros((2, len(segments), round(2 * REACH_S / CELL_S)), np.float32)
    for row, match in enumerate(matches):
        lags_s[row], scores[row] = match
    track = np.full(len(scores), np.nan)
    if scores.any():
        segment, cell = _anchor(lags_s, scores)
        for way in (slice(segment, None), slice(segment, None, -1)):
            track[way] = _follow(lags_s[way], scores[way], float(lags_s[segment, cell]))
    on_track = np.abs(lags_s - track[:, None]) < _SAME_LAG_S
    return Track(track, np.where(on_track, scores, 0).max(axis=1, initial=0).astype(np.float64))


def _is_complete(lags_s: NDArray[np.float64]) -> bool:
    """Whether one steady lag holds from end to end, so that no other need be looked for."""
    found = np.flatnonzero(np.isfinite(lags_s))
    return bool(
        2 * len(found) >= len(lags_s) > 0
        and max(found[0], len(lags_s) - found[-1]) * SEGMENT_S < REACH_S
        and np.all(np.abs(np.diff(lags_s[found])) < WANDER_S)
    )


def _take_if_better(track: Track, other: Track, start: int) -> None:
    found = np.flatnonzero(other.scores)
    if len(found) > 1 or other.scores.sum() > _LONE_SCORE:
        span = np.arange(found[0], found[-1] + 1)
        if other.scores.sum() > _BETTER * track.scores[start + span].sum():
            track.lags_s[start + span] = other.lags_s[span]
            track.scores[start + span] = other.scores[span]


def _anchor(lags_s: Block, scores: Block) -> tuple[int, int]:
    """The segment and cell of the surest match on the lag that explains the most."""
    reach = round(WANDER_S / CELL_S)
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
        distance = np.abs(lags - lag_s) / WANDER_S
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
