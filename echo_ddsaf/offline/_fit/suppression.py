"""Turning down what is left of the echo, and nothing else.

The first pass's network knows voices and takes anything else for echo. So it decides only within
the echo that could be left. What is taken of the room's tone is given back.
"""

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf.offline._fit.frames import OVERLAP, TINY, blurred
from echo_ddsaf.offline._fit.residue import in_bands, in_bins, leak_of, ringing, tone_of
from echo_ddsaf.offline._spectra import Spectra, power_of
from echo_ddsaf.offline._streams import Block

# Over the least that is left, as `leak_of` gives it: about its mean, and the most it could be.
_USUAL_MARGIN, _WIDE_MARGIN = 200.0, 2000.0
_UNGUIDED_MARGIN = 40.0  # with no network to hold a voice up
_UNTRUSTED_SHARE = 0.01  # a leak is mostly chance if the error does not follow the echo
_NEARNESS_POWER = 4  # of frequency: it outweighs a voice's slope, so the nearest bands count most
_UNSETTLED_RATIO = 2.0  # this many times what strayed from the still path may have been missed
_ALONE_FRAMES = 25  # an echo's bursts are briefer than this, and laughter is not
_EXPLAINED = (0.4, 0.65)  # the echo is alone as its share of the sound rises between these
_VOICELESS = (0.25, 0.5)  # unless the share that the network keeps rises between these
_ALONE_MARGIN = 1e4  # then even a burst as loud as the whole echo falls by 40 dB
_STEADY_POWER = 3  # where there is little but the tone, it stays as it is, hum and all
_FITTED_SHARE, _LOUD_RATIO = 0.3, 30.0  # of the tone under a loud echo is fitted along with it
_MUTED_RATIO = 2.0  # a microphone that is further under its tone than this was turned down
_NEAR_END_RATIO = 10.0  # over the room's tone, for a sound that is mostly kept


def suppress(
    error: Spectra,
    echo: Block,
    unsettled: Block,
    voice: Block | None,
    trust: float,
    least_gain: float,
    noise: np.random.Generator | None,
) -> NDArray[np.bool_]:
    """Change `error` in place, and return the frames that hold a near end.

    `echo` and `unsettled` are powers in bands, and `voice` is the power that the network kept.
    `trust`, from 0 to 1, says how far the rest behaves like echo.
    With no `noise` to draw from, the room's tone is not given back.
    """
    power, bins = power_of(error), error.shape[1]
    bands = in_bands(power)
    tone = tone_of(bands)
    echo = ringing(blurred(echo, 1, 3))
    loudness = echo.mean(axis=1, keepdims=True)  # distortion spreads over every band
    # A reference may end below its echo, by its rate or a codec. The bands under it then stand in.
    nearness = np.linspace(0, 1, echo.shape[1] + 1, dtype=np.float32)[1:] ** _NEARNESS_POWER
    below = np.cumsum(echo * nearness, axis=1) / np.cumsum(nearness)
    # A player and a backing may swell together, but no more is left than the whole echo.
    left = (
        np.minimum(leak_of(bands, echo), 1 / _USUAL_MARGIN) * echo
        + leak_of(bands, loudness) * loudness
        + leak_of(bands, below) * below
    )
    left *= _UNTRUSTED_SHARE ** (1 - trust)
    missed = _UNSETTLED_RATIO * ringing(blurred(unsettled, 5, 5))

    sound = np.maximum(bands - tone, 0) + TINY
    alone = _ramp(_share(_WIDE_MARGIN * left + missed, sound, _ALONE_FRAMES), *_EXPLAINED)
    if voice is None:  # so nothing else tells a short word from a burst of echo
        alone *= _ramp(_share(_USUAL_MARGIN * left + missed, sound, 3), *_EXPLAINED)
    else:
        alone *= 1 - _ramp(_share(in_bands(voice), bands + TINY, 3), *_VOICELESS)
    margin = _UNGUIDED_MARGIN if voice is None else _USUAL_MARGIN
    most = _WIDE_MARGIN * left + missed + echo
    left = margin * (left + missed / _USUAL_MARGIN) + _ALONE_MARGIN * alone**6 * most

    near = blurred(power, 1, 3) + TINY
    gain = near / (near + in_bins(left, bins))  # in power
    steady = np.minimum(tone / (blurred(bands, 3, 1) + TINY), 1) ** _STEADY_POWER
    np.maximum(gain, in_bins(steady, bins), out=gain)
    if voice is not None:
        np.maximum(gain, blurred(voice, 1, 3) / near, out=gain)
    np.clip(gain, least_gain**2, 1, out=gain)
    del near
    error *= np.sqrt(gain)
    least = np.maximum(_NEAR_END_RATIO * tone.sum(), bands.sum(axis=1) / 2)
    has_near_end = (in_bands(gain * power).sum(axis=1) > least) & (alone[:, 0] < 1)
    if noise is not None:
        target = np.minimum(tone, _MUTED_RATIO * blurred(bands, 5, 3))
        kept = blurred(in_bands(gain * power), 5, 3)
        is_pause = np.median(kept / (tone + TINY), axis=1, keepdims=True) < 1
        taken = 1 - in_bands(gain) + _FITTED_SHARE * is_pause * echo / (echo + _LOUD_RATIO * tone)
        lack = np.clip(target - kept, 0, tone * taken)
        white = noise.standard_normal((*error.shape, 2), np.float32).view(np.complex64)[..., 0]
        # Unrelated frames overlap by power, and each of the two parts has half of it.
        white *= in_bins(np.sqrt(lack * (OVERLAP / 2)), bins)
        error += white
    return np.asarray(has_near_end)


def _share(part: Block, whole: Block, frames: int) -> Block:
    """`(frames, 1)`. Bands count by amplitude, so that the loudest does not decide alone."""
    size = np.sqrt(whole)
    share = np.sum(size * np.minimum(part, whole) / whole, axis=1) / size.sum(axis=1)
    return blurred(share[:, None], frames, 1)


def _ramp(values: Block, low: float, high: float) -> Block:
    return np.asarray(np.clip((values - low) / (high - low), 0, 1))
