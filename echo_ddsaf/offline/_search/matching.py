"""Where each segment of the microphone matches the far end, within half a minute of a given lag.

Spectrograms are compared, not waveforms: their fine pattern survives drift, a moving device and a
distorting loudspeaker, and a loud near-end voice hides only the places that it fills.
"""

from collections import deque
from collections.abc import Iterator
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
    Narrow,
    Spectra,
    floored,
    short_time,
)
from echo_ddsaf.offline._streams import Block

REACH_S = 32  # 30 s between the files' starts, and the echo's own delay on top

_WINDOW = np.hanning(512).astype(np.float32)  # 64 ms resolves the harmonics of a low voice
_HOP = 128
STEPS = SEGMENT_FRAMES // _HOP
STEP_S = _HOP / SEARCH_RATE_HZ
_LOWEST_BIN = LOWEST_HZ * len(_WINDOW) // SEARCH_RATE_HZ
_BINS = len(_WINDOW) // 2 + 1 - _LOWEST_BIN
_ONE_SEGMENT_LATER = np.resize(np.array([1, -1], np.float32), STEPS + 1)
_CELL_STEPS = 25  # one match is kept for each CELL_S of lags
CELL_S = _CELL_STEPS * STEP_S
_QUIET_SHARE = 0.03  # 30 dB below a frequency's mean
# Whatever is wider than this is shared by any two voices, and is taken out.
_SMOOTH_STEPS = 15
_SMOOTH_BINS = 7
_VARIANCE_FLOOR = 100.0  # so that two lone clicks in silence are no match
_MEMORY = 0.85  # a faint echo adds up over about half a minute

_LAGS_S = REACH_S - np.arange(2 * REACH_S * SEARCH_RATE_HZ // _HOP) * STEP_S
# Real echoes score 10 to 200 in a segment. An hour of unrelated speech stayed under 14, and under
# 10.5 at the few lags of files that start together, where less proof will therefore do.
_SURE_SCORE, _SURE_SCORE_TOGETHER = 18.0, 13.0
_LASTING_SCORE, _LASTING_SCORE_TOGETHER = 14.0, 11.0  # for the sum over the last segments
_PRESENT_SCORE = 3.0  # what a segment must add to such a sum


class Matches(NamedTuple):
    """The best match in each cell of lags, for one segment."""

    lag_s: NDArray[np.float32]  # how much later the sound stands in the microphone's file
    score: NDArray[np.float32]  # in standard deviations of chance; 0 where nothing matches


class Pattern(NamedTuple):
    """Which places of a segment's spectrogram stand above or below their surroundings."""

    spectrum: Spectra  # transformed along time, with room for one more segment
    power: Block  # the mean over frequency, for each step


_SILENCE = Pattern(np.zeros((STEPS + 1, _BINS), np.complex64), np.zeros(STEPS, np.float32))


def match_segments(mic: Narrow, far: Narrow, segments: range, centre: int) -> Iterator[Matches]:
    """The matches of these segments of the microphone, around a lag of `centre` segments."""
    side = REACH_S // SEGMENT_S
    lags_s = _LAGS_S + centre * SEGMENT_S
    together = (lags_s >= 0) & (1000 * lags_s <= DEFAULT_MAX_DELAY_MS)
    sure_score = np.where(together, _SURE_SCORE_TOGETHER, _SURE_SCORE)
    lasting_score = np.where(together, _LASTING_SCORE_TOGETHER, _LASTING_SCORE)
    first = segments.start - centre
    played = deque((pattern_of(far, first + k) for k in range(-side, side)), 2 * side + 1)
    history, history_variance = np.zeros(len(lags_s), np.float32), 1.0
    for segment in segments:
        played.append(pattern_of(far, segment - centre + side))
        heard = pattern_of(mic, segment)
        products = np.array([np.vecdot(heard.spectrum, other.spectrum) for other in played])
        overlap = np.correlate(np.concatenate([other.power for other in played]), heard.power)
        score = scores_from(products[:-1], products[1:], overlap[:-1].reshape(-1, STEPS)).ravel()
        history = _MEMORY * history + score
        history_variance = _MEMORY**2 * history_variance + 1
        lasting = (score > _PRESENT_SCORE) & (history > lasting_score * np.sqrt(history_variance))
        yield _best_of_cells(lags_s, np.where(lasting | (score > sure_score), score, 0))


def scores_from(products: Spectra, next_products: Spectra, overlap: Block) -> Block:
    """A pattern's score at each step of another segment, by overlap-save along time.

    The products are of its spectrum with that segment's and the next one's, summed over
    frequency. `overlap` is the correlation of their powers, which gives the variance of chance.
    """
    correlation = fft.irfft(products + _ONE_SEGMENT_LATER * next_products)[..., :STEPS]
    return np.asarray(correlation / np.sqrt(_BINS * overlap + _VARIANCE_FLOOR))


def pattern_of(signal: Narrow, segment: int) -> Pattern:
    overlap = len(_WINDOW) - _HOP
    samples = signal.read(segment * SEGMENT_FRAMES - overlap, SEGMENT_FRAMES + overlap)
    if not samples.any():
        return _SILENCE
    spectra = short_time(samples, _WINDOW, _HOP)[:, _LOWEST_BIN:]
    level = np.log(floored(np.abs(spectra), _QUIET_SHARE))
    level -= ndimage.uniform_filter1d(level, _SMOOTH_STEPS, axis=0)
    level -= ndimage.uniform_filter1d(level, _SMOOTH_BINS, axis=1)
    pattern = np.tanh(2 * level)
    return Pattern(fft.rfft(pattern, 2 * STEPS, axis=0), np.mean(pattern**2, axis=1))


def _best_of_cells(lags_s: NDArray[np.float64], score: Block) -> Matches:
    best = score.reshape(-1, _CELL_STEPS).argmax(axis=1) + np.arange(0, len(score), _CELL_STEPS)
    return Matches(lags_s[best].astype(np.float32), score[best].astype(np.float32))
