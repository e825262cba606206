"""Keeping the microphone's own voice when the far file holds it too.

A canceller removes whatever it can predict from its reference. So the voice's copy is muted in
the reference, and the output is held to what the true echo could have taken from the microphone.
Both steps compare levels alone, so they survive drift, movement and codecs.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from echo_ddsaf.offline._search import Path
from echo_ddsaf.offline._spectra import (
    BAND_STARTS,
    HOP,
    HOP_S,
    SEARCH_RATE_HZ,
    Narrow,
    Spectra,
    power_of,
)
from echo_ddsaf.offline._streams import Block, Signal, finite, recut, resampled

_DECAY_DB = 1.5  # for each hop: a room that rings for 0.6 s
_RINGING_HOPS = 40
_EARLY_HOPS = 1  # a path's lag is that of its strongest reflection, not always of its first
_CONTEXT_HOPS = _RINGING_HOPS + _EARLY_HOPS
_MAX_MARGIN = 4.0  # 6 dB: what stands further over a predicted bleed is another sound
_GUARD_MARGIN = 2.0  # the output may lose up to this much of the predicted echo
_LEAST_WEIGHT = 0.1  # of a band in which the two directions are equally loud
# A side's own talker is talking if this share of its sound is more than bleed.
_OWN_SHARE, _GUEST_SHARE = 0.25, 0.2
_OWN_HOPS = 7  # a voice lasts 60 ms; a room's response strays from its mean gain more briefly
_PIECE_HOPS = 128  # 2 s, in which a lag counts as constant
_BAND_OF_BIN = np.maximum(np.searchsorted(BAND_STARTS, np.arange(HOP + 1), "right") - 1, 0)
_TINY = 1e-30

# Takes spectra `(hops, channels, bins)`, the hops' times and the bins' frequencies.
Change = Callable[[Spectra, NDArray[np.float64], NDArray[np.float64]], Spectra]


@dataclass(frozen=True)
class Bleed:
    """A pair in which each side hears the other."""

    mic: Narrow
    far: Narrow
    echo: Path
    own_voice: Path

    def reference(self, far: Signal, rate: int) -> Signal:
        """The far end at `rate`, without the places that the microphone's voice fills."""

        def mute(
            spectra: Spectra, times_s: NDArray[np.float64], hz: NDArray[np.float64]
        ) -> Spectra:
            return spectra * _sampled(self._far_gains, times_s, hz)

        return replace(
            far, rate=rate, blocks=lambda: _changed(resampled(far, rate), rate, far.channels, mute)
        )

    def guarded(self, both: Iterable[Block], rate: int, channels: int) -> Iterator[Block]:
        """The output, from blocks of the microphone's channels followed by the output's."""

        def fill(
            spectra: Spectra, times_s: NDArray[np.float64], hz: NDArray[np.float64]
        ) -> Spectra:
            mic, clean = spectra[:, :channels], spectra[:, channels:]
            least = mic * _sampled(self._least_gains, times_s, hz)
            return np.where(power_of(clean) < power_of(least), least, clean)

        return _changed(both, rate, 2 * channels, fill)

    def _far_gains(self, start: int, hops: int) -> Block:
        """From sample `start` of the far end: 0 where it is the microphone's voice, else 1."""
        mic_start = start + self._lag(self.own_voice, start, from_far=True) - _RINGING_HOPS * HOP
        heard, echo = self._heard_and_echo(mic_start, hops + _CONTEXT_HOPS, muted=False)
        copy = _ringing(heard * self._user_talks(heard, echo)) / _gains(self.own_voice)
        played = power_of(self.far.spectra(start, hops))
        guest_talks = self._share_beyond(played, copy) > _GUEST_SHARE
        return np.asarray(guest_talks & (played > self._margin * copy), np.float32)

    def _least_gains(self, start: int, hops: int) -> Block:
        """From sample `start` of the microphone: the share of its amplitude that is no echo."""
        heard, echo = self._heard_and_echo(start, hops, muted=True)
        share = np.maximum(1 - self._guard_margin * echo / (heard + _TINY), 0)
        return np.asarray(np.sqrt(share) * self._user_talks(heard, echo))

    def _heard_and_echo(self, start: int, hops: int, *, muted: bool) -> tuple[Block, Block]:
        """The microphone's power, and the most of it that the far end's echo should be."""
        far_start = start - self._lag(self.echo, start) - _RINGING_HOPS * HOP
        played = power_of(self.far.spectra(far_start, hops + _CONTEXT_HOPS))
        if muted:
            played *= self._far_gains(far_start, len(played))
        return power_of(self.mic.spectra(start, hops)), _gains(self.echo) * _ringing(played)

    def _user_talks(self, heard: Block, echo: Block) -> NDArray[np.bool_]:
        share = ndimage.median_filter(self._share_beyond(heard, echo), (_OWN_HOPS, 1))
        return np.asarray(share > _OWN_SHARE)

    def _share_beyond(self, power: Block, bleed: Block) -> Block:
        """`(hops, 1)`: how much of a side's sound the other's bleed does not explain.

        A band counts by how far apart the two directions' gains are in it.
        """
        weighted = np.sqrt(power) * (np.log(self._margin) + _LEAST_WEIGHT)
        weighted[:, : BAND_STARTS[0]] = 0
        beyond = np.sum(weighted * (power > self._margin * bleed), axis=1, keepdims=True)
        return np.asarray(beyond / (weighted.sum(axis=1, keepdims=True) + _TINY))

    @cached_property
    def _margin(self) -> Block:
        """Halfway, in decibels, between the two directions' gains, within limits."""
        halfway = np.sqrt(_gains(self.own_voice) / _gains(self.echo))
        return np.asarray(np.clip(halfway, 1, _MAX_MARGIN))

    @cached_property
    def _guard_margin(self) -> Block:
        """Less where the voice comes back loud by way of the far end: cancelling costs it that."""
        round_trip = np.minimum(np.sqrt(_gains(self.echo) / _gains(self.own_voice)), 1)
        return np.asarray(_GUARD_MARGIN * (1 - round_trip) ** 2)

    @staticmethod
    def _lag(path: Path, start: int, *, from_far: bool = False) -> int:
        times_s = path.times_s - path.lags_s if from_far else path.times_s
        middle_s = start / SEARCH_RATE_HZ + _PIECE_HOPS * HOP_S / 2
        return round(float(path.lags_s[np.abs(times_s - middle_s).argmin()]) * SEARCH_RATE_HZ)


