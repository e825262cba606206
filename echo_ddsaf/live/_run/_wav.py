"""A WAV file that is valid after every write, so that a crash or a full disk spares the rest.

libsndfile states the length only on closing, and hides the reason for a failed write.
"""

import struct
from pathlib import Path

import numpy as np

from echo_ddsaf._audio_files.paths import write_failure
from echo_ddsaf._audio_files.writing import MAX_RIFF_BYTES
from echo_ddsaf.live._samples import Samples

_PCM, _IEEE_FLOAT = 1, 3  # format tags
_SEE_DS64 = 0xFFFFFFFF  # in RF64, stands for a length given in the ds64 chunk
_HEADER = struct.Struct("<4sI4s 4sIQQQI 4sIHHIIHH 4sI")  # RIFF, ds64 or JUNK, fmt, data


class GrowingWav:
    """Float32 or 16-bit. Becomes RF64 at 4 GiB, in the room that a JUNK chunk has kept."""

    def __init__(self, path: Path, rate: int, channels: int, *, as_float: bool) -> None:
        self._path, self._rate, self._channels, self._as_float = path, rate, channels, as_float
        self._sample_bytes = 4 if as_float else 2
        self._frame_bytes = channels * self._sample_bytes
        self._data_bytes = 0
        try:
            self._file = path.open("wb", buffering=0)
        except OSError as error:
            raise write_failure(path, error.strerror or str(error)) from error
        try:
            self.write(np.zeros((0, channels), np.float32))
        except BaseException:
            self.close()
            raise

    def write(self, samples: Samples) -> None:
        if self._as_float:
            data = samples.astype("<f4").tobytes()
        else:
            data = np.rint(samples * 2**15).clip(-(2**15), 2**15 - 1).astype("<i2").tobytes()
        try:
            try:
                self._write_at(_HEADER.size + self._data_bytes, data)
                self._data_bytes += len(data)
            except OSError:
                self._file.truncate(_HEADER.size + self._data_bytes)  # no half-written frame
                raise
            self._write_at(0, self._header())
        except OSError as error:
            raise write_failure(self._path, error.strerror or str(error)) from error

    def close(self) -> None:
        self._file.close()

    def _write_at(self, position: int, data: bytes) -> None:
        self._file.seek(position)
        while data:  # a nearly full disk takes a part, and gives its reason on the next try
            data = data[self._file.write(data) :]

    def _header(self) -> bytes:
        data_bytes = self._data_bytes
        riff_bytes = _HEADER.size - 8 + data_bytes
        if data_bytes > MAX_RIFF_BYTES:
            lengths = riff_bytes, data_bytes, data_bytes // self._frame_bytes
            start = (b"RF64", _SEE_DS64, b"WAVE", b"ds64", 28, *lengths, 0)
            data_bytes = _SEE_DS64
        else:
            start = (b"RIFF", riff_bytes, b"WAVE", b"JUNK", 28, 0, 0, 0, 0)
        return _HEADER.pack(
            *start,
            *(b"fmt ", 16, _IEEE_FLOAT if self._as_float else _PCM, self._channels, self._rate),
            *(self._rate * self._frame_bytes, self._frame_bytes, 8 * self._sample_bytes),
            *(b"data", data_bytes),
        )
