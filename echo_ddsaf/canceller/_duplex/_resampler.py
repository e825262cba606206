"""A causal polyphase resampler, whose output depends on nothing but each sample's position.

soxr's streams hold back 7 to 35 ms, which can put the reference behind its echo. This kernel
never waits for input that is still to come. It is late by a constant 2 ms at most instead, and
the microphone is delayed to match.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._settings import MIN_RATE_HZ

Samples = NDArray[np.float32]

# With these the kernel is flat to 0.8 of the lower Nyquist frequency, and 60 dB down from 1.05.
_HALF_WIDTH = 16
_CUTOFF = 0.925
_KAISER_BETA = 6.0
# Every usual pair of rates needs fewer. With others a position errs by under 1/1000 of a sample.
_MAX_PHASES = 1280


def reference_lag_frames(rate_hz: int) -> int:
    """Room for the kernel's half width at 8 kHz, which is 2 ms, less the frame `capture` holds."""
    return round(_HALF_WIDTH * rate_hz / MIN_RATE_HZ) - 1


class Resampler(NamedTuple):
    """Time is in ticks: `up` of them to an input frame, and `down` to an output frame."""

    up: int
    down: int
    late_frames: int  # of output
    kernels: Samples  # (phases, taps), the oldest input first

    @property
    def taps(self) -> int:
        return int(self.kernels.shape[1])

    def apply(self, samples: Samples, first_tick: int, frames: int) -> Samples:
        """`frames` frames from `first_tick` on, where tick 0 is at `samples[taps - 1]`."""
        if self.up == self.down:
            return samples[:frames]
        oldest, ticks = np.divmod(
            np.arange(first_tick, first_tick + frames * self.down, self.down), self.up
        )
        kernels = self.kernels.take(ticks * len(self.kernels) // self.up, axis=0)
        output = np.empty((frames, samples.shape[1]), np.float32)
        for channel, signal in enumerate(np.ascontiguousarray(samples.T)):
            # `sliding_window_view` does the same, but its checks take longer than the filtering.
            shape = (len(signal) + 1 - self.taps, self.taps)
            windows: Samples = np.ndarray(shape, np.float32, signal, strides=(4, 4))
            # Unlike a matrix product, this rounds alike however many frames are made at once.
            output[:, channel] = (windows[oldest] * kernels).sum(axis=1)
        return output


@lru_cache(maxsize=16)
def resampler(from_hz: int, to_hz: int) -> Resampler:
    common = math.gcd(from_hz, to_hz)
    up, down = to_hz // common, from_hz // common
    if up == down:
        return Resampler(1, 1, 0, np.ones((1, 1), np.float32))
    stretch = max(1.0, up / down)  # output frames to a sample at the lower rate
    late_frames = min(math.ceil(_HALF_WIDTH * stretch), reference_lag_frames(to_hz))
    taps, phases = math.ceil(2 * late_frames * down / up), min(up, _MAX_PHASES)
    age = np.arange(taps)[::-1] + np.arange(phases)[:, np.newaxis] / phases  # in input frames
    t = age * up / down - late_frames
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (t / late_frames) ** 2, 0)))
    kernels = np.sinc(_CUTOFF * t / stretch) * window * (np.abs(t) < late_frames)
    kernels /= kernels.sum(axis=1, keepdims=True)
    return Resampler(up, down, late_frames, kernels.astype(np.float32))


class Converter:
    """Changes a stream's rate, `(frames, channels)` at a time."""

    def __init__(self, from_hz: int, to_hz: int, channels: int = 1) -> None:
        self._resampler = resampler(from_hz, to_hz)
        self._recent = np.zeros((self._resampler.taps - 1, channels), np.float32)
        self._tick = 0  # of the next output frame, from the next input frame

    def convert(self, block: Samples) -> Samples:
        up, down = self._resampler.up, self._resampler.down
        frames = -((self._tick - len(block) * up) // down)
        samples = np.concatenate([self._recent, block])
        output = self._resampler.apply(samples, self._tick, frames) if frames else block[:0]
        self._tick += frames * down - len(block) * up
        self._recent = samples[len(block) :]
        return output
