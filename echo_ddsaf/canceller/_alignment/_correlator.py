"""The cross-correlation of two whitened signals (GCC-PHAT), over every delay searched.

The source is the signal that comes first, normally the far end, and the copy is the one that may
hold its echo. Each step adds the copy's newest spectrum times every past spectrum of the source to
decaying sums, one for each step of delay: a partition. Only the few partitions that hold the most
energy are ever transformed back, which is what makes a long search cheap.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Record,
    Table,
    Transform,
    conj,
    inverse,
    kernel,
    make_transform,
    pack,
    power,
    record,
    records,
    splat,
    sqrt,
    total,
    unpack,
    zeros,
)
from echo_ddsaf.canceller._alignment._whitening import (
    BINS,
    GROUPS,
    STEP_HOPS,
    TONE_STEPS,
    Spectra,
    frame_samples,
)
from echo_ddsaf.canceller._layout import Layout

# Lags are found on a grid twice as fine as the bins need, so that a parabola fits a peak.
_LAG_POINTS = 4 * BINS
_USUAL_MEMORY_STEPS = 100
# Another channel takes over when its strongest partition holds this many times as much.
_BETTER_CHANNEL = 2.0
_TINY = 1e-12


class Correlator(NamedTuple):
    step_samples: int
    samples_per_point: float
    lag_transform: Transform
    lag_spectrum: Table  # scratch
    source: Table  # ring (partitions, groups), packed like `cross`
    source_power: Floats  # ring (partitions,), before whitening
    is_tone: NDArray[np.bool_]  # ring (partitions,)
    cross: Table  # (the copy's channels, partitions, groups)
    sums: Record  # (the copy's channels, partitions)
    state: Record


def make_correlator(layout: Layout, partitions: int, channels: int) -> Correlator:
    return Correlator(
        step_samples=STEP_HOPS * layout.hop_samples,
        samples_per_point=frame_samples(layout) / _LAG_POINTS,
        lag_transform=make_transform(_LAG_POINTS),
        lag_spectrum=Table.zeros(COMPLEX, _LAG_POINTS // 2 // WIDTH),
        is_tone=np.zeros(partitions, np.bool_),
        source=Table.zeros(REAL, partitions, GROUPS),
        source_power=zeros(partitions),
        cross=Table.zeros(REAL, channels, partitions, GROUPS),
        sums=records(
            channels * partitions,
            energy=0.0,  # sum |cross|^2
            chance=0.0,  # what that would be if all frames were unrelated
            ceiling=0.0,  # the peak that a pure delay would give
            power_product=0.0,  # of the copy's power and the source's
            power_square=0.0,  # of the source's power
        ).reshape(channels, partitions),
        state=record(newest=0, channel=0),  # the channel that is read
    )


@kernel
def sums_of(c: Correlator, partition: int) -> Record:
    return c.sums[c.state.channel, partition]


@kernel
def source_slot(c: Correlator, partition: int) -> int:
    """Where the source's spectrum of `partition` steps ago lies in its ring."""
    slot: int = c.state.newest - partition
    return slot + len(c.source) if slot < 0 else slot


@kernel
def push(c: Correlator, source: Spectra, channel: int) -> None:
    """Take in one step of the source. A tone is left out: it fits every whole period equally."""
    slot = c.state.newest = (c.state.newest + 1) % len(c.source)
    c.source_power[slot] = source.frame_power[channel]
    is_tone = c.is_tone[slot] = source.tone_steps[channel] >= TONE_STEPS
    for group in range(GROUPS):
        c.source[slot, group] = splat(0) if is_tone else pack(source.whitened[channel, group])


