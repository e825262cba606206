"""The forms that audio comes in: arrays, or 16-bit little-endian bytes cut anywhere."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import SettingError
from echo_ddsaf.canceller._blocks import channels_of

Bytes = bytes | bytearray | memoryview
Pcm = NDArray[np.int16]
PCM = np.dtype("<i2")
INT16_STEP = np.float32(1 / 32768)
# A kernel takes audio as both types, and one of the two is empty.
NO_PCM, NO_FLOATS = np.zeros(0, np.int16), np.zeros(0, np.float32)


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if low <= number <= high and number.is_integer():
            return int(number)
    raise SettingError(f"{name} is {value!r}; use a whole number from {low} to {high}")


def read_frames(
    audio: object, channels: int | None, limit: int, carried: bytes = b""
) -> tuple[NDArray[Any], bytes]:
    """Whole `(frames, channels)`, and the bytes of an unfinished frame to carry to the next call.

    The frames may be a view of the caller's array. Anything that is not audio is refused.
    """
    if channels is not None:
        channels = whole_number("channels", channels, 1, limit)
    if isinstance(audio, Bytes):
        if isinstance(audio, memoryview) and audio.format[-1] not in "bBch":
            raise SettingError(
                f"audio is a memoryview of format {audio.format!r}; use 16-bit samples, or an array"
            )
        data, channels = carried + bytes(audio), channels or 1
        frames = len(data) // (PCM.itemsize * channels)
        samples = np.frombuffer(data, PCM, frames * channels)
        return samples.reshape(frames, channels), data[samples.nbytes :]
    if not isinstance(audio, np.ndarray):
        raise SettingError(
            f"audio is a {type(audio).__name__}; pass a numpy array, or 16-bit little-endian bytes"
        )
    found = channels_of("audio", audio, limit)
    channels = channels or found
    if audio.size % channels or (audio.ndim == 2 and found != channels):
        raise SettingError(
            f"audio has shape {audio.shape}, but channels is {channels}; "
            "pass whole interleaved frames, or (frames, channels)"
        )
    return np.asarray(audio).reshape(-1, channels), b""


def for_kernels(frames: NDArray[Any]) -> NDArray[Any]:
    """A flat copy, as int16 or float32."""
    with np.errstate(over="ignore"):  # the kernels count what turns infinite
        return frames.astype(np.int16 if frames.itemsize == 2 else np.float32, "C").reshape(-1)


class Form(NamedTuple):
    """What it takes to give frames back as the caller gave them."""

    kind: type
    dtype: np.dtype[Any]
    is_flat: bool
    item_bytes: int  # a memoryview may count bytes or samples

    @staticmethod
    def of(audio: NDArray[Any] | Bytes) -> "Form":
        if isinstance(audio, np.ndarray):
            return Form(np.ndarray, audio.dtype, audio.ndim == 1, audio.itemsize)
        kind = next(kind for kind in (bytes, bytearray, memoryview) if isinstance(audio, kind))
        return Form(kind, PCM, True, memoryview(audio).itemsize)

    def holding(self, frames: NDArray[Any], byte_range: slice = slice(None)) -> Any:
        if self.kind is np.ndarray:
            return frames.reshape(-1) if self.is_flat else frames
        audio = self.kind(frames.tobytes()[byte_range])
        return audio.cast("h") if self.item_bytes == PCM.itemsize else audio
