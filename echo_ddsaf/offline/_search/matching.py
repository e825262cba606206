"""Where each segment of the microphone matches the far end, over the whole search range.

Spectrograms are compared, not waveforms: their fine pattern survives drift, a moving device and a
distorting loudspeaker, and a loud near-end voice hides only the places that it fills.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.offline._spectra import (
    LOWEST_HZ,
    SEARCH_RATE_HZ,
    SEGMENT_FRAMES,
    SEGMENT_S,
    floored,
    narrow_mono,
    short_time,
)
from echo_ddsaf.offline._streams import Block, Signal, delayed, recut

REACH_S = 32  # 30 s between the files' starts, and the echo's own delay on top

_WINDOW = np.hanning(512).astype(np.float32)  # 64 ms resolves the harmonics of a low voice
_HOP = 128
_STEPS = SEGMENT_FRAMES // _HOP
_CELL_STEPS = 25  # one match is kept for each CELL_S of lags
CELL_S = _CELL_STEPS * _HOP / SEARCH_RATE_HZ
_QUIET_SHARE = 0.03  # 30 dB below a frequency's mean
# Whatever is wider than this is shared by any two voices, and is taken out.
_SMOOTH_STEPS = 15
_SMOOTH_BINS = 7
_VARIANCE_FLOOR = 100.0  # so that two lone clicks in silence are no match
_MEMORY = 0.85  # a faint echo adds up over about half a minute

_LAGS_S = REACH_S - np.arange(2 * REACH_S * SEARCH_RATE_HZ // _HOP) * _HOP / SEARCH_RATE_HZ
# Real echoes score 10 to 200 in a segment. An hour of unrelated speech stayed under 14, and under
# 10.5 at the few lags of files that start together, where less proof will therefore do.
_TOGETHER = (_LAGS_S >= 0) & (1000 * _LAGS_S <= DEFAULT_MAX_DELAY_MS)
_SURE_SCORE = np.where(_TOGETHER, 13.0, 18.0)
_LASTING_SCORE = np.where(_TOGETHER, 11.0, 14.0)  # for the sum over the last segments
_PRESENT_SCORE = 3.0  # what a segment must add to such a sum


class Matches(NamedTuple):
    """The best match in each cell of lags, for one segment."""

    lag_s: NDArray[np.float32]  # how much later the sound stands in the microphone's file
    score: NDArray[np.float32]  # in standard deviations of chance; 0 where nothing matches


def match_segments(mic: Signal, far: Signal) -> Iterator[Matches]:
    """The matches of each `SEGMENT_S` of the microphone, in order."""
    side = REACH_S // SEGMENT_S
    far_patterns = _patterns(delayed(narrow_mono(far), side * SEGMENT_FRAMES, 1))
    far_spectra: deque[NDArray[np.complex64]] = deque(maxlen=2 * side + 1)
    far_power: deque[Block] = deque(maxlen=2 * side + 1)
    one_segment_later = np.resize(np.array([1, -1], np.float32), _STEPS + 1)
    history, history_variance = np.zeros(len(_LAGS_S), np.float32), 1.0
    for pattern in _patterns(narrow_mono(mic)):
        for far_pattern in islice(far_patterns, 1 if far_spectra else 2 * side + 1):
            far_spectra.append(fft.rfft(far_pattern, 2 * _STEPS, axis=0))
            far_power.append(np.mean(far_pattern**2, axis=1))
        # Overlap-save along time, summed over frequency. One entry for each of _LAGS_S.
        spectrum = fft.rfft(pattern, 2 * _STEPS, axis=0)
        products = np.array([np.vecdot(spectrum, other) for other in far_spectra])
        correlation = fft.irfft(products[:-1] + one_segment_later * products[1:])[:, :_STEPS]
        variance = np.correlate(np.concatenate(far_power), np.sum(pattern**2, axis=1))[:-1]
        score = correlation.ravel() / np.sqrt(variance + _VARIANCE_FLOOR)
        history = _MEMORY * history + score
        history_variance = _MEMORY**2 * history_variance + 1
        yield _best_of_cells(score, history / np.sqrt(history_variance))


def _patterns(blocks: Iterable[Block]) -> Iterator[Block]:
    """For each segment, which places of its spectrogram stand above or below their surroundings."""
    overlap = len(_WINDOW) - _HOP
    samples = np.zeros(overlap + SEGMENT_FRAMES, np.float32)
    for segment in recut(blocks, SEGMENT_FRAMES):
        samples[:overlap] = samples[-overlap:]
        samples[overlap:] = 0
        samples[overlap : overlap + len(segment)] = segment[:, 0]
        spectra = short_time(samples, _WINDOW, _HOP)
        spectra = spectra[:, LOWEST_HZ * len(_WINDOW) // SEARCH_RATE_HZ :]
        level = np.log(floored(np.abs(spectra), _QUIET_SHARE))
        level -= ndimage.uniform_filter1d(level, _SMOOTH_STEPS, axis=0)
        level -= ndimage.uniform_filter1d(level, _SMOOTH_BINS, axis=1)
        yield np.tanh(2 * level)


def _best_of_cells(score: Block, lasting_score: Block) -> Matches:
    lasting = (score > _PRESENT_SCORE) & (lasting_score > _LASTING_SCORE)
    matched = lasting | (score > _SURE_SCORE)
    score = np.where(matched, score, 0).astype(np.float32)
    best = score.reshape(-1, _CELL_STEPS).argmax(axis=1) + np.arange(0, len(score), _CELL_STEPS)
    return Matches(_LAGS_S[best].astype(np.float32), score[best])
