"""The echo's lag through a window, to a small fraction of a sample.

A drift of 40 ppm, left alone, takes a fit from 41 dB to 6. So the likeliest track through the
correlations of short blocks gives the jumps, and the phase of a fitted echo gives the rest.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from echo_ddsaf.offline._fit.frames import Frames
from echo_ddsaf.offline._fit.path import AHEAD, PAST, first_profile, fit_path, weights_for
from echo_ddsaf.offline._spectra import HOP, SEARCH_RATE_HZ, Narrow, power_of, whitened

REACH_S = 0.25  # either way from a rough lag

_BLOCK_HOPS = 16
_BLOCK = _BLOCK_HOPS * HOP  # a quarter of a second
_REACH = _BLOCK
_STEPS = 2  # lags for each sample, so that no peak falls between two
_STEP_COSTS = (0.4, 1.2)  # of moving by one and by two of those in a block: 240 and 490 ppm
_JUMP_COST = 12.0  # a clear block scores about 4, and a block of chance 0.2
_CHANCE = 3.0  # standard deviations of a correlation that say nothing of its place
_SURE = 10.0  # and this many more place it within a tenth of a sample
_STRIDES = (4, 3, 3)  # of the fit, in each round
_TAPS = 10  # the start of the path is enough to time it
# Inverse variances, in samples, of the lag's change in a block: from a wandering clock to none.
_STIFFNESSES = 10.0 ** np.arange(1, 9)
_LOOSE = 1e-6  # ties each lag to its own value, so that a piece with no echo has one
_DRIFT_STIFFNESS = 1.0  # one sample in a block, or 500 ppm, is as much as clocks differ

Curve = NDArray[np.float64]


class Timing(NamedTuple):
    """Lags in samples at `SEARCH_RATE_HZ`, for blocks from the window's start."""

    lags: Curve
    jumps: NDArray[np.bool_]  # between each block and the next
    drift: float

    def lags_s(self, times_s: Curve) -> Curve:
        """At these times from the window's start."""
        place = times_s * SEARCH_RATE_HZ / _BLOCK
        block = np.clip(place.astype(np.intp), 0, len(self.lags) - 1)
        middles = np.arange(len(self.lags)) + 0.5
        level = self.lags - self.drift * _BLOCK * middles
        leaps = np.append(0, np.cumsum(np.diff(level) * self.jumps))
        wander = np.interp(place, middles, level - leaps)
        return np.asarray((wander + leaps[block] + self.drift * _BLOCK * place) / SEARCH_RATE_HZ)


