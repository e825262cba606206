"""What a network is trained toward: the near-end voice, and nothing else above a floor."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, softplus

from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS, STEP_MS, band_edges
from tools.training.disturbance import Disturbance
from tools.training.examples import COSINE, ERROR, VOICE
from tools.training.passes import JUDGED_EVERY
from tools.training.recipe import Aim

# The steps here are the judged ones.
_JUDGED_MS = JUDGED_EVERY * STEP_MS
# Magnitudes are raised to 0.3, as loudness roughly is.
POWER_EXPONENT = 0.15
# The share of that error which is of the complex spectrum. It counts noise and echo that share a
# band with the voice, which magnitudes alone do not see.
PHASE_SHARE = 0.3
# The term for what is left with no voice keeps this far from any, so that it does not teach
# clipping a word's edges.
GUARD_STEPS = 48 // _JUDGED_MS
# Words are understood from how each third of an octave rises and falls over about 0.4 s, so the
# output's envelopes should correlate with the voice's. A pause is 35 dB under the call's level.
ENVELOPE_STEPS = 384 // _JUDGED_MS
ENVELOPE_EDGES_HZ = 134 * 2 ** (np.arange(16) / 3)
PAUSE_SHARE = 3e-4
# Nothing is gained 55 dB under the call's level.
LEVEL_FLOOR_SHARE = 3e-6
# Distortion 30 dB under the voice is harmless. Where there is no voice, a quiet one is assumed.
HARMLESS_DISTORTION = 1e-3
QUIET_VOICE_SHARE = 0.03
# The share of the floor that a listener is taken to hear, under the voice and the output alike.
HEARD_FLOOR_SHARE = 0.3
# Of a full-band call's error above 8 kHz.
TOP_WEIGHT = 0.05
# A false start interrupts an agent, so it counts double.
FALSE_SPEECH_WEIGHT = 2.0

_EDGES = band_edges(BINS_TO_8_KHZ)[: SPEECH_BANDS + 1].astype(np.float32)
_WIDTHS = torch.from_numpy(np.diff(_EDGES))
# As on the mel scale, a bin counts less the higher it lies.
_CENTRES_HZ = (_EDGES[:-1] + _EDGES[1:]) * 4000 / BINS_TO_8_KHZ
_BAND_WEIGHTS = _WIDTHS / torch.from_numpy(np.sqrt(700 + _CENTRES_HZ))
_BAND_WEIGHTS /= _BAND_WEIGHTS.sum()
_THIRDS = _WIDTHS[:, None] * torch.from_numpy(
    np.digitize(_CENTRES_HZ, ENVELOPE_EDGES_HZ)[:, None] == np.arange(1, len(ENVELOPE_EDGES_HZ))
)
_DISTURBANCE = Disturbance(_EDGES * 8000 / BINS_TO_8_KHZ, _JUDGED_MS)


class Powers(NamedTuple):
    """(steps, calls, bands), over each call's level."""

    error: Tensor
    voice: Tensor
    cosine: Tensor  # between those two
    floor: Tensor  # (calls, bands)


def to_powers(targets: Tensor, noise: Tensor, aim: Aim) -> Powers:
    error, voice, cosine = (targets[:, :, row].float() for row in (ERROR, VOICE, COSINE))
    floor = aim.noise_floor_share * noise + LEVEL_FLOOR_SHARE
    return Powers(error.exp2_(), voice.exp2_(), cosine, floor)


def _loudness_errors(left: Tensor, p: Powers, aim: Aim) -> Tensor:
    wanted = ((p.voice + p.floor).log_() * POWER_EXPONENT).exp_()
    mismatch = 2 * PHASE_SHARE * (1 - p.cosine) * wanted * p.voice / (p.voice + p.floor)
    got = ((left + p.floor).log() * POWER_EXPONENT).exp()
    miss = got - wanted
    weight = (miss.detach().sign() * -0.5 + 0.5) * (aim.lost_voice_weight - 1) + 1
    return miss.square() * weight + mismatch * got


def _leak(left: Tensor, p: Powers) -> Tensor:
    """Decades of power over the floor, in the steps with no voice. Even faint echo is heard."""
    floor = p.floor @ _WIDTHS
    has_voice = (p.voice @ _WIDTHS > floor).float().T
    is_alone = 1 - max_pool1d(has_voice, 2 * GUARD_STEPS + 1, 1, GUARD_STEPS).T
    return (torch.log10(1 + left @ _WIDTHS / floor) * is_alone).mean()


def _envelope_mismatch(left: Tensor, voice: Tensor) -> Tensor:
    """One less the correlation of two band powers' envelopes, over the steps that have voice."""
    is_speech = voice.mean(dim=2, keepdim=True) > PAUSE_SHARE
    envelopes = [(power @ _THIRDS + LEVEL_FLOOR_SHARE).sqrt() for power in (left, voice)]
    mask, got, wanted = (
        x.unfold(0, ENVELOPE_STEPS, ENVELOPE_STEPS // 2 + 1)
        for x in (is_speech.float(), *envelopes)
    )
    steps = mask.sum(dim=3, keepdim=True).clamp(min=1)
    got, wanted = (mask * (x - (mask * x).sum(dim=3, keepdim=True) / steps) for x in (got, wanted))
    energies = [(x * x).sum(dim=3) + ENVELOPE_STEPS * PAUSE_SHARE for x in (got, wanted)]
    apart = got * energies[0].rsqrt()[..., None] - wanted * energies[1].rsqrt()[..., None]
    return ((apart * apart).sum(dim=3) / 2 * mask.mean(dim=3) ** 2).mean()


def _distortion(gains: Tensor, left: Tensor, p: Powers) -> Tensor:
    """Decades of squared waveform error over each call's voice. Loud bursts weigh most here."""
    shared = gains * (p.cosine * (p.error * p.voice).sqrt_())
    voice = p.voice.mean(dim=0) @ _WIDTHS
    wrong = torch.sub(left, shared, alpha=2).mean(dim=0) @ _WIDTHS + voice
    share = wrong.clamp(min=0) / (voice + QUIET_VOICE_SHARE * BINS_TO_8_KHZ)
    return torch.log10(1 + share / HARMLESS_DISTORTION).mean()


def gains_loss(gains: Tensor, p: Powers, aim: Aim) -> Tensor:
    """Of the bands up to 8 kHz."""
    left, floor = gains.square() * p.error, HEARD_FLOOR_SHARE * p.floor
    difference, added = _DISTURBANCE(left + floor, p.voice + floor)
    return (
        (_loudness_errors(left, p, aim) @ _BAND_WEIGHTS).mean()
        + aim.leak_weight * _leak(left, p)
        + aim.envelope_weight * _envelope_mismatch(left, p.voice)
        + aim.distortion_weight * _distortion(gains, left, p)
        + aim.disturbance_weight * difference
        + aim.added_sound_weight * added
    )


def top_loss(gains: Tensor, p: Powers, aim: Aim) -> Tensor:
    """Of one call's bands above 8 kHz."""
    return TOP_WEIGHT * _loudness_errors(gains.square() * p.error, p, aim).mean()


def speech_loss(logits: Tensor, labels: Tensor, aim: Aim) -> Tensor:
    weight = (labels > 0) + FALSE_SPEECH_WEIGHT * (labels < 0)
    return aim.speech_weight * (weight * softplus(-labels * logits)).mean()
