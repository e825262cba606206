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
    kernel,
    make_transform,
    pack,
    power,
    record,
    records,
    splat,
    total,
    unpack,
    zeros,
)
from echo_ddsaf.canceller._alignment._whitening import (
    BINS,
    GROUPS,
    STEP_HOPS,
    Spectra,
    frame_samples,
)
from echo_ddsaf.canceller._layout import Layout

# Lags are found on a grid twice as fine as the bins need, so that a parabola fits a peak.
LAG_POINTS = 4 * BINS
_USUAL_MEMORY_STEPS = 100
# Another channel takes over when its strongest partition holds this many times as much.
_BETTER_CHANNEL = 2.0
# Enough partitions with no echo in them to measure chance by, however short the search.
_MIN_PARTITIONS = 33


class Correlator(NamedTuple):
    step_samples: int
    samples_per_point: float
    longest_samples: int
    lag_transform: Transform
    lag_spectrum: Table  # scratch
    source: Table  # ring (partitions, groups), packed like `cross`
    source_power: Floats  # ring (partitions,), before whitening
    is_tone: NDArray[np.bool_]  # ring (partitions,)
    cross: Table  # (the copy's channels, partitions, groups)
    sums: Record  # (the copy's channels, partitions)
    state: Record


def make_correlator(layout: Layout, longest_samples: int, channels: int) -> Correlator:
    partitions = max(longest_samples // (STEP_HOPS * layout.hop_samples) + 2, _MIN_PARTITIONS)
    return Correlator(
        longest_samples=longest_samples,
        step_samples=STEP_HOPS * layout.hop_samples,
        samples_per_point=frame_samples(layout) / LAG_POINTS,
        lag_transform=make_transform(LAG_POINTS),
        lag_spectrum=Table.zeros(COMPLEX, LAG_POINTS // 2 // WIDTH),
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
def push(c: Correlator, source: Spectra, channel: int, is_tone: bool) -> None:
    """Take in one step of the source."""
    slot = c.state.newest = (c.state.newest + 1) % len(c.source)
    c.source_power[slot] = source.frame_power[channel]
    c.is_tone[slot] = is_tone
    for group in range(GROUPS):
        c.source[slot, group] = pack(source.whitened[channel, group])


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
            sums.ceiling = decay * sums.ceiling + math.sqrt(added_energy * BINS) * 2 / LAG_POINTS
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
def forget_levels(c: Correlator) -> None:
    fade(c, 0.0)
    for p in range(len(c.source)):
        c.source_power[p] = 0


@kernel
def forget(c: Correlator) -> None:
    forget_levels(c)
    for p in range(len(c.source)):
        for group in range(GROUPS):
            c.source[p, group] = 0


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
