"""Reads the correlator: is there an echo, where is it strongest, and where does it begin?"""

import math

import numpy as np

from echo_ddsaf._kernels import kernel
from echo_ddsaf.canceller._alignment._correlator import (
    Correlator,
    find_peak,
    partition_of,
    rms_of,
    sums_of,
)

# Partitions that are transformed back in each search.
_CANDIDATES = 3
# A peak must stand this far above chance. Unrelated speech and music stay under it.
SIGNIFICANCE = 7.5
# It must also stand out of its own partition: a held note correlates at every lag.
_MIN_CREST = 3.5
# The direct path can come up to 100 ms before the strongest one.
_ONSET_SIGNIFICANCE = 6.5
_ONSET_PARTITIONS = 6
# A chord repeats as a train of peaks, so an onset must also be all but alone in its partition.
_OWN_ENERGY_SHARE = 0.8
# The echo's power over the far end's is believed from -60 to +45 dB.
_MIN_GAIN = 1e-6
_MAX_GAIN = 3e4
_TINY = 1e-12


@kernel
def chance_factor(c: Correlator) -> float:
    """How far the partitions' energy typically exceeds that of unrelated frames.

    Overlap and steady sounds raise it everywhere and an echo only in places, so the mean is taken
    over fourth roots, and over the partitions that have heard the far end.
    """
    roots, count = 0.0, 0
    for p in range(len(c.source)):
        if sums_of(c, p).chance > 1:
            roots += math.sqrt(math.sqrt(sums_of(c, p).energy / sums_of(c, p).chance))
            count += 1
    return max((roots / max(count, 1)) ** 4, 1.0)


@kernel
def strongest_peak(c: Correlator, factor: float, max_samples: float) -> tuple[float, float, float]:
    """Lag, height and significance of the highest sharp peak; zeros if there is none."""
    lag = height = significance = 0.0
    below = math.inf
    for _ in range(_CANDIDATES):
        best, excess = -1, 0.0
        for p in range(partition_of(c, max_samples) + 1):
            if excess < sums_of(c, p).energy - sums_of(c, p).chance < below:
                best, excess = p, sums_of(c, p).energy - sums_of(c, p).chance
        if best < 0:
            break
        below = excess
        peak_lag, peak = find_peak(c, best, -2 * c.samples_per_point, max_samples, math.inf)
        if peak > max(height, _MIN_CREST * rms_of(np.float64(sums_of(c, best).energy))):
            lag, height = peak_lag, peak
            significance = peak / (rms_of(factor * (sums_of(c, best).chance + 1)) + _TINY)
    return lag, height, significance


@kernel
def onset_before(c: Correlator, factor: float, peak_samples: float, height: float) -> float:
    """The lag of the earliest peak of at least this height, up to the strongest one."""
    last = partition_of(c, peak_samples)
    for p in range(max(last - _ONSET_PARTITIONS, 0), last + 1):
        by_chance = rms_of(
            max(
                factor * sums_of(c, p).chance,
                0.0 if p == last else _OWN_ENERGY_SHARE * sums_of(c, p).energy,
            )
        )
        enough = max(height, _ONSET_SIGNIFICANCE * by_chance)
        lag, found = find_peak(c, p, -2 * c.samples_per_point, peak_samples + 1, enough)
        if found > enough:
            return lag
    return peak_samples


@kernel
def echo_gain(c: Correlator, first: int, last: int) -> float:
    """Microphone power over far-end power, fitted where the far end is loud, at the best delay."""
    product = square = _TINY**2
    for p in range(first, last + 1):
        product, square = (
            max(product, sums_of(c, p).power_product),
            max(square, sums_of(c, p).power_square),
        )
    return min(max(product / square, _MIN_GAIN), _MAX_GAIN)
