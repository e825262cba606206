"""Two mistakes in the inputs that a comparison can name: one recording twice, and a wrong rate."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice

import numpy as np

from echo_ddsaf.offline._search.matching import REACH_S
from echo_ddsaf.offline._search.track import track_near
from echo_ddsaf.offline._spectra import SEARCH_RATE_HZ, SEGMENT_FRAMES, SEGMENT_S, Narrow
from echo_ddsaf.offline._streams import Block, Progress, Signal, reporting

_SAME_SHARE = 0.02  # of the energy may differ: a lossy codec's noise, but no room and no voice
_NEGLIGIBLE_SHARE = 1e-4  # of the energy so far: a codec replaces a pause's noise with its own
_LEAST_SAME_FRAMES = SEARCH_RATE_HZ // 2

# A true rate over the stated one: 44.1 against 48 kHz, then the rates of calls and speech models.
_RATIOS = (147 / 160, 1 / 2, 1 / 3, 2 / 3, 160 / 441, 320 / 441, 147 / 320, 80 / 147, 1 / 6)
_TRIAL_SEGMENTS = 8
_TRIAL_SCORE = 30.0  # over those segments; each ratio gives chance another try


def copy_gain_db(mic: Narrow, far: Narrow) -> float | None:
    """The microphone's gain over the far end if it is that sound throughout, at no delay."""
    if min(mic.frames, far.frames) < max(_LEAST_SAME_FRAMES, mic.frames - SEARCH_RATE_HZ):
        return None
    total = np.zeros((2, 2))
    for start in range(0, min(mic.frames, far.frames), SEGMENT_FRAMES):
        frames = min(SEGMENT_FRAMES, mic.frames - start, far.frames - start)
        both = np.array([mic.read(start, frames), far.read(start, frames)], np.float64)
        products = both @ both.T
        total += products
        counts = np.any(products.diagonal() > _NEGLIGIBLE_SHARE * total.diagonal())
        if counts and not _is_one_sound(products) and start:
            return None
    return float(10 * np.log10(total[0, 0] / total[1, 1])) if _is_one_sound(total) else None


def _is_one_sound(products: Block) -> bool:
    return bool(products[0, 1] ** 2 > (1 - _SAME_SHARE) * products[0, 0] * products[1, 1])


def fitting_rate(mic: Narrow, far: Narrow, far_rate: int, progress: Progress) -> int | None:
    """Another rate at which the far end's first sounds match the microphone, if there is one."""
    sounding = (
        k for k in range(far.segments) if far.read(k * SEGMENT_FRAMES, SEGMENT_FRAMES).any()
    )
    if (first := next(sounding, None)) is None:
        return None

    def blocks() -> Iterator[Block]:
        for start in range(first * SEGMENT_FRAMES, far.frames, SEGMENT_FRAMES):
            yield far.read(start, SEGMENT_FRAMES)[:, None]

    ratios = [each for ratio in _RATIOS for each in (ratio, 1 / ratio)]
    for ratio in reporting(ratios, len(ratios), progress):
        start = round(first / ratio)
        segments = range(start, min(start + _TRIAL_SEGMENTS, mic.segments))
        needed = int((_TRIAL_SEGMENTS + REACH_S / SEGMENT_S) * ratio) + 1
        rate = round(SEARCH_RATE_HZ * ratio)
        with closing(Narrow(Signal("", rate, 1, lambda n=needed: islice(blocks(), n)))) as trial:  # type: ignore[misc]
            if track_near(mic, trial, segments, start, lambda _: None).scores.sum() > _TRIAL_SCORE:
                return round(far_rate * ratio)
    return None
