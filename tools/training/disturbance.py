"""How much the difference between the output and the voice disturbs a listener.

The model of hearing is that of ITU-T P.862, made smooth: loudness on the Bark scale, of which a
part is masked; a second cost for sound that was added; and means in which the worst moments of
each syllable count most.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_BANDS = 40  # of half a Bark
_LOWEST_HZ, _BASS_CORNER_HZ = 50, 150
# Powers are over the threshold of hearing at 1 kHz, and the voice is played at 75 dB.
_VOICE_POWER = 3e7
_ZWICKER_EXPONENT, _SONE_PER_BARK = 0.23, 0.187
_MASKED_SHARE = 0.25
# A change of a whole step's level hardly disturbs, unless it makes the step inaudible.
_FAINT_STEP_POWER, _LEAST_LEVELLING, _MOST_LEVELLING = 5e3, 3e-4, 5
# Sound counts as added from 3 times the voice's power on, and for up to 12 times as much.
_FAINT_BAND_POWER, _ADDED_EXPONENT, _ADDED_FROM, _MOST_ADDED = 50, 1.2, 3, 12
_ADDED_SHARPNESS = 4
# The same difference disturbs a little more in a pause.
_PAUSE_POWER, _LOUD_POWER, _PAUSE_EXPONENT = 1e5, 1e7, -0.04
_LEAST_DISTURBANCE, _MOST_DISTURBANCE = 0.05, 45
_SYLLABLE_MS, _SYLLABLE_HOP_MS, _SYLLABLE_NORM = 320, 224, 6
# Each gives points on a five-point scale.
_DIFFERENCE_WEIGHT, _ADDED_WEIGHT = 0.1, 0.0309
_TINY = 1e-6


def _to_bark(hz: NDArray[np.floating] | float) -> NDArray[np.floating]:
    return 6 * np.arcsinh(np.asarray(hz) / 600)


class Disturbance:
    def __init__(self, edges_hz: NDArray[np.floating], step_ms: int) -> None:
        """For band powers that are means over their bins, and one at the voice's level."""
        given = _to_bark(edges_hz)[:, None]
        edges, self._width_bark = np.linspace(
            _to_bark(_LOWEST_HZ), given[-1, 0], _BANDS + 1, retstep=True
        )
        overlap = (np.minimum(given[1:], edges[1:]) - np.maximum(given[:-1], edges[:-1])).clip(0)
        shares = overlap / np.diff(given, axis=0) * np.diff(edges_hz)[:, None] / edges_hz[-1]
        khz = 0.6 * np.sinh((edges[1:] + edges[:-1]) / 12)
        bass = np.minimum((1000 * khz / _BASS_CORNER_HZ) ** 4, 1)
        self._pooling = torch.tensor(_VOICE_POWER * shares * bass, dtype=torch.float32)
        # Terhardt's threshold in quiet.
        threshold_db = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
        self._threshold = torch.tensor(10 ** (threshold_db / 10), dtype=torch.float32).clamp(0.5)
        self._syllable_steps = _SYLLABLE_MS // step_ms, _SYLLABLE_HOP_MS // step_ms

    def _loudness(self, power: Tensor) -> Tensor:
        over = (0.5 + 0.5 * power / self._threshold) ** _ZWICKER_EXPONENT - 1
        return _SONE_PER_BARK * (2 * self._threshold) ** _ZWICKER_EXPONENT * over.clamp(min=0)

    def _over_time(self, by_step: Tensor) -> Tensor:
        bounded = _MOST_DISTURBANCE * (by_step / _MOST_DISTURBANCE).tanh() + _LEAST_DISTURBANCE
        syllables = bounded.unfold(0, *self._syllable_steps).pow(_SYLLABLE_NORM).mean(dim=2)
        return syllables.pow(2 / _SYLLABLE_NORM).mean(dim=0).sqrt().mean()

    def __call__(self, output: Tensor, voice: Tensor) -> tuple[Tensor, Tensor]:
        """For any difference, and for added sound. The powers are (steps, calls, bands)."""
        output, voice = output @ self._pooling, voice @ self._pooling
        output_sum, voice_sum = output.sum(dim=2), voice.sum(dim=2)
        levelling = (voice_sum + _FAINT_STEP_POWER) / (output_sum + _FAINT_STEP_POWER)
        output = output * levelling.clamp(_LEAST_LEVELLING, _MOST_LEVELLING)[..., None]
        got, wanted = self._loudness(output), self._loudness(voice)
        heard = ((got - wanted).abs() - _MASKED_SHARE * torch.minimum(got, wanted)).clamp(min=0)
        ratio = ((output + _FAINT_BAND_POWER) / (voice + _FAINT_BAND_POWER)) ** _ADDED_EXPONENT
        is_added = torch.sigmoid(_ADDED_SHARPNESS * (ratio / _ADDED_FROM).log())
        weight = ((voice_sum + _PAUSE_POWER) / _LOUD_POWER) ** _PAUSE_EXPONENT * self._width_bark
        difference = (heard.square().mean(dim=2) * self._width_bark + _TINY).sqrt() * _BANDS
        added = (heard * ratio.clamp(max=_MOST_ADDED) * is_added).sum(dim=2)
        difference, added = (self._over_time(x * weight) for x in (difference, added))
        return _DIFFERENCE_WEIGHT * difference, _ADDED_WEIGHT * added
