"""What the network is trained toward: the near-end voice, and nothing else above the floor."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import max_pool1d

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS, band_edges
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES
from tools.training.examples import COSINE, ERROR, FEATURE_STEP, NOISE, VOICE

# Magnitudes are raised to 0.3, as loudness roughly is.
POWER_EXPONENT = 0.15
# Taking voice away costs this many times as much as leaving echo in.
LOST_VOICE_WEIGHT = 4.0
# Counts echo that shares a band with the voice, which magnitudes alone do not see.
PHASE_WEIGHT = 0.15
# For each decade of power left over the floor in frames with no voice. Even faint echo is heard.
ECHO_ALONE_WEIGHT = 0.011
# That term keeps this far from any voice, so that it does not teach clipping a word's edges.
GUARD_STEPS = 6
# Frames with no voice count less once their error is above this share of the call's level.
LOUD_SHARE = 0.1
LOUD_EXPONENT = 0.3
# They count more before the delay is found, when the whole echo is in the error, and under 250 Hz,
# where thumps are loudest and a late syllable costs least.
SEARCHING_EMPHASIS = 1.3
THUMP_BANDS = 5
THUMP_WEIGHT = 1.5
FOUND = 0  # the feature that is negative during the search
# Words are understood from how each third of an octave rises and falls over about 0.4 s, so the
# output's envelopes should correlate with the voice's. A pause is 35 dB under the call's level.
ENVELOPE_WEIGHT = 0.4
ENVELOPE_STEPS = 48
ENVELOPE_EDGES_HZ = 134 * 2 ** (np.arange(16) / 3)
PAUSE_SHARE = 3e-4
# Nothing is gained under a tenth of the room's noise power, or 55 dB under the call's level.
NOISE_FLOOR_SHARE = 0.1
LEVEL_FLOOR_SHARE = 3e-6
# The band feature that gives the microphone's power back, and its scale.
MIC_OVER_ERROR = 1
LOG2_PER_UNIT = 3

_EDGES = band_edges(BINS_TO_8_KHZ)[: SPEECH_BANDS + 1].astype(np.float32)
_WIDTHS = torch.from_numpy(np.diff(_EDGES))
_THIRD_OF_BAND = np.digitize((_EDGES[:-1] + _EDGES[1:]) * 4000 / BINS_TO_8_KHZ, ENVELOPE_EDGES_HZ)
_THIRDS = _WIDTHS[:, None] * torch.from_numpy(
    _THIRD_OF_BAND[:, None] == np.arange(1, len(ENVELOPE_EDGES_HZ))
)


def call_level(call: NDArray[np.void]) -> float:
    """log2 of the power that a call's loss is measured against: its voice's, else its echo's."""
    targets = call["targets"][::4].astype(np.float32)
    own = call["features"][::4, WIDTH:].reshape(len(targets), -1, BAND_FEATURES, WIDTH)
    removed = own[:, :, MIC_OVER_ERROR].reshape(len(targets), -1) * FEATURE_STEP * LOG2_PER_UNIT
    voice, mic = (
        np.sqrt(np.exp2(x).mean(axis=1)) for x in (targets[:, VOICE], targets[:, ERROR] + removed)
    )
    voice, mic = ((x * x).sum() / x.sum() for x in (voice, mic))  # pauses hardly count
    return float(2 * np.log2(voice if voice > 0.01 * mic else mic))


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


def loss(gains: Tensor, features: Tensor, targets: Tensor, level: Tensor) -> Tensor:
    """`targets` is (steps, calls, 4, bands) and `level` is each call's `call_level`."""
    with torch.no_grad():
        error, voice, noise = (
            (targets[:, :, row] - level[:, None]).exp2() for row in (ERROR, VOICE, NOISE)
        )
        floor = NOISE_FLOOR_SHARE * noise + LEVEL_FLOOR_SHARE
        wanted = ((torch.minimum(voice, error) + floor).log() * POWER_EXPONENT).exp()
        mismatch = 2 * PHASE_WEIGHT * (1 - targets[:, :, COSINE]) * wanted * voice / (voice + floor)
        total_floor = floor @ _WIDTHS
        has_voice = (voice @ _WIDTHS > total_floor).float().T
        is_echo_alone = 1 - max_pool1d(has_voice, 2 * GUARD_STEPS + 1, 1, GUARD_STEPS).T
        # A knock far above the voice must not teach the network to fear every first syllable.
        emphasis = (error.mean(dim=2) / LOUD_SHARE).clamp(min=1) ** -LOUD_EXPONENT
        emphasis = torch.where(features[..., FOUND] < 0, SEARCHING_EMPHASIS, emphasis)
        emphasis = torch.where(is_echo_alone > 0, emphasis, 1.0)
        weight = _WIDTHS**0.3 / (_WIDTHS**0.3).sum()
    left = gains * gains * error
    got = ((left + floor).log() * POWER_EXPONENT).exp()
    miss = got - wanted
    each = miss * miss * torch.where(miss < 0, LOST_VOICE_WEIGHT, 1.0) + mismatch * got
    leak = torch.log10(1 + left @ _WIDTHS / total_floor) * is_echo_alone
    thumps = (each[..., :THUMP_BANDS] @ weight[:THUMP_BANDS]) * is_echo_alone
    by_step = (each @ weight + ECHO_ALONE_WEIGHT * leak) * emphasis + THUMP_WEIGHT * thumps
    return by_step.mean() + ENVELOPE_WEIGHT * _envelope_mismatch(left, voice)
