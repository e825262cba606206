"""Cancelling the echo in whole arrays."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echo_ddsaf._audio_files import MAX_HEADER_RATE_HZ
from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS, MIN_RATE_HZ, Engine, Settings
from echo_ddsaf.offline._cleaning import clean_pair
from echo_ddsaf.offline._pair import MIN_FAR_RATE_HZ, Options
from echo_ddsaf.offline._streams import Block, Signal

_BLOCK_FRAMES = 1 << 15
_MAX_CHANNELS = 64  # more is an array that lies on its side
_INT16_SCALE = 32768


def cancel_arrays(
    *,
    mic: ArrayLike,
    far: ArrayLike,
    sample_rate: int,
    far_sample_rate: int | None = None,
    causal: bool = False,
    offset_ms: float | None = None,
    engine: Engine = "subband",
    suppress: bool | None = None,
    tail_ms: float | None = None,
    max_delay_ms: float = DEFAULT_MAX_DELAY_MS,
    denoise: bool = False,
    max_reduction_db: float | None = None,
    high_pass: bool = True,
) -> NDArray[Any]:
    """`mic` without the echo of `far`: a new array with its shape, dtype and timing.

    Both are `(frames,)` or `(frames, channels)`, as float32, float64 or int16, and may differ in
    length. `far_sample_rate` is `sample_rate` unless given. The rest is as for `cancel_file`,
    the warnings too.
    """
    settings = Settings(
        engine,
        suppress,
        tail_ms,
        max_delay_ms,
        denoise=denoise,
        max_reduction_db=max_reduction_db,
        high_pass=high_pass,
    )
    options = Options(settings, causal, offset_ms)
    mic, far = np.asarray(mic), np.asarray(far)
    rate = _checked_rate("sample_rate", sample_rate, MIN_RATE_HZ, MAX_HEADER_RATE_HZ)
    far_rate = rate if far_sample_rate is None else far_sample_rate
    far_rate = _checked_rate("far_sample_rate", far_rate, MIN_FAR_RATE_HZ, MAX_HEADER_RATE_HZ)
    signals = _signal("mic", mic, rate), [_signal("far", far, far_rate)]
    clean = np.empty(mic.shape, mic.dtype)
    position = 0

    def write(block: Block) -> None:
        nonlocal position
        if clean.dtype.kind == "i":
            block = np.clip(np.rint(block * _INT16_SCALE), -_INT16_SCALE, _INT16_SCALE - 1)
        clean.reshape(len(clean), -1)[position : position + len(block)] = block
        position += len(block)

    if len(mic):
        clean_pair(*signals, options, write)
    return clean


def _checked_rate(name: str, rate: object, low: int, high: int) -> int:
    if not isinstance(rate, Integral) or not low <= int(rate) <= high:
        raise SettingError(f"{name} is {rate!r}; use a whole number from {low} to {high}")
    return int(rate)


def _signal(name: str, samples: NDArray[Any], rate: int) -> Signal:
    if samples.dtype.name not in ("float32", "float64", "int16"):
        raise SettingError(f"{name} is {samples.dtype}; use float32, float64 or int16")
    columns = samples[:, None] if samples.ndim == 1 else samples
    if columns.ndim != 2 or not 1 <= columns.shape[1] <= _MAX_CHANNELS:
        raise SettingError(f"{name} has shape {samples.shape}; use (frames,) or (frames, channels)")
    dtype = np.float64 if samples.dtype.name == "float64" else np.float32

    def blocks() -> Iterator[Block]:
        for start in range(0, len(columns), _BLOCK_FRAMES):
            block: Block = columns[start : start + _BLOCK_FRAMES].astype(dtype)
            yield block / _INT16_SCALE if samples.dtype.kind == "i" else block

    return Signal(name, rate, columns.shape[1], blocks, len(columns))
