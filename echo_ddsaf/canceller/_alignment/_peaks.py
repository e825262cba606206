"""Reads a correlator: is there an echo, where is it strongest, and where does it begin?"""

import math

from echo_ddsaf._kernels import conj, inverse, kernel, power, splat, sqrt, total, unpack
from echo_ddsaf.canceller._alignment._correlator import (
    LAG_POINTS,
    Correlator,
    partition_of,
    source_slot,
    sums_of,
)
from echo_ddsaf.canceller._alignment._whitening import GROUPS, Spectra
from echo_ddsaf.canceller._layout import TINY

# Partitions that are transformed back in each search.
CANDIDATES = 3
# A peak must stand this far above chance. Unrelated speech and music stay under it.
SIGNIFICANCE = 7.5
# The direct path can come up to 100 ms before the strongest one.
_ONSET_SIGNIFICANCE = 6.5
_ONSET_PARTITIONS = 6
# A chord repeats as a train of peaks, so an onset must also be all but alone in its partition.
_OWN_ENERGY_SHARE = 0.8
# A sound that repeats has equal peaks, so a short delay is preferred: by 10% over 0.5 s.
_PRIOR_PARTITIONS = 300
# The echo's power over the far end's is believed from -60 to +45 dB.
_MIN_GAIN = 1e-6
_MAX_GAIN = 3e4


@kernel
def summit(before: float, height: float, after: float) -> float:
    """How far the top of a parabola through three points lies from the middle one."""
    is_peak = height > max(before, after)
    return (after - before) / (2 * (2 * height - before - after)) if is_peak else 0.0


@kernel
def rms_of(energy: float) -> float:
    """The RMS over lags of a partition with this energy, by Parseval."""
    return math.sqrt(2 * energy) / LAG_POINTS


@kernel
def phase_linearity(c: Correlator, partition: int, height: float) -> float:
    """A peak's height against the most that its partition's bins could give: 1 for a pure delay."""
    sizes = splat(0)
    for group in range(GROUPS):
        sizes += sqrt(power(unpack(c.cross[c.state.channel, partition, group])))
    return height * LAG_POINTS / (2 * total(sizes) + TINY)


@kernel
def _read_peak(
    c: Correlator, partition: int, low_samples: float, high_samples: float, enough: float
) -> tuple[float, float]:
    """Lag and height of `lag_spectrum`'s first peak above `enough`, or else of its highest."""
    inverse(c.lag_transform, c.lag_spectrum)
    points = c.lag_transform.samples[:LAG_POINTS]  # negative lags wrap round, as indices do
    centre = partition * c.step_samples
    reach = c.step_samples / 2 + c.samples_per_point
    first = math.ceil(min(max(low_samples - centre, -reach), reach) / c.samples_per_point)
    last = math.floor(min(high_samples - centre, reach) / c.samples_per_point)
    best, height = first, 0.0
    for point in range(first, last + 1):
        if abs(points[point]) > height:
            best, height = point, abs(points[point])
        elif height > enough and point > best + LAG_POINTS // 32:  # past the peak's own ripple
            break
    between = summit(abs(points[best - 1]), height, abs(points[best + 1]))
    return centre + (best + between) * c.samples_per_point, height


@kernel
def _find_peak(
    c: Correlator, partition: int, low_samples: float, high_samples: float, enough: float
) -> tuple[float, float]:
    for group in range(GROUPS):
        c.lag_spectrum[group] = unpack(c.cross[c.state.channel, partition, group])
    return _read_peak(c, partition, low_samples, high_samples, enough)


@kernel
def newest_peak(c: Correlator, copy: Spectra, partition: int) -> tuple[float, float]:
    """Lag and significance of a partition's highest peak, in the copy's newest frame alone."""
    source, energy = c.source[source_slot(c, partition)], splat(0)
    for group in range(GROUPS):
        c.lag_spectrum[group] = copy.whitened[c.state.channel, group] * conj(unpack(source[group]))
        energy += power(c.lag_spectrum[group])
    if total(energy) < 1:  # less than one bin
        return 0.0, 0.0
    lag, height = _read_peak(c, partition, 0.0, float(c.longest_samples), math.inf)
    return lag, height / rms_of(total(energy))


@kernel
def peak_near(c: Correlator, lag: float, reach: float) -> tuple[float, float]:
    return _find_peak(c, partition_of(c, lag), lag - reach, lag + reach, math.inf)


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
def strongest_peak(
    c: Correlator, factor: float, first: float, end: float
) -> tuple[float, float, float]:
    """Lag, height and significance of the highest peak outside a span of lags, or zeros."""
    lag = height = weighted = significance = 0.0
    below, max_samples = math.inf, c.longest_samples + c.step_samples / 8
    for _ in range(CANDIDATES):
        best, excess = -1, 0.0
        for p in range(partition_of(c, max_samples) + 1):
            is_outside = not first <= p * c.step_samples < end
            mine = (sums_of(c, p).energy - sums_of(c, p).chance) / (1 + p / _PRIOR_PARTITIONS) ** 2
            if is_outside and excess < mine < below:
                best, excess = p, mine
        if best < 0:
            break
        below = excess
        peak_lag, peak = _find_peak(c, best, -2 * c.samples_per_point, max_samples, math.inf)
        if peak / (1 + best / _PRIOR_PARTITIONS) > weighted:
            lag, height, weighted = peak_lag, peak, peak / (1 + best / _PRIOR_PARTITIONS)
            significance = peak / (rms_of(factor * (sums_of(c, best).chance + 1)) + TINY)
    return lag, height, significance


@kernel
def onset_before(c: Correlator, factor: float, peak_samples: float, height: float) -> float:
    """The lag of the earliest peak of at least this height, up to the strongest one."""
    last = partition_of(c, peak_samples)
    for p in range(max(last - _ONSET_PARTITIONS, 0), last + 1):
        own_energy = _OWN_ENERGY_SHARE * sums_of(c, p).energy * (p < last)
        by_chance = rms_of(max(factor * sums_of(c, p).chance, own_energy))
        enough = max(height, _ONSET_SIGNIFICANCE * by_chance)
        lag, found = _find_peak(c, p, -2 * c.samples_per_point, peak_samples + 1, enough)
        if found > enough:
            return lag
    return peak_samples


@kernel
def echo_gain(c: Correlator, first: int, last: int) -> float:
    """Microphone power over far-end power, fitted where the far end is loud, at the best delay."""
    product = square = TINY**2
    for p in range(first, last + 1):
        product, square = (
            max(product, sums_of(c, p).power_product),
            max(square, sums_of(c, p).power_square),
        )
    return min(max(product / square, _MIN_GAIN), _MAX_GAIN)
