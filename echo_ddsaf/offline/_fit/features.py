"""What the suppressor's network is told of a window, up to 8 kHz. Training reads the same arrays.

Powers are logarithms relative to one another, so that the recording's level does not matter.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echo_ddsaf.offline._fit.frames import TINY, blurred
from echo_ddsaf.offline._fit.residue import (
    MEAN_LEAK,
    correlation,
    in_bands,
    in_bins,
    leak_of,
    ringing,
    tone_of,
)
from echo_ddsaf.offline._spectra import Spectra, power_of
from echo_ddsaf.offline._streams import Block

BINS, BANDS = 513, 48
BAND_FEATURES, BIN_FEATURES = 18, 4

_WIDEST_BAND = 9.0  # over the narrowest, which is about 50 Hz
_FLOOR_SHARE = 1e-8  # of the microphone's mean power
_UNIT = 0.25  # one unit of a feature is 17 dB
_LIMIT = 3.0
_LEAST_LEAK = 1e-4  # where none is found
_NEARNESS_POWER = 4  # of frequency: it outweighs a voice's slope, so the nearest bands count most


class Evidence(NamedTuple):
    """What is known beside the error. Arrays are `(frames, bins)`."""

    echo: Spectra  # all that was subtracted
    strayed: Block  # the power by which that differs from the still paths' echo
    first: tuple[Block, Block] | None  # the first pass's power before and after its suppressor
    holds_near_end: bool  # a reference may hold a trace of this microphone's own voice


class Features(NamedTuple):
    by_band: Block  # (frames, bands, BAND_FEATURES)
    by_bin: Block  # (BIN_FEATURES, frames, bins): the harmonics, which are too fine for a band


@cache
def spreading(bins: int) -> Block:
    """`(bands, bins)`: triangles that add up to one. A low sample rate has fewer of both."""
    centres = np.append(0, np.cumsum(np.geomspace(1, _WIDEST_BAND, BANDS - 1)))
    centres *= (BINS - 1) / centres[-1]
    centres = centres[centres < bins + 1]
    return np.array([np.interp(range(bins), centres, one) for one in np.eye(len(centres))], "f4")


def describe(error: Spectra, evidence: Evidence) -> Features:
    spread = spreading(error.shape[1])
    pool = (spread / spread.sum(axis=1, keepdims=True)).T
    power, echo_power = power_of(error), power_of(evidence.echo)
    level = float(power.mean() + echo_power.mean()) + TINY
    floor = _FLOOR_SHARE * level + TINY

    def log(values: Block) -> Block:
        return np.asarray(_UNIT * np.log(values + floor))

    left, echo = power @ pool + floor, echo_power @ pool + floor
    held, own = ringing(echo), log(left)
    around, fine_own, fine_echo = own @ spread, log(power), log(echo_power)
    ripple, echo_ripple = fine_own - around, fine_echo - log(echo) @ spread
    first, kept, fine_kept = own, own, np.zeros_like(power)
    if evidence.first is not None:
        first, kept = (log(each @ pool) for each in evidence.first)
        fine_kept = log(evidence.first[1]) - kept @ spread
    # Distortion spreads over every band. And a reference may end below its echo, by its rate or a
    # codec, so that only the bands under it tell of the echo.
    nearness = (spread @ np.arange(1, len(pool) + 1, dtype=np.float32)) ** _NEARNESS_POWER
    nearness /= nearness.max() * spread.sum(axis=1) ** (_NEARNESS_POWER - 1)
    below = np.cumsum(held * nearness, axis=1) / np.cumsum(nearness)
    causes = held, held.mean(axis=1, keepdims=True), below
    columns = [
        own - _UNIT * np.log(level),
        own - own.mean(axis=0),
        log(in_bins(tone_of(in_bands(power)), len(pool)) @ pool) - own,
        log(echo) - own,
        log(held) - own,
        log(held) - log(np.quantile(held, 0.9, axis=0)),
        log(evidence.strayed @ pool) - own,
        *(log((MEAN_LEAK * leak_of(left, each) + _LEAST_LEAK) * each) - own for each in causes),
        2 * correlation(left, held),
        (error * evidence.echo.conj()).real @ pool / (np.sqrt(left) * np.sqrt(echo)),
        4 * (ripple @ pool),
        4 * ((ripple * echo_ripple) @ pool),
        first - own,
        2 * (kept - first),
        np.float32(evidence.first is not None),
        np.linspace(-1, 1, BANDS)[: len(spread)],
    ]
    by_band = np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)
    by_bin = np.stack([ripple, log(blurred(power, 5, 1)) - around, echo_ripple, fine_kept])
    return Features(*(np.clip(each, -_LIMIT, _LIMIT, out=each) for each in (by_band, by_bin)))
