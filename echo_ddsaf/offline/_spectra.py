"""Signals that can be read at any place, and the narrow mono form in which two are compared."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from tempfile import SpooledTemporaryFile, gettempdir

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from echo_ddsaf._errors import EchoError
from echo_ddsaf.offline._streams import Block, Signal, finite, resampled

SEARCH_RATE_HZ = 8_000  # every loudspeaker and every codec passes most of this band
LOWEST_HZ = 160  # hum and rumble lie below, and match at any lag
SEGMENT_S = 4  # about a sentence
SEGMENT_FRAMES = SEGMENT_S * SEARCH_RATE_HZ

# The spectra in which levels are compared: 32 ms windows whose squares add up to one.
HOP = 128
HOP_S = HOP / SEARCH_RATE_HZ
WINDOW = np.sin(np.pi * (np.arange(2 * HOP) + 0.5) / (2 * HOP)).astype(np.float32)
BAND_STARTS = np.array([5, 12, 20, 32, 48, 72, 100])  # bins; from LOWEST_HZ, in widening steps

_EMPTY_SHARE = 1e-3  # of the mean over all frequencies: below it a band holds only rounding
_QUIET_SHARE = 0.01  # of a frequency's mean: whitening does not raise what is fainter
_IN_MEMORY_BYTES = 1 << 20  # half a minute

Spectra = NDArray[np.complex64]


class Tape:
    """Blocks that can be read again at any place.

    All but a short tape is kept in a temporary file, so that no length needs more memory. Half
    precision keeps its error 70 dB under the sound at any level, which is enough for a reference.
    """

    def __init__(self, blocks: Iterable[Block], channels: int, dtype: str = "float16") -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._dtype = np.dtype(dtype)
        self.frames, self.channels = 0, channels
        try:
            for block in blocks:
                self._append(block)
        except BaseException:
            self.close()
            raise

    def _append(self, block: Block) -> None:
        top = float(np.finfo(self._dtype).max)
        try:
            self._file.write(np.clip(finite(block), -top, top).astype(self._dtype).tobytes())
            self._file.flush()
        except OSError as error:
            raise EchoError(
                f"cannot write a temporary file in {gettempdir()}: {error.strerror};"
                " free some space, or set TMPDIR to another folder"
            ) from error
        self.frames += len(block)

    def read(self, start: int, frames: int) -> Block:
        """`(frames, channels)` from `start`, with silence before and after the signal."""
        samples = np.zeros((frames, self.channels), np.float32)
        first, end = max(start, 0), min(start + frames, self.frames)
        if first < end:
            frame_bytes = self.channels * self._dtype.itemsize
            self._file.seek(first * frame_bytes)
            data = np.frombuffer(self._file.read((end - first) * frame_bytes), self._dtype)
            samples[first - start : end - start] = data.reshape(-1, self.channels)
        return samples

    def blocks(self) -> Iterator[Block]:
        for start in range(0, self.frames, SEGMENT_FRAMES):
            yield self.read(start, min(SEGMENT_FRAMES, self.frames - start))

    def close(self) -> None:
        self._file.close()


class Narrow:
    """A signal as one finite channel at `SEARCH_RATE_HZ`, which can be read at any place."""

    def __init__(self, signal: Signal) -> None:
        self.tape = Tape(_narrow_mono(signal), 1, "float32")
        self.frames = self.tape.frames

    @property
    def seconds(self) -> float:
        return self.frames / SEARCH_RATE_HZ

    @property
    def segments(self) -> int:
        return -(-self.frames // SEGMENT_FRAMES)

    def read(self, start: int, frames: int) -> Block:
        """`frames` samples from `start`, with silence before and after the signal."""
        return self.tape.read(start, frames)[:, 0]

    def spectra(self, start: int, hops: int) -> Spectra:
        """`(hops, bins)`. The first window is centred on sample `start`."""
        return short_time(self.read(start - HOP, (hops + 1) * HOP), WINDOW, HOP)

    def close(self) -> None:
        self.tape.close()


def _narrow_mono(signal: Signal) -> Iterator[Block]:
    # Unequal weights, so that channels of opposite polarity do not cancel.
    weights = np.linspace(1, 0.5, signal.channels, dtype=np.float32)[:, None]
    weights /= weights.sum()
    mixed = replace(
        signal, channels=1, blocks=lambda: (finite(block) @ weights for block in signal.blocks())
    )
    return resampled(mixed, SEARCH_RATE_HZ)


def short_time(samples: Block, window: Block, hop: int) -> Spectra:
    """The spectra, `(frames, bins)`, of every whole window of a one-dimensional signal."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, len(window))[::hop]
    spectra: Spectra = fft.rfft((frames * window).astype(np.float32, copy=False))
    return spectra


def power_of(spectra: Spectra) -> Block:
    power = np.abs(spectra)  # one vectorised pass, where the two parts would take three
    return np.asarray(np.square(power, out=power))


def band_sums(values: Block) -> Block:
    """The last axis, of bins, summed into bands."""
    return np.asarray(np.add.reduceat(values, BAND_STARTS, axis=-1))


def floored(magnitude: Block, quiet_share: float) -> Block:
    """Magnitudes plus a share of their frequency's mean, so that faint sounds count less."""
    mean = magnitude.mean(axis=0)
    return np.asarray(magnitude + (quiet_share * mean + _EMPTY_SHARE * mean.mean() + 1e-20))


def whitened(spectra: Spectra) -> Block:
    """The waveform with every moment and frequency made about equally loud."""
    flat = spectra / floored(np.abs(spectra), _QUIET_SHARE)
    flat[:, : BAND_STARTS[0]] = 0
    halves = fft.irfft(flat) * WINDOW
    return np.asarray((halves[1:, :HOP] + halves[:-1, HOP:]).ravel())
