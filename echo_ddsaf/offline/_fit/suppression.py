"""Turning down what is left of the echo, and nothing else.

A network tells the echo from every other sound. What it takes of the room's tone is given back.
"""

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf.offline._fit.features import BINS, Evidence, describe
from echo_ddsaf.offline._fit.frames import OVERLAP, TINY, blurred
from echo_ddsaf.offline._fit.network import gains
from echo_ddsaf.offline._fit.residue import in_bands, in_bins, ringing, tone_of
from echo_ddsaf.offline._spectra import Spectra, power_of

_TOP_BINS = 128  # the treble above the network's range takes the gain of its top 2 kHz
_STEADY_POWER = 3  # where there is little but the tone, it stays as it is, hum and all
_MUTED_RATIO = 2.0  # a microphone that is further under its tone than this was turned down
_NEAR_END_RATIO = 10.0  # over the room's tone, for a sound that is mostly kept


def suppress(
    error: Spectra,
    evidence: Evidence,
    trust: float,
    least_gain: float,
    noise: np.random.Generator | None,
) -> NDArray[np.bool_]:
    """Change `error` in place, and return the frames that hold a near end.

    `trust`, from 0 to 1, says how far the error behaves like echo. At 0 nothing is taken.
    With no `noise` to draw from, the room's tone is not given back.
    """
    gain = np.empty(error.shape, np.float32)  # in power
    gain[:, :BINS] = gains(describe(error[:, :BINS], evidence)) ** (2 * trust)
    power, bins = power_of(error), error.shape[1]
    if bins > BINS:
        top = slice(BINS - _TOP_BINS, BINS)
        kept = np.sum(gain[:, top] * power[:, top], axis=1) / (power[:, top].sum(axis=1) + TINY)
        gain[:, BINS:] = kept[:, None]
    if evidence.holds_near_end:
        # The network would take the voice for the echo that it resembles, however faint that is.
        echo = ringing(power_of(evidence.echo).sum(axis=1, keepdims=True))
        np.maximum(gain, 1 - echo / (power[:, :BINS].sum(axis=1, keepdims=True) + TINY), out=gain)
    bands = in_bands(power)
    tone = tone_of(bands)
    steady = np.minimum(tone / (blurred(bands, 3, 1) + TINY), 1) ** _STEADY_POWER
    np.maximum(gain, in_bins(steady, bins), out=gain)
    np.clip(gain, least_gain**2, 1, out=gain)
    error *= np.sqrt(gain)
    kept = in_bands(gain * power)
    if noise is not None:
        target = np.minimum(tone, _MUTED_RATIO * blurred(bands, 5, 3))
        lack = np.clip(target - blurred(kept, 5, 3), 0, tone * (1 - in_bands(gain)))
        white = noise.standard_normal((*error.shape, 2), np.float32).view(np.complex64)[..., 0]
        # Unrelated frames overlap by power, and each of the two parts has half of it.
        white *= in_bins(np.sqrt(lack * (OVERLAP / 2)), bins)
        error += white
    least = np.maximum(_NEAR_END_RATIO * tone.sum(), bands.sum(axis=1) / 2)
    return np.asarray(kept.sum(axis=1) > least)
