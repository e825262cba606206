"""All that can be subtracted from one window: still paths, distortion, the first pass, motion."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from echo_ddsaf.offline._fit.frames import TINY, blurred
from echo_ddsaf.offline._fit.motion import moving_echo
from echo_ddsaf.offline._fit.path import first_profile, fit_path, present, weights_for
from echo_ddsaf.offline._fit.residue import (
    MEAN_LEAK,
    following,
    in_bands,
    in_bins,
    leak_of,
    ringing,
    tone_of,
)
from echo_ddsaf.offline._spectra import Spectra, power_of
from echo_ddsaf.offline._streams import Block

_STRIDES, _CLOSE_STRIDES = (4, 2), (4, 2, 2, 2, 2, 2)  # one for each round, at most
_MUTED_SHARE = 1e-10  # of the mean power: no live microphone is 100 dB down
_LEAST_PROGRESS = 0.01  # in the mean logarithm of the error
_SETTLED_SHARE = 1e-3  # of the error: less echo than this is not worth a closer look

_DISTORTION_TAPS = 7
_DISTORTION_SHARE = 0.01  # of the path's power, expected before the fit

_CHOICE_FRAMES, _CHOICE_BINS = 17, 17  # a quarter of a second by 250 Hz
# The first pass's gain is the logarithm of the errors' ratio, over the bands where the two differ.
_SAME_SHARE, _MAX_GAIN, _LEAST_BANDS = 0.05, 2.0, 16
# It is believed as its gain rises between these in three bands of four, as on a device that moves.
_USUAL_GAIN, _USUAL_QUANTILE = (0.0, 0.1), 0.25
_PLAYED_SHARE = 0.3  # a band that differs less often than this, against the busiest, holds no echo
_CLEAR_GAIN, _NEARBY_FRAMES = (0.8, 1.1), 125  # the same within a second, as after a jump

_SPREAD = 20.0  # of a moving path, over the mean leak
_MAX_SPREAD = 0.5  # of the whole path: more would fit the near end too
_CAUTION = 3.0  # on the near end's power, which is only estimated
_UNMODELLED_SHARE = 1e-3  # of the echo, which even a right path leaves


class Source(NamedTuple):
    """One far end, lined up with the microphone. Spectra are `(channels, frames, bins)`."""

    played: Spectra
    distorted: Callable[[], Spectra] | None  # what a loudspeaker's curve could add to it
    max_gain: float  # in power


class FirstPass(NamedTuple):
    error: Spectra
    voiceless: NDArray[np.bool_]  # the frames that its network would remove


class Subtracted(NamedTuple):
    error: Spectra
    strayed: Block  # the power by which the echo differs from that of the still paths
    trust: float  # from 0 to 1: what the first pass would remove behaves like echo


def subtract(
    heard: Spectra, sources: Sequence[Source], first: FirstPass | None, taps: int, *, closely: bool
) -> Subtracted:
    """Unless `closely`, distortion and motion are left to the first pass."""
    still, profiles = _still_error(heard, sources, taps, closely)
    causes = [ringing(in_bands(power_of(present(each.played)).sum(axis=0))) for each in sources]
    trust = 1.0
    if first is not None:
        echo = ringing(blurred(in_bands(power_of(heard - still)), 1, 3))
        trust = following(in_bands(power_of(still))[first.voiceless], echo[first.voiceless])
    leaks = [_leak(still, cause) for cause in causes]
    for k, source in enumerate(sources):
        if closely and source.distorted is not None and leaks[k] is not None:
            still = _without_distortion(still, source.played, source.distorted(), profiles[k])
            leaks[k] = _leak(still, causes[k])
    error = still if first is None else _better_of(still, first.error, trust)
    for source, profile, leak in zip(sources, profiles, leaks, strict=True):
        if closely and leak is not None:
            error = _without_motion(heard, error, source.played, profile, leak)
    return Subtracted(error, power_of(still - error), trust)


def _is_live(heard: Spectra) -> NDArray[np.bool_]:
    """`(frames, 1)`. A muted microphone says nothing of the path, and has no echo to subtract."""
    power = power_of(heard).sum(axis=1, keepdims=True)
    return np.asarray(power > _MUTED_SHARE * power.mean())


def _still_error(
    heard: Spectra, sources: Sequence[Source], taps: int, closely: bool
) -> tuple[Spectra, list[Block]]:
    """Each source in turn is fitted to what the others leave.

    The first pass's error would be a bad start: it is least where that cancelled the near end.
    """
    profiles = [first_profile(heard, source.played, taps) for source in sources]
    error, weights = heard.copy(), weights_for(heard)
    echoes: dict[int, Spectra] = {}
    likelihood, is_live = -np.inf, _is_live(heard)
    for stride in _CLOSE_STRIDES if closely else _STRIDES:
        for k, source in enumerate(sources):
            error += echoes.pop(k, 0)
            prior = np.minimum(profiles[k], source.max_gain)
            echoes[k], profiles[k] = fit_path(
                error, source.played, weights * is_live, prior, stride
            )
            echoes[k] *= is_live
            error -= echoes[k]
            weights = weights_for(error)
        before, likelihood = likelihood, float(np.log(weights[::4]).mean())
        if likelihood - before < _LEAST_PROGRESS:
            break
    return error, profiles


def _leak(error: Spectra, cause: Block) -> Block | None:
    """For each bin, the error's power over the source's. None if the source leaves next to none."""
    power = in_bands(power_of(error))
    leak = MEAN_LEAK * leak_of(power, cause)
    is_settled = np.mean(np.minimum(leak * cause / (power + TINY), 1)) < _SETTLED_SHARE
    return None if is_settled else in_bins(leak, error.shape[1])


def _without_distortion(
    error: Spectra, played: Spectra, distorted: Spectra, profile: Block
) -> Spectra:
    """The plain reference is fitted again too, since the curves resemble it."""
    plain = profile[:, :_DISTORTION_TAPS]
    bent = np.tile(_DISTORTION_SHARE * plain, (len(distorted) // len(played), 1, 1))
    played, profile = np.concatenate([played, distorted]), np.concatenate([plain, bent])
    del distorted
    return error - fit_path(error, played, weights_for(error), profile).echo


def _better_of(still: Spectra, first: Spectra, trust: float) -> Spectra:
    """The mix of the two that leaves least, where the first pass clearly wins.

    A quick filter also cancels held notes of the near end, so it must win in most bands at once.
    """
    difference = still - first
    of_still, of_first, apart = (power_of(each) + TINY for each in (still, first, difference))
    ratio = np.log(in_bands(of_still) / in_bands(of_first))
    differs = in_bands(apart) > _SAME_SHARE * in_bands(of_still)
    gains = np.clip(ratio, -_MAX_GAIN, _MAX_GAIN) * differs
    by_band, counts = gains.sum(axis=0), differs.sum(axis=0)
    played = counts >= _PLAYED_SHARE * counts.max()
    usual = np.quantile((by_band / (counts + 1))[played], _USUAL_QUANTILE)
    by_frame, counts = ndimage.uniform_filter1d([gains.sum(1), differs.sum(1)], _CHOICE_FRAMES)
    by_frame /= counts + _LEAST_BANDS
    by_frame -= (1 - trust) * max(np.quantile(by_frame, 1 - _USUAL_QUANTILE), 0)
    nearby = ndimage.maximum_filter1d(by_frame, _NEARBY_FRAMES)
    belief = np.maximum(
        np.interp(nearby, _CLEAR_GAIN, (0, 1)), np.interp(usual, _USUAL_GAIN, (0, trust))
    ).astype(np.float32)[:, None]

    weights = 1 / blurred(of_still + of_first, 1, 3)
    del of_still, of_first
    box = _CHOICE_FRAMES, _CHOICE_BINS
    share = ndimage.uniform_filter(weights * (still * difference.conj()).real, box)
    share /= np.maximum(ndimage.uniform_filter(weights * apart, box), 1e-6)
    difference *= np.clip(share, 0, 1) * belief
    return np.asarray(still - difference)


def _without_motion(
    heard: Spectra, error: Spectra, played: Spectra, profile: Block, leak: Block
) -> Spectra:
    power = power_of(error)
    tone = in_bins(tone_of(in_bands(power)), len(leak))
    near = _CAUTION * (power + tone / 2 + _UNMODELLED_SHARE * power_of(heard - error)) + TINY
    mic, far = power_of(heard).mean(axis=0), power_of(played).mean(axis=1).sum(axis=0)
    most = _MAX_SPREAD * np.divide(*blurred(np.stack([mic, far + TINY]), 1, _CHOICE_BINS))
    spread = (
        np.minimum(_SPREAD * leak, most) * profile / (profile.sum(axis=1, keepdims=True) + TINY)
    )
    return error - moving_echo(error, played, spread, near)
