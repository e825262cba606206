"""The paths by which one sound reaches both recordings, each with its lag and gain.

Two microphones in one room have two paths, as little as 4 ms apart. Spectrograms cannot separate
those, so each half second is correlated as a waveform, with its spectrum whitened (GCC-PHAT).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from echo_ddsaf.offline._spectra import (
    HOP,
    SEARCH_RATE_HZ,
    SEGMENT_FRAMES,
    SEGMENT_S,
    Narrow,
    Spectra,
    band_sums,
    power_of,
    whitened,
)
from echo_ddsaf.offline._streams import Block, Progress, reporting

DRY_TAILS = 0.15  # with no room at all, whitening leaves tails of up to half of this each

_FRAME = SEGMENT_FRAMES // 8  # half a second mostly holds one talker
_REACH = 112 * HOP  # 1.8 s to either side: the longest round trip of a call, and a margin
_FFT_SIZE = 1 << 15
_LEAST_PEAK = 9.0  # standard deviations; chance gives about 5, and a held vowel a few more
_EXPECTED_REACH = round(0.04 * SEARCH_RATE_HZ)  # how far off the lag of a segment can be
_RIVAL = 0.7  # of the highest peak: a loop matches as well one bar away
_TAIL = np.arange(round(0.002 * SEARCH_RATE_HZ), round(0.05 * SEARCH_RATE_HZ))
_CHANCE = np.arange(round(0.2 * SEARCH_RATE_HZ), round(0.3 * SEARCH_RATE_HZ))
_SAME_LAG_S = 0.0015  # a talker who leans half a metre
_MAX_DRIFT = 3e-4
_SAME_GAIN_DB = 6.0  # the two directions differ by twice their loss, which is 12 dB or more
_FLAT_DB = 0.5  # RMS over the bands; double talk moves a gain by less
_OPEN_PATHS = 12  # only the latest few may go on, which keeps the time linear
_TINY = 1e-30


class Arrival(NamedTuple):
    """One frame of the microphone that matches the far end."""

    time_s: float
    lag_s: float  # how much later the sound stands in the microphone's file
    before: float  # the correlation's energy just before its peak, beyond chance, over the peak's
    after: float
    gain_db: Block  # microphone over far end, for each band
    weight: Block  # how far each band's gain can be trusted


@dataclass(frozen=True)
class Path:
    """Arrivals, in order of time, whose lag changes no faster than clocks drift."""

    arrivals: list[Arrival]

    @cached_property
    def times_s(self) -> NDArray[np.float64]:
        return np.array([arrival.time_s for arrival in self.arrivals])

    @cached_property
    def lags_s(self) -> NDArray[np.float64]:
        return np.array([arrival.lag_s for arrival in self.arrivals])

    def lag_at(self, time_s: float) -> float:
        """The lag of the nearest arrival."""
        return float(self.lags_s[np.abs(self.times_s - time_s).argmin()])

    @cached_property
    def weight(self) -> Block:
        return np.asarray(sum(arrival.weight for arrival in self.arrivals))

    @cached_property
    def band_gains_db(self) -> Block:
        """The weighted median over the arrivals, so that double talk does not move it."""
        gains = np.array([arrival.gain_db for arrival in self.arrivals])
        weights = np.array([arrival.weight for arrival in self.arrivals])
        order = gains.argsort(axis=0)
        below = np.take_along_axis(weights, order, axis=0).cumsum(axis=0)
        middle = (below >= below[-1] / 2).argmax(axis=0)
        return np.asarray(np.take_along_axis(gains, order, axis=0)[middle, np.arange(len(middle))])

    @property
    def gain_db(self) -> float:
        return float(np.average(self.band_gains_db, weights=self.weight + _TINY))

    @property
    def is_flat(self) -> bool:
        """Whether every band has the same gain, as through a mixer and through no loudspeaker."""
        spread_db2 = np.average(
            (self.band_gains_db - self.gain_db) ** 2, weights=self.weight + _TINY
        )
        return bool(spread_db2 < _FLAT_DB**2)

    @cached_property
    def tails(self) -> tuple[float, float]:
        """The mean of the arrivals' `before`, and that of their `after`."""
        weights = [arrival.weight.sum() + _TINY for arrival in self.arrivals]
        tails = [(arrival.before, arrival.after) for arrival in self.arrivals]
        before, after = np.maximum(np.average(tails, axis=0, weights=weights), 0)
        return float(before), float(after)

    @property
    def is_dry(self) -> bool:
        return sum(self.tails) < 2 * DRY_TAILS

    def by_segment(self, segments: int) -> NDArray[np.float64]:
        """The lag in each segment of the microphone; NaN where nothing arrives."""
        lags_s = np.full(segments, np.nan)
        lags_s[(self.times_s // SEGMENT_S).astype(np.intp).clip(0, segments - 1)] = self.lags_s
        return lags_s

    def reversed(self) -> "Path":
        """The same path with the microphone and the far end exchanged."""
        return Path(
            [
                Arrival(time_s - lag_s, -lag_s, after, before, -gain_db, weight)
                for time_s, lag_s, before, after, gain_db, weight in self.arrivals
            ]
        )

    def louder(self, by_db: float) -> "Path":
        return Path([each._replace(gain_db=each.gain_db + by_db) for each in self.arrivals])

    def louder_than_db(self, other: "Path") -> float:
        return _louder_db(self.band_gains_db, self.weight, other.band_gains_db, other.weight)


def joined(paths: list[Path]) -> Path:
    arrivals = (arrival for path in paths for arrival in path.arrivals)
    return Path(sorted(arrivals, key=lambda arrival: arrival.time_s))


def find_paths(
    mic: Narrow, far: Narrow, lags_s: NDArray[np.float64], progress: Progress
) -> list[Path]:
    """The paths near each segment's expected lag, the most used first. NaN: as its neighbour."""
    found = np.flatnonzero(np.isfinite(lags_s))
    chains: list[list[Arrival]] = []  # the one that was continued last comes last
    for segment in reporting(range(len(lags_s)), len(lags_s), progress):
        lag = round(lags_s[found[np.abs(found - segment).argmin()]] * SEARCH_RATE_HZ)
        for arrival in _arrivals(mic, far, segment * SEGMENT_FRAMES, lag):
            latest = range(max(0, len(chains) - _OPEN_PATHS), len(chains))
            fitting = [k for k in latest if _continues(chains[k][-1], arrival)]
            chain = chains.pop(max(fitting, key=lambda k: len(chains[k]))) if fitting else []
            chain.append(arrival)
            chains.append(chain)
    return sorted(map(Path, chains), key=lambda path: -path.weight.sum())


def _continues(last: Arrival, arrival: Arrival) -> bool:
    step_s = abs(arrival.lag_s - last.lag_s)
    if step_s < _SAME_LAG_S:
        return True
    # After a long pause, drift alone could carry one path to the other's lag, but not to its gain.
    return (
        step_s < _SAME_LAG_S + _MAX_DRIFT * (arrival.time_s - last.time_s)
        and abs(_louder_db(arrival.gain_db, arrival.weight, last.gain_db, last.weight))
        < _SAME_GAIN_DB
    )


def _louder_db(
    gains_db: Block, weights: Block, other_gains_db: Block, other_weights: Block
) -> float:
    both = np.sqrt(weights * other_weights) + _TINY
    return float((gains_db - other_gains_db) @ both / both.sum())


def _arrivals(mic: Narrow, far: Narrow, start: int, expected: int) -> Iterator[Arrival]:
    hops = SEGMENT_FRAMES // HOP
    heard = whitened(mic.spectra(start, hops + 1))
    played = whitened(far.spectra(start - expected - _REACH, hops + 2 * _REACH // HOP + 1))
    for at in range(0, min(SEGMENT_FRAMES, mic.frames - start), _FRAME):
        spectrum = fft.rfft(heard[at : at + _FRAME], _FFT_SIZE).conj()
        spectrum *= fft.rfft(played[at : at + _FRAME + 2 * _REACH], _FFT_SIZE)
        energy = fft.irfft(spectrum)[2 * _REACH :: -1] ** 2  # from the least lag to the greatest
        if (peak := _peak(energy)) is None:
            continue
        lag = expected + peak - _REACH
        chance = energy[peak - _CHANCE].mean() + energy[peak + _CHANCE].mean()
        before, after = (
            float((energy[peak + side * _TAIL].sum() - chance / 2 * len(_TAIL)) / energy[peak])
            for side in (-1, 1)
        )
        hops = _FRAME // HOP
        gains = _gains(mic.spectra(start + at, hops), far.spectra(start + at - lag, hops))
        time_s = (start + at + _FRAME / 2) / SEARCH_RATE_HZ
        yield Arrival(time_s, lag / SEARCH_RATE_HZ, before, after, *gains)


def _peak(energy: Block) -> int | None:
    margin = int(_CHANCE[-1]) + 1
    peak = margin + int(energy[margin:-margin].argmax())
    first = _REACH - _EXPECTED_REACH
    expected = first + int(energy[first : _REACH + _EXPECTED_REACH].argmax())
    if abs(peak - expected) > margin and energy[expected] >= _RIVAL**2 * energy[peak]:
        peak = expected
    chance = energy[peak - margin : peak + margin].mean()
    return peak if energy[peak] > _LEAST_PEAK**2 * chance + _TINY else None


def _gains(heard: Spectra, played: Spectra) -> tuple[Block, Block]:
    """Each band's gain and weight, from the frequencies at which the two are coherent."""
    mic, far = (power_of(part).sum(axis=0, dtype=np.float64) + _TINY for part in (heard, played))
    coherence = np.abs(np.vecdot(played.T, heard.T).astype(complex)) ** 2 / (mic * far)
    weight = coherence**4 + _TINY
    gain_db = band_sums(weight * 10 * np.log10(mic / far)) / band_sums(weight)
    return gain_db.astype(np.float32), band_sums(weight).astype(np.float32)
