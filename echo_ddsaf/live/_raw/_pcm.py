"""Interleaved little-endian samples, cut anywhere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._limits import Encoding

READ_BYTES = 65_536  # at most; a read gives what there is, and waits for no more
_SAMPLE_BYTES: dict[Encoding, int] = {"s16le": 2, "s24le": 3, "s32le": 4, "f32le": 4}
_WAV_MARKS = b"RIFF", b"RF64"


class Pcm:
    """One stream's encoding. 16-bit samples stay integers, and the others become float32."""

    def __init__(self, encoding: Encoding, channels: int, source: str) -> None:
        self._encoding, self._channels, self._source = encoding, channels, source
        self._width = _SAMPLE_BYTES[encoding]
        self.restart()

    def restart(self) -> None:
        """Another writer begins."""
        self._rest = b""  # of an unfinished frame
        self._head = b""

    def decode(self, data: bytes) -> NDArray[Any]:
        """The whole `(frames, channels)` that these bytes complete."""
        self._refuse_header(data)
        data = self._rest + data
        whole = len(data) - len(data) % (self._width * self._channels)
        data, self._rest = data[:whole], data[whole:]
        if self._encoding in ("s16le", "f32le"):
            samples = np.frombuffer(data, "<i2" if self._width == 2 else "<f4")
        else:
            words = np.zeros((whole // self._width, 4), np.uint8)
            words[:, 4 - self._width :] = np.frombuffer(data, np.uint8).reshape(-1, self._width)
            samples = (words.view("<i4") / 2**31).astype(np.float32)
        return samples.reshape(-1, self._channels)

    def encode(self, frames: NDArray[Any]) -> bytes:
        if self._encoding in ("s16le", "f32le"):
            return frames.tobytes()
        top = 2.0 ** (8 * self._width - 1)
        words = np.rint(top * frames.astype(np.float64)).clip(-top, top - 1).astype("<i4")
        return words.reshape(-1, 1).view(np.uint8)[:, : self._width].tobytes()

    def _refuse_header(self, data: bytes) -> None:
        """Taken for audio, a header would move every sample to another channel."""
        if len(self._head) < 12:
            self._head += data[:12]
            if self._head[:4] in _WAV_MARKS and self._head[8:12] == b"WAVE":
                raise EchoError(
                    f"{self._source} is a WAV file, and not raw audio;"
                    " use `-t raw` with arecord and sox, or `-f s16le` with ffmpeg"
                )
