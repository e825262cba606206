"""The short-time spectra in which the echo is fitted. They are `(frames, bins)` at every rate."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from echo_ddsaf.offline._spectra import Spectra
from echo_ddsaf.offline._streams import Block

HOP_S = 0.016
OVERLAP = 4  # with Hann windows, a bin then leaks about 45 dB less than it holds into the next
REDUNDANCY = 2.0  # this many overlapping frames tell as much as one independent frame
TINY = 1e-18  # a power far under any recording's, whose inverse float32 can still square

_NEGLIGIBLE_DRIFT = 2e-6
_BATCH = 128  # frames that are transformed at once, which keeps the work in the cache

Read = Callable[[int, int], Block]  # (first sample, count) -> (count, channels)


class Frames:
    """Frame `t` is centred on sample `t * hop`, and its bins lie about 16 Hz apart."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.hop = int(fft.next_fast_len(round(HOP_S * rate), real=True))
        self.size = OVERLAP * self.hop
        self.bins = self.size // 2 + 1
        self.radians = np.linspace(0, np.pi, self.bins, dtype=np.float32)  # for each sample
        hann = np.sin(np.pi * np.arange(self.size) / self.size) ** 2
        self._analysis = (hann / self.hop).astype(np.float32)  # the same levels at every rate
        self._synthesis = (hann * self.hop**2 / np.sum(hann**2)).astype(np.float32)

    def bin_of(self, hz: float) -> int:
        """How many bins reach up to this frequency."""
        return min(round(hz * self.size / self.rate) + 1, self.bins)

    def count(self, samples: int) -> int:
        """Frames that reach past this many samples, so that the last is rebuilt well."""
        return samples // self.hop + 2

    def analyse(self, samples: Block) -> Spectra:
        count = self.count(len(samples))
        padded = np.pad(samples.astype(np.float32, copy=False), (self.size // 2, self.size))
        frames = np.lib.stride_tricks.sliding_window_view(padded, self.size)[:: self.hop]
        spectra = np.empty((count, self.bins), np.complex64)
        for at in range(0, count, _BATCH):
            spectra[at : at + _BATCH] = fft.rfft(frames[:count][at : at + _BATCH] * self._analysis)
        return spectra

    def synthesise(self, spectra: Spectra, samples: int) -> Block:
        hops = np.zeros((len(spectra) + OVERLAP, self.hop), np.float32)
        for at in range(0, len(spectra), _BATCH):
            frames = fft.irfft(spectra[at : at + _BATCH], self.size) * self._synthesis
            for k, part in enumerate(np.split(frames, OVERLAP, axis=1)):
                hops[at + k : at + k + len(part)] += part
        # The first and last samples lack a frame's share.
        shares = (self._analysis * self._synthesis).reshape(OVERLAP, self.hop)
        hops[OVERLAP // 2] /= 1 - shares[-1]
        hops[len(spectra)] /= 1 - shares[0]
        return hops.ravel()[self.size // 2 :][:samples]

    def delayed(
        self, read: Read, centres: NDArray[np.float64], drift: float, bins: int | None = None
    ) -> Spectra:
        """`(channels, frames, bins)` around positions that may fall between samples.

        Within a frame the position runs slow by `drift`, which is corrected to the first order.
        """
        whole = np.rint(centres).astype(np.int64)
        radians = self.radians[:bins]
        spectra = np.empty((read(0, 0).shape[1], len(whole), len(radians)), np.complex64)
        slanted = self._analysis * (np.arange(self.size, dtype=np.float32) - self.size // 2)
        jumps = np.flatnonzero(np.abs(np.diff(whole)) > self.size) + 1
        edges = sorted({*range(0, len(whole), _BATCH), *map(int, jumps), len(whole)})
        for part in map(slice, edges, edges[1:]):
            first = int(whole[part].min())
            samples = read(first - self.size // 2, int(np.ptp(whole[part])) + self.size).T
            frames = np.lib.stride_tricks.sliding_window_view(samples, self.size, axis=1)
            frames = frames[:, whole[part] - first]
            batch = fft.rfft(frames * self._analysis)[..., :bins]
            if abs(drift) > _NEGLIGIBLE_DRIFT:
                batch -= fft.rfft(frames * slanted)[..., :bins] * (1j * float(drift) * radians)
            turn = (centres[part] - whole[part]).astype(np.float32)[:, None] * radians
            spectra[:, part] = batch * (np.cos(turn) + 1j * np.sin(turn))
        return spectra


def blurred(values: Block, frames: int, bins: int) -> Block:
    """The mean over a box. Its sums are taken afresh, since running ones lose the faint places."""
    for axis, width in (-2, frames), (-1, bins):
        if width > 1:
            places = np.arange(-(width // 2), values.shape[axis] + width // 2)
            padded = np.moveaxis(values.take(places, axis, mode="clip"), axis, 0)
            count = values.shape[axis]
            total = padded[:count] + padded[1 : 1 + count]
            for shift in range(2, width):
                total += padded[shift : shift + count]
            total /= width
            values = np.moveaxis(total, 0, axis)
    return values
