"""The search from start to end: where the two match, and which of the matches are echo."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf.offline._search.direction import Directions, directions
from echo_ddsaf.offline._search.paths import Path, find_paths, joined
from echo_ddsaf.offline._search.track import find_lags
from echo_ddsaf.offline._spectra import Narrow
from echo_ddsaf.offline._streams import Progress, part_of

_LAGS_SHARE = 0.6  # of the search's time
_LEAST_ARRIVALS = 3  # fewer may be chance, or two talkers at once
_ONE_TALKER_DB = 3.0  # a talker who moves changes a path's gain by about this


@dataclass(frozen=True)
class Finding:
    lags_s: NDArray[np.float64]  # the echo's, in each segment of the microphone; NaN for none
    paths: Directions

    @property
    def has_echo(self) -> bool:
        return bool(np.isfinite(self.lags_s).any())


def search(mic: Narrow, far: Narrow, progress: Progress) -> Finding:
    lags_s = find_lags(mic, far, part_of(progress, 0, _LAGS_SHARE))
    if np.isnan(lags_s).all():
        return Finding(lags_s, Directions())
    return _sorted_out(mic, far, lags_s, None, part_of(progress, _LAGS_SHARE, 1))


def search_at(mic: Narrow, far: Narrow, offset_s: float, progress: Progress) -> Finding:
    """With the offset given, only the microphone's own voice is looked for."""
    return _sorted_out(mic, far, np.full(mic.segments, offset_s), offset_s, progress)


def _sorted_out(
    mic: Narrow,
    far: Narrow,
    lags_s: NDArray[np.float64],
    offset_s: float | None,
    progress: Progress,
) -> Finding:
    paths = directions(mic, far, find_paths(mic, far, lags_s, progress), offset_s)
    if paths.own_voice is not None:  # the spectrograms followed whoever was talking
        lags_s = paths.echo.by_segment(len(lags_s)) if paths.echo else lags_s * np.nan
    return Finding(lags_s, paths)


def crossing_paths(
    one: Narrow, other: Narrow, progress: Progress
) -> tuple[Path | None, Path | None]:
    """The way of the other track's talker into this one, and of this one's into the other.

    A talker is loudest in their own track, so those two paths have the least and the greatest
    gain, and any third talker's lies between.
    """
    lags_s = find_lags(one, other, part_of(progress, 0, _LAGS_SHARE))
    if np.isnan(lags_s).all():
        return None, None
    paths = find_paths(one, other, lags_s, part_of(progress, _LAGS_SHARE, 1))
    lasting = [path for path in paths if len(path.arrivals) >= _LEAST_ARRIVALS]
    gains_db = np.array([path.louder_than_db(lasting[0]) for path in lasting])
    if len(lasting) > 1 and np.ptp(gains_db) > 2 * _ONE_TALKER_DB:
        inward, outward = (
            joined([lasting[k] for k in np.flatnonzero(np.abs(gains_db - end) < _ONE_TALKER_DB)])
            for end in (gains_db.min(), gains_db.max())
        )
        return inward, outward.reversed()
    echo, own_voice, _ = directions(one, other, paths, None)
    return echo, own_voice and own_voice.reversed()