def _gains(path: Path) -> Block:
    """The power gain from far end to microphone, for each bin."""
    return np.asarray(10 ** (path.band_gains_db[_BAND_OF_BIN] / 10))


def _ringing(power: Block) -> Block:
    """The most that a room makes of `power`, whose first and last hops are only its context."""
    slope_db = _DECAY_DB * np.arange(len(power), dtype=np.float32)[:, None]
    held_db = np.maximum.accumulate(10 * np.log10(power + _TINY) + slope_db) - slope_db
    held = 10 ** (held_db[_RINGING_HOPS:] / 10)
    return np.asarray(np.maximum(held[:-_EARLY_HOPS], held[_EARLY_HOPS:]))


def _sampled(
    gains: Callable[[int, int], Block], times_s: NDArray[np.float64], hz: NDArray[np.float64]
) -> Block:
    """Narrow-band gains at these times and frequencies. Above the band, its top's mean holds."""
    hops = np.rint((times_s - times_s[0]) / HOP_S).astype(np.intp)
    narrow = gains(round(times_s[0] * SEARCH_RATE_HZ), int(hops[-1]) + 1)[hops]
    top = BAND_STARTS[-1] + (HOP - BAND_STARTS[-1]) // 2  # the resampler cuts the last bins
    narrow[:, top] = narrow[:, BAND_STARTS[-2] : top].mean(axis=1)
    bins = np.minimum(np.rint(hz * 2 * HOP_S).astype(np.intp), top)
    return np.asarray(narrow[:, None, bins], np.float32)


def _changed(blocks: Iterable[Block], rate: int, channels: int, change: Change) -> Iterator[Block]:
    """The stream with its short-time spectra changed. It keeps its timing, and may run on a hop."""
    hop = fft.next_fast_len(round(HOP_S * rate), real=True)
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    hz = fft.rfftfreq(2 * hop, 1 / rate)
    last, overlap = np.zeros((1, channels, hop), np.float32), None
    done = 0
    for block in recut(
        chain(blocks, [np.zeros((2 * hop, channels), np.float32)]), _PIECE_HOPS * hop
    ):
        if not (count := len(block) // hop):
            break
        whole = finite(block[: count * hop]).astype(np.float32, copy=False)
        halves = np.concatenate([last, whole.reshape(count, hop, channels).swapaxes(1, 2)])
        spectra = fft.rfft(np.concatenate([halves[:-1], halves[1:]], axis=2) * window)
        frames = fft.irfft(change(spectra, (done + np.arange(count)) * hop / rate, hz)) * window
        overlap = np.zeros_like(frames[:1, :, hop:]) if overlap is None else overlap
        joined = frames[..., :hop] + np.concatenate([overlap, frames[:-1, :, hop:]])
        yield joined.swapaxes(1, 2).reshape(count * hop, -1)[0 if done else hop :]
        last, overlap, done = halves[-1:], frames[-1:, :, hop:], done + count
