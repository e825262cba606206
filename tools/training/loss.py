"""What a network is trained toward: the near-end voice, and nothing else above a floor."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, softplus

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS, band_edges
from echo_ddsaf.canceller._suppressor._network import INPUTS
from tools.training.examples import COSINE, ERROR, VOICE
from tools.training.model import Suppressor


class Aim(NamedTuple):
    """What sets the two networks apart."""

    noise_floor_share: float  # nothing is gained under this share of the room's steady noise
    lost_voice_weight: float  # taking voice away costs this many times as much as leaving echo in
    echoless_weight: float  # how much more often a call with no echo is drawn
    envelope_weight: float  # of the term for intelligibility
    distortion_weight: float  # of the term for loud bursts, such as keys and barks


AIMS = {
    "suppressor": Aim(0.1, 4.0, 0.5, 0.45, 0.01),
    "denoiser": Aim(0.003, 2.0, 1.0, 1.0, 0.04),
}


class Batch(NamedTuple):
    """(steps, calls, ...), with the full-band calls first."""

    features: Tensor  # up to 8 kHz
    top_features: Tensor  # above that, of the full-band calls alone
    targets: Tensor
    speech: Tensor
    noise: Tensor  # (calls, bands)
    level: Tensor  # (calls, 1)


# Neighbouring steps say much the same, so the gains are judged at every second one.
STRIDE = 2
# Magnitudes are raised to 0.3, as loudness roughly is.
POWER_EXPONENT = 0.15
# Counts echo that shares a band with the voice, which magnitudes alone do not see.
PHASE_WEIGHT = 0.15
# For each decade of power left over the floor in frames with no voice. Even faint echo is heard.
ECHO_ALONE_WEIGHT = 0.011
# That term keeps this far from any voice, so that it does not teach clipping a word's edges.
GUARD_STEPS = 6 // STRIDE
# Frames with no voice count less once their error is above this share of the call's level.
LOUD_SHARE = 0.1
LOUD_EXPONENT = 0.2
# They count more before the delay is found, when the whole echo is in the error, and under 250 Hz,
# where thumps are loudest and a late syllable costs least.
SEARCHING_EMPHASIS = 1.3
THUMP_BANDS = 5
THUMP_WEIGHT = 1.5
FOUND, FAR_ACTIVE = 0, 9  # features of the whole signal, which are -1 or 1
# Words are understood from how each third of an octave rises and falls over about 0.4 s, so the
# output's envelopes should correlate with the voice's. A pause is 35 dB under the call's level.
ENVELOPE_STEPS = 48 // STRIDE
ENVELOPE_EDGES_HZ = 134 * 2 ** (np.arange(16) / 3)
PAUSE_SHARE = 3e-4
# Nothing is gained 55 dB under the call's level.
LEVEL_FLOOR_SHARE = 3e-6
# Distortion 23 dB under the voice is harmless. Where there is no voice, a quiet one is assumed.
HARMLESS_DISTORTION = 5e-3
QUIET_VOICE_SHARE = 0.03
TOP_WEIGHT = 0.05
# Of the speech output's cross-entropy. A false start interrupts an agent, so it counts double.
SPEECH_WEIGHT = 0.04
FALSE_SPEECH_WEIGHT = 2.0

_EDGES = band_edges(BINS_TO_8_KHZ)[: SPEECH_BANDS + 1].astype(np.float32)
_WIDTHS = torch.from_numpy(np.diff(_EDGES))
_BAND_WEIGHTS = _WIDTHS**0.3 / (_WIDTHS**0.3).sum()
_THIRD_OF_BAND = np.digitize((_EDGES[:-1] + _EDGES[1:]) * 4000 / BINS_TO_8_KHZ, ENVELOPE_EDGES_HZ)
_THIRDS = _WIDTHS[:, None] * torch.from_numpy(
    _THIRD_OF_BAND[:, None] == np.arange(1, len(ENVELOPE_EDGES_HZ))
)


def _envelope_mismatch(left: Tensor, voice: Tensor) -> Tensor:
    """One less the correlation of two band powers' envelopes, over the steps that have voice."""
    is_speech = voice.mean(dim=2, keepdim=True) > PAUSE_SHARE
    envelopes = [(power @ _THIRDS + LEVEL_FLOOR_SHARE).sqrt() for power in (left, voice)]
    mask, got, wanted = (
        x.unfold(0, ENVELOPE_STEPS, ENVELOPE_STEPS // 2 - 1)
        for x in (is_speech.float(), *envelopes)
    )
    steps = mask.sum(dim=3, keepdim=True).clamp(min=1)
    got, wanted = (mask * (x - (mask * x).sum(dim=3, keepdim=True) / steps) for x in (got, wanted))
    energies = [(x * x).sum(dim=3) + ENVELOPE_STEPS * PAUSE_SHARE for x in (got, wanted)]
    apart = got * energies[0].rsqrt()[..., None] - wanted * energies[1].rsqrt()[..., None]
    return ((apart * apart).sum(dim=3) / 2 * mask.mean(dim=3) ** 2).mean()


class _Powers(NamedTuple):
    error: Tensor
    voice: Tensor
    floor: Tensor
    cosine: Tensor


def _powers(batch: Batch, aim: Aim, steps: slice, calls: slice, bands: slice) -> _Powers:
    targets, level = batch.targets[steps, calls, :, bands].float(), batch.level[calls]
    error, voice = ((targets[:, :, row] - level).exp2() for row in (ERROR, VOICE))
    floor = aim.noise_floor_share * (batch.noise[calls, bands] - level).exp2() + LEVEL_FLOOR_SHARE
    return _Powers(error, voice, floor, targets[:, :, COSINE])


def _loudness_errors(left: Tensor, p: _Powers, aim: Aim) -> Tensor:
    wanted = ((torch.minimum(p.voice, p.error) + p.floor).log() * POWER_EXPONENT).exp()
    mismatch = 2 * PHASE_WEIGHT * (1 - p.cosine) * wanted * p.voice / (p.voice + p.floor)
    got = ((left + p.floor).log() * POWER_EXPONENT).exp()
    miss = got - wanted
    return miss * miss * (1 + (aim.lost_voice_weight - 1) * (miss < 0)) + mismatch * got


def _distortion(gains: Tensor, p: _Powers) -> Tensor:
    """Decades of squared waveform error over each call's voice. Loud bursts weigh most here."""
    shared = gains * p.cosine * (p.error * p.voice).sqrt()
    wrong = (gains * gains * p.error - 2 * shared + p.voice).mean(dim=0) @ _WIDTHS
    voice = p.voice.mean(dim=0) @ _WIDTHS + QUIET_VOICE_SHARE * BINS_TO_8_KHZ
    return torch.log10(wrong.clamp(min=0) / voice + HARMLESS_DISTORTION).mean() - np.log10(
        HARMLESS_DISTORTION
    )


def loss(model: Suppressor, hidden: Tensor, batch: Batch, aim: Aim, phase: int = 0) -> Tensor:
    """The gains' loss and the speech output's. `phase` says which steps are judged."""
    steps = slice(phase % STRIDE, None, STRIDE)
    features, p = (
        batch.features[steps],
        _powers(batch, aim, steps, slice(None), slice(SPEECH_BANDS)),
    )
    total_floor = p.floor @ _WIDTHS
    has_voice = (p.voice @ _WIDTHS > total_floor).float().T
    is_echo_alone = 1 - max_pool1d(has_voice, 2 * GUARD_STEPS + 1, 1, GUARD_STEPS).T
    # A knock far above the voice must not teach the network to fear every first syllable.
    emphasis = (p.error.mean(dim=2) / LOUD_SHARE).clamp(min=1) ** -LOUD_EXPONENT
    is_searching = (features[..., FOUND] < 0) & (features[..., FAR_ACTIVE] > 0)
    emphasis = torch.where(is_searching, SEARCHING_EMPHASIS, emphasis)
    emphasis = torch.where(is_echo_alone > 0, emphasis, 1.0)

    gains = model.gains(hidden[steps], features[..., WIDTH:INPUTS])
    left = gains.square() * p.error
    each = _loudness_errors(left, p, aim)
    leak = torch.log10(1 + left @ _WIDTHS / total_floor) * is_echo_alone
    thumps = (each[..., :THUMP_BANDS] @ _BAND_WEIGHTS[:THUMP_BANDS]) * is_echo_alone
    by_step = (each @ _BAND_WEIGHTS + ECHO_ALONE_WEIGHT * leak) * emphasis + THUMP_WEIGHT * thumps
    of_gains = by_step.mean() + aim.envelope_weight * _envelope_mismatch(left, p.voice)
    of_gains += aim.distortion_weight * _distortion(gains, p)

    if full_band := batch.top_features.shape[1]:
        top = _powers(batch, aim, steps, slice(full_band), slice(SPEECH_BANDS, None))
        gains = model.gains(hidden[steps, :full_band], batch.top_features[steps], above_8_khz=True)
        of_gains += TOP_WEIGHT * _loudness_errors(gains.square() * top.error, top, aim).mean()

    weight = (batch.speech > 0) + FALSE_SPEECH_WEIGHT * (batch.speech < 0)
    of_speech = (weight * softplus(-batch.speech * model.speech(hidden)[..., 0])).mean()
    return torch.stack([of_gains, SPEECH_WEIGHT * of_speech])