def find_timing(
    mic: Narrow, far: Narrow, start: int, samples: int, rough_lags_s: Sequence[float]
) -> Timing | None:
    """For `samples` of `mic` from `start`. The echo is always within reach of one rough lag.

    None if either side is silent.
    """
    blocks = -(-samples // _BLOCK)
    centres = [round(lag_s * SEARCH_RATE_HZ) for lag_s in rough_lags_s]
    heard = whitened(mic.spectra(start, blocks * _BLOCK_HOPS + 1)).reshape(blocks, _BLOCK)
    scores = np.hstack([_correlations(heard, far, start - centre) for centre in centres])
    if not scores.any():
        return None
    states = np.add.outer(centres, np.arange(-_REACH, _REACH, 1 / _STEPS)).ravel()
    upright, inverted = _likeliest(scores), _likeliest(-scores)
    sign, track = (1, upright[1]) if upright[0] >= inverted[0] else (-1, inverted[1])
    jumps = np.abs(np.diff(states[track])) > len(_STEP_COSTS) / _STEPS
    height = np.maximum(sign * scores[np.arange(blocks), track], 0)
    timing = _smoothed(states[track], np.clip(height - _CHANCE, 0, _SURE) ** 2, jumps)
    return _refined(timing, mic.read(start, blocks * _BLOCK), far, start)


def _correlations(heard: NDArray[np.floating], far: Narrow, start: int) -> NDArray[np.float32]:
    """`(blocks, lags)` in standard deviations, from the least lag to the greatest."""
    played = whitened(far.spectra(start - _REACH, (len(heard) + 2) * _BLOCK_HOPS + 1))
    around = np.lib.stride_tricks.sliding_window_view(played, 3 * _BLOCK)[::_BLOCK]
    products = fft.rfft(heard, 3 * _BLOCK).conj() * fft.rfft(around)
    scores = fft.irfft(products, 3 * _BLOCK * _STEPS)[:, 2 * _REACH * _STEPS : 0 : -1]
    return np.asarray(scores / (scores.std(axis=1, keepdims=True) + 1e-9), np.float32)


def _likeliest(scores: NDArray[np.float32]) -> tuple[float, NDArray[np.intp]]:
    """Viterbi's track and its total. The logarithm keeps it on one of two like reflections."""
    totals = np.log1p(np.maximum(scores, 0) ** 2 / 4)
    for before, now in pairwise(totals):
        best = np.maximum(before, before.max() - _JUMP_COST)
        for step, cost in enumerate(_STEP_COSTS, 1):
            np.maximum(best[step:], before[:-step] - cost, out=best[step:])
            np.maximum(best[:-step], before[step:] - cost, out=best[:-step])
        now += best
    track = [int(totals[-1].argmax())]
    costs = np.array([*_STEP_COSTS[::-1], 0, *_STEP_COSTS])
    for before in totals[-2::-1]:
        near = np.clip(track[-1] + np.arange(len(costs)) - len(_STEP_COSTS), 0, len(before) - 1)
        reached = before[near] - costs
        stays = reached.max() >= before.max() - _JUMP_COST
        track.append(int(near[reached.argmax()] if stays else before.argmax()))
    return float(totals[-1].max()), np.array(track[::-1])


def _refined(timing: Timing, mic: NDArray[np.floating], far: Narrow, start: int) -> Timing:
    """Gauss-Newton steps: an echo that comes late by `d` differs from its fit by `-j w d` of it."""
    frames = Frames(SEARCH_RATE_HZ)
    heard = frames.analyse(mic)[: len(timing.lags) * _BLOCK_HOPS]
    times_s = np.arange(-PAST, len(heard) + AHEAD) * frames.hop / SEARCH_RATE_HZ
    weights, profile = weights_for(heard), None
    for stride in _STRIDES:
        centres = start + (times_s - timing.lags_s(times_s)) * SEARCH_RATE_HZ
        played = frames.delayed(far.tape.read, centres, timing.drift)
        profile = first_profile(heard, played, _TAPS) if profile is None else profile
        echo, profile = fit_path(heard, played, weights, profile, stride)
        weights = weights_for(heard - echo)
        pull = (weights * (heard.conj() * echo).imag) @ frames.radians
        information = (weights * power_of(echo)) @ frames.radians**2
        pull, information = (x.reshape(-1, _BLOCK_HOPS).sum(axis=1) for x in (pull, information))
        information = information.astype(np.float64) + _LOOSE
        timing = _smoothed(timing.lags + pull / information, information, timing.jumps)
    return timing


def _smoothed(lags: Curve, weights: Curve, jumps: NDArray[np.bool_]) -> Timing:
    """A steady drift and a random walk, as stiff as the evidence has it, through noisy lags."""
    if jumps.all():
        return Timing(lags, jumps, 0.0)
    weights = weights.astype(np.float64) + _LOOSE
    joined = 1.0 - jumps
    steps = np.diff(lags)[~jumps]
    # The lags' noise makes neighbouring steps correlated, which is all that is not diagonal.
    at = np.flatnonzero(joined)
    noise = np.array([(np.diff(at, prepend=-2) == 1) / -weights[at], 1 / weights[at]])
    noise[1] += 1 / weights[at + 1]
    candidates = []
    for stiffness in _STIFFNESSES:
        factor = linalg.cholesky_banded(noise + np.array([[0], [1 / stiffness]]))
        both = np.stack([steps, np.ones(len(steps))], axis=1)
        of_steps, of_ones = linalg.cho_solve_banded((factor, False), both).T
        slope = of_steps.sum() / (of_ones.sum() + _DRIFT_STIFFNESS)
        surprise = of_steps - slope * of_ones
        cost = (steps - slope) @ surprise + 2 * np.log(factor[1]).sum()
        candidates.append((cost, slope, surprise))
    _, slope, surprise = min(candidates, key=lambda each: each[0])
    tension = np.zeros(len(lags) + 1)
    tension[at + 1] = surprise
    return Timing(lags + np.diff(tension) / weights, jumps, float(slope / _BLOCK))
