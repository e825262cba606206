"""The search from start to end: where the two match, and which of the matches are echo."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf.offline._search.direction import Directions, directions
from echo_ddsaf.offline._search.paths import find_paths
from echo_ddsaf.offline._search.track import find_lags
from echo_ddsaf.offline._spectra import SEGMENT_S, Narrow
from echo_ddsaf.offline._streams import Progress, part_of

_LAGS_SHARE = 0.6  # of the search's time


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
        lags_s = np.full(len(lags_s), np.nan)
        if paths.echo is not None:
            lags_s[(paths.echo.times_s // SEGMENT_S).astype(np.intp).clip(0, len(lags_s) - 1)] = (
                paths.echo.lags_s
            )
    return Finding(lags_s, paths)
