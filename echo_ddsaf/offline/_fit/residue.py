"""How much of an error is echo, and how much the room's tone.

Echo that is left rises and falls with its cause. An instrument or applause does not, whatever it
sounds like. So the error's quiet moments under a loud cause are compared with those under a
softer one, and only a clear excess counts as echo.
"""

from itertools import pairwise

import numpy as np

from echo_ddsaf.offline._fit.frames import TINY, blurred
from echo_ddsaf.offline._streams import Block

# `leak_of` gives the least that an error follows its cause by. The mean is about this much more.
MEAN_LEAK = 200.0

_BAND_BINS = 4
_RINGING = 0.6  # of the power is left after each frame
_QUIET_QUANTILE = 0.1  # even a player who follows the backing leaves any band this often
_ACTIVE_SHARE = 1e-4  # of a cause's greatest power
_LOUD_SHARE = 0.2  # of the active frames
_CONTRAST = 6.0  # a softer cause is this far under the loud ones
_CHANCE = 1.5  # the near end's quiet moments may differ by this factor between the two
_POOLED_BANDS = 9
_CORRELATION = (0.08, 0.2)  # of levels; an unrelated sound stays under the first
_LEAST_FRAMES, _FLOOR_SHARE = 60, 1e-3
_TONE_FRAMES = 8
_TONE_SPREAD = 2.2  # steady noise stays under this many times its mean, over those frames
_TONE_ROUNDS = 4
_MUTED_SHARE = 1e-3  # of the quiet frames' power: a fainter frame is a muted microphone's


def in_bands(power: Block) -> Block:
    starts = np.arange(0, power.shape[-1], _BAND_BINS)
    sizes = np.diff(starts, append=power.shape[-1]).astype(np.float32)
    return np.asarray(np.add.reduceat(power, starts, axis=-1) / sizes)


def in_bins(values: Block, bins: int) -> Block:
    return np.repeat(values, _BAND_BINS, axis=-1)[..., :bins]


def ringing(power: Block) -> Block:
    """`power` as a room would draw it out."""
    held = power + TINY
    for before, now in pairwise(held):
        np.maximum(now, _RINGING * before, out=now)
    return held


def leak_of(error: Block, cause: Block) -> Block:
    """For each band, the power of `error` that follows `cause`, over that of `cause`."""
    order = np.argsort(cause, axis=0)
    cause = np.take_along_axis(cause, order, axis=0)
    error = np.take_along_axis(error, np.broadcast_to(order, error.shape), axis=0)
    loudness = cause.sum(axis=1)
    count = max(round(_LOUD_SHARE * np.count_nonzero(loudness > _ACTIVE_SHARE * loudness[-1])), 1)
    ends = np.count_nonzero(_CONTRAST * cause < cause[-count // 2], axis=0)
    softer = np.maximum(ends, count) - 1 - np.arange(count)[:, None]
    under_softer = np.take_along_axis(error, np.broadcast_to(softer, error[:count].shape), axis=0)
    excess = error[-count:] - _CHANCE * np.quantile(under_softer, _QUIET_QUANTILE, axis=0)
    leak = np.maximum(np.quantile(excess / cause[-count:], _QUIET_QUANTILE, axis=0), 0)
    # A median, so that chance in one band is outvoted.
    padded = np.pad(leak, _POOLED_BANDS // 2, "edge")
    around = np.lib.stride_tricks.sliding_window_view(padded, _POOLED_BANDS)
    return np.asarray(np.median(around, axis=1), np.float32)


def following(error: Block, echo: Block) -> float:
    """From 0 to 1: how surely these frames' error rises and falls with the echo in most bands."""
    if len(error) < _LEAST_FRAMES:
        return 1.0
    loud = np.quantile(echo, 0.9, axis=0)
    heard = loud >= np.minimum(np.quantile(error, 0.25, axis=0), loud.max())
    return float(np.interp(np.median(correlation(error, echo)[heard]), _CORRELATION, (0, 1)))


def correlation(error: Block, echo: Block) -> Block:
    """Of the two levels, in each band."""
    loud = np.quantile(echo, 0.9, axis=0)
    levels = np.log(np.stack([error, echo + _FLOOR_SHARE * loud]) + TINY)
    one, other = levels - levels.mean(axis=1, keepdims=True)
    scale = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0) + 1e-9
    return np.asarray(np.sum(one * other, axis=0) / scale)


def tone_of(error: Block) -> Block:
    """The mean power of the steady noise in each band."""
    loudness = error.mean(axis=1)
    heard = loudness >= _MUTED_SHARE * np.quantile(loudness, 0.25)
    power = blurred(error[heard], _TONE_FRAMES, 1)[:: _TONE_FRAMES // 2]
    tone = np.quantile(power, 0.05, axis=0)
    for _ in range(_TONE_ROUNDS):
        tone = np.mean(power, axis=0, where=power <= _TONE_SPREAD * tone)
    return np.asarray(tone, np.float32)
