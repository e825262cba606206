"""The whitened cross-correlation of microphone and far end (GCC-PHAT), over every delay searched.

Each step adds the newest microphone spectrum times every past far-end spectrum to decaying sums,
one for each step of delay: a partition. Only the few partitions that hold the most energy are
ever transformed back, which is what makes a long search cheap.
"""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Record,
    Table,
    Transform,
    conj,
    forward,
    inverse,
    kernel,
    load,
    make_transform,
    padded,
    power,
    record,
    splat,
    sqrt,
    store,
    total,
    zeros,
)
from echo_ddsaf.canceller._alignment._history import History, locate
from echo_ddsaf.canceller._layout import HOP_MS, Layout

# The decays and counts of this folder are per step of 16 ms.
STEP_MS = 16
STEP_HOPS = STEP_MS // HOP_MS
assert STEP_HOPS * HOP_MS == STEP_MS
# 31 Hz apart, up to 4 kHz: what every rate and every loudspeaker has.
BINS = 128
GROUPS = BINS // WIDTH
# Lags are found on a grid twice as fine as those bins need, so that a parabola fits a peak.
_LAG_POINTS = 4 * BINS
# Enough partitions with no echo in them to measure chance by, however short the search.
_MIN_PARTITIONS = 48
# Each bin is divided by its size now plus this share of its mean power: a loud voice then counts
# no more than the echo, and the pauses' noise counts less.
_WHITENING_FLOOR = 0.1
_USUAL_MEMORY_STEPS = 100
_MEAN_POWER_DECAY = 0.98
# Per bin, about -100 dB of full scale. Below it there is nothing to correlate.
_SILENT_POWER = 1e-8


class Correlator(NamedTuple):
    step_samples: int
    samples_per_point: float
    transform: Transform
    lag_transform: Transform
    window: Table
    mixed: Floats  # scratch: the channels' sum
    spectrum: Table  # scratch
    lag_spectrum: Table  # scratch
    mic_mean_power: Table  # (groups,)
    far_mean_power: Table
    mic: Table  # (groups,), whitened
    far: Table  # ring (partitions, groups), whitened
    far_power: Floats  # ring (partitions,), not whitened
    cross: Table  # (partitions, groups)
    energy: Floats  # (partitions,): sum |cross|^2
    chance: Floats  # (partitions,): what that would be if all frames were unrelated
    ceiling: Floats  # (partitions,): the peak that a pure delay would give
    power_product: Floats  # (partitions,): sum of mic power times far power
    power_square: Floats  # (partitions,): sum of far power squared
    state: Record