@kernel
def accumulate(c: Correlator, copy: Spectra, decay: float) -> None:
    """cross[p] = decay * cross[p] + copy * conj(source p steps ago).

    A shorter memory gives the new frame more weight, so that it takes over from the old sums.
    """
    weight = np.float32((1 - decay) * _USUAL_MEMORY_STEPS)
    for channel in range(len(c.cross)):
        for p in range(len(c.source)):
            slot, cross, sums = source_slot(c, p), c.cross[channel, p], c.sums[channel, p]
            energy = added = splat(0)
            for group in range(GROUPS):
                new = copy.whitened[channel, group] * conj(unpack(c.source[slot, group]))
                summed = decay * unpack(cross[group]) + weight * new
                cross[group] = pack(summed)
                energy += power(summed)
                added += power(new)
            added_energy, source_power = weight * weight * total(added), c.source_power[slot]
            sums.energy = total(energy)
            sums.chance = decay * decay * sums.chance + added_energy
            sums.ceiling = decay * sums.ceiling + math.sqrt(added_energy * BINS) * 2 / _LAG_POINTS
            sums.power_product = (
                decay * sums.power_product + copy.frame_power[channel] * source_power
            )
            sums.power_square = decay * sums.power_square + source_power * source_power


@kernel
def fade(c: Correlator, decay: float) -> None:
    """What `accumulate` comes to with a silent source. A decay of zero forgets everything."""
    for channel in range(len(c.cross)):
        for p in range(len(c.source)):
            sums = c.sums[channel, p]
            sums.energy *= decay * decay
            sums.chance *= decay * decay
            sums.ceiling *= decay
            sums.power_product *= decay
            sums.power_square *= decay
            for group in range(GROUPS):
                c.cross[channel, p, group] = pack(decay * unpack(c.cross[channel, p, group]))


@kernel
def _clearness(c: Correlator, channel: int) -> float:
    strongest = 0.0
    for sums in c.sums[channel]:
        strongest = max(strongest, sums.energy - sums.chance)
    return strongest


@kernel
def choose_channel(c: Correlator) -> None:
    """Read the channel that holds the source most clearly."""
    for channel in range(len(c.cross)):
        is_other = channel != c.state.channel
        if is_other and _clearness(c, channel) > _BETTER_CHANNEL * _clearness(c, c.state.channel):
            c.state.channel = channel


@kernel
def strongest_source_power(c: Correlator) -> float:
    """The power of the source's loudest frame whose echo may still be to come."""
    strongest = 0.0
    for frame_power in c.source_power:
        strongest = max(strongest, frame_power)
    return strongest


@kernel
def partition_of(c: Correlator, lag_samples: float) -> int:
    return min(max(int(lag_samples / c.step_samples + 0.5), 0), len(c.source) - 1)


@kernel
def rms_of(energy: float) -> float:
    """The RMS over lags of a partition with this energy, by Parseval."""
    return math.sqrt(2 * energy) / _LAG_POINTS


@kernel
def phase_linearity(c: Correlator, partition: int, height: float) -> float:
    """A peak's height against the most that its partition's bins could give: 1 for a pure delay."""
    sizes = splat(0)
    for group in range(GROUPS):
        sizes += sqrt(power(unpack(c.cross[c.state.channel, partition, group])))
    return height * _LAG_POINTS / (2 * total(sizes) + _TINY)


@kernel
def find_peak(
    c: Correlator, partition: int, low_samples: float, high_samples: float, enough: float
) -> tuple[float, float]:
    """Lag and height of the partition's first peak above `enough`, or else of its highest."""
    for group in range(GROUPS):
        c.lag_spectrum[group] = unpack(c.cross[c.state.channel, partition, group])
    inverse(c.lag_transform, c.lag_spectrum)
    points = c.lag_transform.samples[:_LAG_POINTS]  # negative lags wrap round, as indices do
    centre = partition * c.step_samples
    reach = c.step_samples / 2 + c.samples_per_point
    first = math.ceil(min(max(low_samples - centre, -reach), reach) / c.samples_per_point)
    last = math.floor(min(high_samples - centre, reach) / c.samples_per_point)
    best, height = first, 0.0
    for point in range(first, last + 1):
        if abs(points[point]) > height:
            best, height = point, abs(points[point])
        elif height > enough and point > best + _LAG_POINTS // 32:  # past the peak's own ripple
            break
    before, after = abs(points[best - 1]), abs(points[best + 1])
    curvature = 2 * height - before - after
    between = (after - before) / (2 * curvature) if height > max(before, after) else 0.0
    return centre + (best + between) * c.samples_per_point, height
