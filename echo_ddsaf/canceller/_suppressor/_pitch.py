"""How periodic the filter's error is, which tells a voice from a knock or a fan.

A frame is too short to resolve a low voice's harmonics, so it is compared with earlier frames. For
a period of m hops and an offset d, a bin of frequency w scores

    Re(sum(e(now) conj(e(m hops ago))) exp(i w d)) / sum(|e|^2)

The period with the best mean over the bins is taken, and each bin's score at it is a feature.
"""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Lanes,
    Record,
    Table,
    conj,
    fields,
    inline_kernel,
    kernel,
    larger,
    power,
    real_product,
    records,
    rough_sqrt,
    single,
    splat,
    total,
)
from echo_ddsaf.canceller._layout import HOPS_PER_FRAME

# Periods of 2 to 14 ms, an eighth of a millisecond apart.
LAG_HOPS = 3
_OFFSETS = 2 * WIDTH
# The period is searched for up to 1.6 kHz, and is exact enough to score the bins up to 2.4 kHz.
_SEARCH_GROUPS = 2
PITCH_GROUPS = 3
_DECAY = 0.6  # per step: about 20 ms, so that a gliding pitch is followed
_TINY = 1e-14

_SUMS = fields(cross=COMPLEX, energy=REAL)
_OFFSET_FRAMES = ((np.arange(_OFFSETS) + 0.5) / _OFFSETS - 0.5) / HOPS_PER_FRAME
_TURNS = np.exp(-2j * np.pi * np.outer(np.arange(PITCH_GROUPS * WIDTH) + 0.5, _OFFSET_FRAMES))
_BY_OFFSET, _BY_BIN = Table.constant(_TURNS[: _SEARCH_GROUPS * WIDTH]), Table.constant(_TURNS.T)


class Pitch(NamedTuple):
    by_offset: Table  # (bins, groups of offsets): exp(-i w d)
    by_bin: Table  # (offsets, groups of bins): the same
    past: Table  # (mics, hops ago, groups)
    sums: Table  # (mics, lags, groups)
    weighted: Table  # scratch (groups,)
    scores: Table  # scratch (groups of offsets,)
    state: Record  # (mics,)


def make_pitch(mics: int) -> Pitch:
    return Pitch(
        by_offset=_BY_OFFSET,
        by_bin=_BY_BIN,
        past=Table.zeros(COMPLEX, mics, LAG_HOPS + 1, PITCH_GROUPS),
        sums=Table.zeros(_SUMS, mics, LAG_HOPS, PITCH_GROUPS),
        weighted=Table.zeros(COMPLEX, _SEARCH_GROUPS),
        scores=Table.zeros(REAL, _OFFSETS // WIDTH),
        # `period` is log2 of the period in hops, and `glide` is how much that has just changed.
        state=records(mics, lag=0, offset=0, strength=0.0, period=0.0, glide=0.0),
    )


@kernel
def remember(p: Pitch, mic: int, error: Table) -> None:
    """Take in one hop."""
    for group in range(PITCH_GROUPS):
        for age in range(LAG_HOPS, 0, -1):
            p.past[mic, age, group] = p.past[mic, age - 1, group]
        p.past[mic, 0, group] = error[group]


@kernel
def search(p: Pitch, mic: int) -> None:
    """Find the period. Bins count by their amplitude, so that no single harmonic decides."""
    state = p.state[mic]
    state.strength = 0.0
    for lag in range(LAG_HOPS):
        sizes = splat(_TINY)
        for group in range(PITCH_GROUPS):
            sums, now, then = p.sums[mic, lag, group], p.past[mic, 0], p.past[mic, lag + 1]
            sums.cross = _DECAY * sums.cross + now[group] * conj(then[group])
            sums.energy = _DECAY * sums.energy + 0.5 * (power(now[group]) + power(then[group]))
            if group < _SEARCH_GROUPS:
                size = rough_sqrt(sums.energy + _TINY)
                p.weighted[group], sizes = sums.cross / size, sizes + size
        early = late = splat(0)
        for k in range(_SEARCH_GROUPS * WIDTH):
            z = p.weighted[single(k)]
            early += real_product(p.by_offset[k, 0], z)
            late += real_product(p.by_offset[k, 1], z)
        p.scores[0], p.scores[1] = early / total(sizes), late / total(sizes)
        if total(larger(larger(p.scores[0], p.scores[1]) - state.strength, 0)) > 0:
            best = 0
            for offset in range(_OFFSETS):
                best = offset if p.scores[single(offset)] > p.scores[single(best)] else best
            state.lag, state.offset, state.strength = lag, best, p.scores[single(best)]
    period = math.log2(state.lag + 0.5 + (state.offset + 0.5) / _OFFSETS)
    state.glide, state.period = abs(period - state.period), period


@inline_kernel
def periodicity(p: Pitch, mic: int, group: int) -> Lanes:
    """From -1 to 1 in each bin. The higher bins all get the overall score."""
    state = p.state[mic]
    if group >= PITCH_GROUPS:
        return splat(state.strength)
    sums = p.sums[mic, state.lag, group]
    return real_product(sums.cross, p.by_bin[state.offset, group]) / (sums.energy + _TINY)
