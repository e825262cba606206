"""The suppressor's bands: single bins up to 1.2 kHz, then ever wider."""

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ

# The network sees the bands up to 8 kHz. One more group of lanes covers everything above.
SPEECH_GROUPS = 4
GROUPS = SPEECH_GROUPS + 1
SPEECH_BANDS = SPEECH_GROUPS * WIDTH
BANDS = GROUPS * WIDTH

_SINGLE_BINS = 24  # these resolve a voice's harmonics from the echo's
_BINS_TO_24_KHZ = 3 * BINS_TO_8_KHZ


def band_edges(bins: int) -> NDArray[np.uint32]:
    """BANDS + 1 bin numbers. Bands above the Nyquist frequency are empty."""
    middle = np.geomspace(_SINGLE_BINS, BINS_TO_8_KHZ, SPEECH_BANDS - _SINGLE_BINS + 1)
    top = np.geomspace(BINS_TO_8_KHZ, _BINS_TO_24_KHZ, WIDTH + 1)
    edges = np.concatenate([np.arange(_SINGLE_BINS), middle, top[1:-1], [bins]])
    return np.array(np.minimum(np.round(edges), bins), np.uint32)
