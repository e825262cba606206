"""Checks the caller's blocks, and converts them to and from the kernels' flat float32."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import SettingError
from echo_ddsaf._kernels import Floats

FLOAT32 = np.dtype(np.float32)
_INT16_SCALE = np.float32(32768)
_TYPES = (np.float32, np.float64, np.int16)


def channels_of(name: str, block: object, limit: int) -> int:
    """The block's channel count, or a refusal that says what is wrong with it."""
    if not isinstance(block, np.ndarray):
        raise SettingError(f"{name} is a {type(block).__name__}; pass a numpy array")
    if block.dtype.type not in _TYPES:
        raise SettingError(f"{name} is {block.dtype}; convert it to float32, float64 or int16")
    if block.ndim == 1:
        return 1
    if block.ndim != 2 or not 1 <= block.shape[1] <= limit:
        raise SettingError(
            f"{name} has shape {block.shape}; use (frames,) or (frames, channels) "
            f"with 1 to {limit} channels"
        )
    return int(block.shape[1])


def to_floats(block: NDArray[Any]) -> Floats:
    if block.dtype.type is np.int16:
        block = block / _INT16_SCALE
    elif block.dtype.type is np.float64:
        with np.errstate(over="ignore"):  # the kernel counts what turns infinite
            block = block.astype(FLOAT32)
    return np.require(block, FLOAT32, ("C", "A", "E")).reshape(-1)


def from_floats(clean: Floats, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.type is np.int16:
        clean = np.minimum(np.maximum(np.rint(clean * _INT16_SCALE), -32768), 32767)
    return clean.astype(dtype, copy=False).reshape(shape)