def make_correlator(layout: Layout) -> Correlator:
    step_samples = STEP_HOPS * layout.hop_samples
    size = max(padded(2 * step_samples), 2 * BINS)
    partitions = max(layout.max_delay_samples // step_samples + 2, _MIN_PARTITIONS)
    return Correlator(
        step_samples=step_samples,
        samples_per_point=size / _LAG_POINTS,
        transform=make_transform(size),
        lag_transform=make_transform(_LAG_POINTS),
        window=Table.constant(np.sin(np.pi * (np.arange(size) + 0.5) / size) * _LAG_POINTS / size),
        mixed=zeros(size),
        spectrum=Table.zeros(COMPLEX, padded(size // 2) // WIDTH),
        lag_spectrum=Table.zeros(COMPLEX, _LAG_POINTS // 2 // WIDTH),
        mic_mean_power=Table.zeros(REAL, GROUPS),
        far_mean_power=Table.zeros(REAL, GROUPS),
        mic=Table.zeros(COMPLEX, GROUPS),
        far=Table.zeros(COMPLEX, partitions, GROUPS),
        far_power=zeros(partitions),
        cross=Table.zeros(COMPLEX, partitions, GROUPS),
        energy=zeros(partitions),
        chance=zeros(partitions),
        ceiling=zeros(partitions),
        power_product=zeros(partitions),
        power_square=zeros(partitions),
        state=record(newest=0),
    )


@kernel
def _whiten(c: Correlator, ring: Floats, start: int, mean_power: Table, target: Table) -> float:
    """Put a frame's whitened spectrum into `target`, and return its power before."""
    for channel in range(len(ring)):
        for n in range(0, c.transform.size, WIDTH):
            # Unequal weights, so that channels in opposite phase do not cancel.
            weighted = load(ring, channel, start + n) * (2 / (2 + channel))
            store(c.mixed, n, weighted + load(c.mixed, n) if channel else weighted)
    forward(c.transform, c.mixed, 0, c.window, c.spectrum)
    frame_power = splat(0)
    for group in range(GROUPS):
        bin_power = power(c.spectrum[group])
        mean = mean_power[group] = bin_power + _MEAN_POWER_DECAY * (mean_power[group] - bin_power)
        scale = 1 / sqrt(bin_power + _WHITENING_FLOOR * mean + _SILENT_POWER)
        target[group] = c.spectrum[group] * scale
        frame_power += bin_power
    return np.float64(total(frame_power))


@kernel
def far_slot(c: Correlator, partition: int) -> int:
    """Where the far-end spectrum of `partition` steps ago lies in its ring."""
    slot: int = c.state.newest - partition
    return slot + len(c.far) if slot < 0 else slot


@kernel
def listen(c: Correlator, history: History) -> float:
    """Take in one step of both signals. Returns the microphone's power, for `accumulate`."""
    slot = c.state.newest = (c.state.newest + 1) % len(c.far)
    start = locate(history, history.state.samples - c.transform.size)
    c.far_power[slot] = _whiten(c, history.far, start, c.far_mean_power, c.far[slot])
    return _whiten(c, history.mic, start, c.mic_mean_power, c.mic)


@kernel
def accumulate(c: Correlator, mic_power: float, decay: float) -> None:
    """cross[p] = decay * cross[p] + mic * conj(far p steps ago).

    A shorter memory gives the new frame more weight, so that it takes over from the old sums.
    """
    weight = np.float32((1 - decay) * _USUAL_MEMORY_STEPS)
    for p in range(len(c.cross)):
        slot = far_slot(c, p)
        energy = added = splat(0)
        for group in range(GROUPS):
            new = c.mic[group] * conj(c.far[slot, group])
            cross = c.cross[p, group] = decay * c.cross[p, group] + weight * new
            energy += power(cross)
            added += power(new)
        added_energy = weight * weight * total(added)
        c.energy[p] = total(energy)
        c.chance[p] = decay * decay * c.chance[p] + added_energy
        c.ceiling[p] = decay * c.ceiling[p] + math.sqrt(added_energy * BINS) * 2 / _LAG_POINTS
        c.power_product[p] = decay * c.power_product[p] + mic_power * c.far_power[slot]
        c.power_square[p] = decay * c.power_square[p] + c.far_power[slot] ** 2


@kernel
def partition_of(c: Correlator, lag_samples: float) -> int:
    return min(max(int(lag_samples / c.step_samples + 0.5), 0), len(c.cross) - 1)


@kernel
def rms_of(energy: float) -> float:
    """The RMS over lags of a partition with this energy, by Parseval."""
    return math.sqrt(2 * energy) / _LAG_POINTS


@kernel
def find_peak(
    c: Correlator, partition: int, low_samples: float, high_samples: float, enough: float
) -> tuple[float, float]:
    """Lag and height of the partition's first peak above `enough`, or else of its highest."""
    for group in range(GROUPS):
        c.lag_spectrum[group] = c.cross[partition, group]
    inverse(c.lag_transform, c.lag_spectrum)
    points = c.lag_transform.samples[:_LAG_POINTS]  # negative lags wrap round, as indices do
    centre = partition * c.step_samples
    reach = c.step_samples / 2 + c.samples_per_point
    first = math.ceil(max(low_samples - centre, -reach) / c.samples_per_point)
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


@kernel
def strongest_far_power(c: Correlator) -> float:
    """The power of the loudest far-end frame whose echo may still be to come."""
    strongest = 0.0
    for frame_power in c.far_power:
        strongest = max(strongest, frame_power)
    return strongest
