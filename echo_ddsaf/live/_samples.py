"""Conversions of sample type and channel count, and the roles of an input's channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS

Samples = NDArray[np.float32]

_MAX_CHANNELS = 8  # 7.1; a wider array is taken to be (channels, frames) by mistake


class Channels(NamedTuple):
    """Which of an input's channels, from 0, are the microphone and which are the far end."""

    mic: list[int]
    far: list[int]

    @property
    def needed(self) -> int:
        return max(self.mic + self.far) + 1

    def require(self, available: int, source: str) -> None:
        if self.needed > available:
            raise SettingError(
                f"{source} has no channel {self.needed}, only {available};"
                " check --mic-channel and --far-channel, which count from 1"
            )


def pick_channels(mic: Sequence[int], far: Sequence[int]) -> Channels:
    """From the flags' numbers. By default the microphone is the first that is not the far end."""
    mic = mic or [min(set(range(1, len(far) + 2)) - set(far))]
    flags = ("--mic-channel", mic, MAX_MIC_CHANNELS), ("--far-channel", far, MAX_FAR_CHANNELS)
    for flag, numbers, most in flags:
        if len(numbers) > most:
            raise SettingError(f"{flag} is given {len(numbers)} times; give it {most} at most")
        if min(numbers, default=1) < 1:
            raise SettingError(f"{flag} is {min(numbers)}; channels count from 1")
    if len({*mic, *far}) < len(mic) + len(far):
        raise SettingError("one channel is named twice; check --mic-channel and --far-channel")
    return Channels([number - 1 for number in mic], [number - 1 for number in far])


def to_float(audio: ArrayLike) -> Samples:
    """A new `(frames, channels)` array within full scale, with NaN and infinities as zero."""
    array = np.asarray(audio)
    if array.ndim == 1:
        array = array[:, np.newaxis]
    if array.ndim != 2 or not 1 <= array.shape[1] <= _MAX_CHANNELS:
        raise SettingError(
            f"audio has shape {array.shape}; use (frames,), or (frames, channels)"
            f" with 1 to {_MAX_CHANNELS} channels"
        )
    if array.dtype.kind == "f":
        array = np.nan_to_num(array, posinf=0, neginf=0).clip(-1, 1)
    elif array.dtype.kind in "iu" and array.itemsize <= 4:
        full_scale = 2.0 ** (8 * array.itemsize - 1)
        array = array / full_scale - (array.dtype.kind == "u")
    else:  # int64 is what a list of 16-bit values becomes, so its full scale is unknown
        raise SettingError(f"audio has dtype {array.dtype}; use floats, or 8 to 32-bit integers")
    samples: Samples = array.astype(np.float32, order="C", copy=False)
    return samples


def remix(samples: Samples, channels: int) -> Samples:
    """`samples` if it has `channels` channels, or else their mean in every channel."""
    if samples.shape[1] == channels:
        return samples
    mono: Samples = samples.mean(axis=1, keepdims=True)
    return mono.repeat(channels, axis=1)


def fill_device(out: Samples, samples: Samples) -> None:
    """Write mono or stereo to a device's first two channels, and silence to any others."""
    out[:, :2] = samples
    out[:, 2:] = 0
