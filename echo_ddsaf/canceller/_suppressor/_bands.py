"""The suppressor's grid: a step of two hops, and bands that are single bins at first."""

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ, HOP_MS, Layout

# The networks were trained at this step, and every decay and count of this folder is per step.
STEP_MS = 8
STEP_HOPS = 2
assert STEP_HOPS * HOP_MS == STEP_MS
# Single bins of 50 Hz up to 3.2 kHz, 32 bands from there to 8 kHz, and 32 more to 24 kHz.
SINGLE_BINS, SPEECH_BANDS, BANDS = 64, 96, 128


def band_edges(bins: int) -> NDArray[np.uint32]:
    """BANDS + 1 bin numbers. Bands above the Nyquist frequency are empty."""
    middle = np.geomspace(SINGLE_BINS, BINS_TO_8_KHZ, SPEECH_BANDS - SINGLE_BINS + 1)
    top = np.geomspace(BINS_TO_8_KHZ, 3 * BINS_TO_8_KHZ, BANDS - SPEECH_BANDS + 1)
    edges = np.concatenate([np.arange(SINGLE_BINS), middle, top[1:-1], [bins]])
    return np.array(np.minimum(np.round(edges), bins), np.uint32)


def band_groups(layout: Layout) -> int:
    """Of 16 neighbouring bands. Those above 8 kHz count only at a rate that has them."""
    return (BANDS if layout.frame_samples // 2 > BINS_TO_8_KHZ else SPEECH_BANDS) // WIDTH
