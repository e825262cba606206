"""Which of two matching signals is the echo.

The lag cannot tell, since either file may start late. The room can, in two ways. Its reflections
follow the direct sound, and it only adds (ringing, noise, a voice) to what was played. A loud late
reflection defeats the first sign and a noise gate the second, so both have to speak.
"""

from itertools import compress, islice

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from echo_ddsaf.offline._spectra import (
    LOWEST_HZ,
    SEARCH_RATE_HZ,
    SEGMENT_FRAMES,
    floored,
    narrow_mono,
    short_time,
)
from echo_ddsaf.offline._streams import Block, Signal, delayed, recut

_SEGMENTS = 8  # half a minute of echo settles it
_HOP = 128
_WINDOW = np.sin(np.pi * (np.arange(2 * _HOP) + 0.5) / (2 * _HOP))
_LOWEST_BIN = LOWEST_HZ * len(_WINDOW) // SEARCH_RATE_HZ
_QUIET_SHARE = 0.1
_PEAK_REACH = round(0.04 * SEARCH_RATE_HZ)  # how far off the lag of a segment can be
_TAIL = np.arange(round(0.002 * SEARCH_RATE_HZ), round(0.05 * SEARCH_RATE_HZ))
_LOUDEST_SHARE = 0.1  # of the moments: these hold the echo in both signals, and give its gain
_MAX_TAIL_RATIO = 0.95  # real rooms give at most 0.85, and a bare delay 1
_MIN_EXCESS_DB = -1.0


def look_swapped(mic: Signal, far: Signal, lags_s: NDArray[np.float64]) -> bool:
    """Whether `far` seems to be the echo of `mic`, judged around the first of `lags_s`."""
    lag_s = lags_s[np.isfinite(lags_s)][0]
    aligned = delayed(narrow_mono(far), round(lag_s * SEARCH_RATE_HZ), 1)
    usable = np.abs(lags_s - lag_s) * SEARCH_RATE_HZ < _PEAK_REACH / 2
    pairs = zip(
        recut(narrow_mono(mic), SEGMENT_FRAMES), recut(aligned, SEGMENT_FRAMES), strict=False
    )
    tails, excess_db = np.zeros(2), []
    for heard, played in islice(compress(pairs, usable), min(_SEGMENTS, usable.sum())):
        if len(heard) >= 2 * len(_WINDOW):
            spectra = [short_time(part[: len(heard), 0], _WINDOW, _HOP) for part in (heard, played)]
            tails += _tails(*spectra)
            excess_db.append(_excess_db(*spectra))
    before, after = tails
    return bool(before > _MAX_TAIL_RATIO * after and np.median(excess_db) < _MIN_EXCESS_DB)


def _tails(heard: NDArray[np.complex64], played: NDArray[np.complex64]) -> tuple[float, float]:
    """The correlation's energy just before its peak, and just after it."""
    power = fft.irfft(_whitened(heard) * _whitened(played).conj()) ** 2
    nearby = np.arange(-_PEAK_REACH, _PEAK_REACH)
    peak = nearby[power[nearby].argmax()]
    return float(power[peak - _TAIL].sum()), float(power[peak + _TAIL].sum())


def _whitened(spectra: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """The transform of a segment whose every moment and frequency is made about equally loud."""
    flat = spectra / floored(np.abs(spectra), _QUIET_SHARE)
    flat[:, :_LOWEST_BIN] = 0
    halves = fft.irfft(flat) * _WINDOW
    joined = (halves[1:, :_HOP] + halves[:-1, _HOP:]).ravel()
    spectrum: NDArray[np.complex64] = fft.rfft(joined, 2 * SEGMENT_FRAMES)
    return spectrum


def _excess_db(heard: NDArray[np.complex64], played: NDArray[np.complex64]) -> float:
    """How much louder the microphone is, on average, than the echo's gain explains."""

    def level_db(spectra: NDArray[np.complex64]) -> Block:
        return np.asarray(20 * np.log10(floored(np.abs(spectra[:, _LOWEST_BIN:]), 0)))

    heard_db, played_db = level_db(heard), level_db(played)
    common = np.minimum(heard_db - heard_db.max(axis=0), played_db - played_db.max(axis=0))
    loudest = np.argsort(-common, axis=0)[: max(1, round(_LOUDEST_SHARE * len(common)))]
    gain_db = heard_db - played_db
    return float(gain_db.mean() - np.take_along_axis(gain_db, loudest, axis=0).mean())
