"""Defaults and limits of live audio. Light to import, so that the command's help can show them."""

from typing import Literal

from echo_ddsaf._settings import check_range

Encoding = Literal["s16le", "s24le", "s32le", "f32le"]  # of raw audio, by FFmpeg's names

# The rate that sound servers and most devices run at, so they need not resample.
DEFAULT_RATE_HZ = 48_000
BLOCK_MS = 20  # of iteration: a size that voice activity detectors take
# The buffer is how late a block may be before audio is lost.
MIN_BUFFER_MS = 20.0
MAX_BUFFER_MS = 500.0  # the round trip must stay within the canceller's delay search


def check_buffer(name: str, buffer_ms: float | None) -> None:
    if buffer_ms is not None:
        check_range(name, buffer_ms, MIN_BUFFER_MS, MAX_BUFFER_MS)


def block_frames(rate: int) -> int:
    return round(rate * BLOCK_MS / 1000)
