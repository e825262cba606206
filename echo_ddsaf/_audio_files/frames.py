"""PyAV's audio frames as arrays, and the rates and channel counts that they come in."""

from contextlib import suppress
from typing import Any

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer
from numpy.typing import NDArray

from echo_ddsaf._audio_files.timestamps import Piece

_RUN_S = 1.0
_ROUNDED_S = 0.002  # two timestamps, each rounded to a millisecond
_SURVEY_PACKETS = 8  # one in so many is decoded to find the forms: about five a second
_UNSAFE_PLANES = 8  # PyAV 17 reads past the end of a list of so many, and crashes


class Run:
    """Frames that follow each other exactly. Converting each alone costs more than decoding it."""

    def __init__(self, time_s: float | None = None) -> None:
        self._time_s, self._duration_s = time_s, 0.0
        self._fifo = av.AudioFifo()
        self._form: tuple[int, str, str] | None = None

    def is_continued_by(self, frame: av.AudioFrame, time_s: float | None) -> bool:
        if self._duration_s >= _RUN_S or self._form != _form_of(frame):
            return False
        return time_s is None or abs(time_s - (self._time_s or 0) - self._duration_s) < _ROUNDED_S

    def add(self, frame: av.AudioFrame) -> float:
        self._form, frame.pts = self._form or _form_of(frame), None
        self._fifo.write(frame)
        duration_s = frame.samples / frame.rate
        self._duration_s += duration_s
        return duration_s

    def finish(self) -> list[Piece]:
        frame = self._fifo.read() if self._duration_s else None
        return [] if frame is None else [Piece(_samples(frame), frame.rate, self._time_s)]


def _form_of(frame: av.AudioFrame) -> tuple[int, str, str]:
    return frame.rate, frame.format.name, frame.layout.name


def later_forms(container: InputContainer, stream: AudioStream) -> set[tuple[int, int]]:
    """The rates and channel counts in the rest of a stream. Damage can fake one, but not twice."""
    forms, last = set(), None
    with suppress(av.FFmpegError):  # the reading proper will report it
        for number, packet in enumerate(container.demux(stream)):
            if number % _SURVEY_PACKETS and not packet.has_sidedata("new_extradata"):
                continue
            with suppress(av.FFmpegError):
                for frame in packet.decode():
                    if (form := (frame.rate, frame.layout.nb_channels)) == last:
                        forms.add(form)
                    last = form
    return forms


def with_channels(block: NDArray[Any], channels: int) -> NDArray[Any]:
    """Mono goes to left and right, and channels that a stretch lacks are silent."""
    if block.shape[1] > channels:
        block = block.mean(axis=1, keepdims=True)
    if block.shape[1] == 1 < channels:
        block = np.repeat(block, 2, axis=1)
    missing = channels - block.shape[1]
    return np.pad(block, ((0, 0), (0, missing))) if missing else block


def _samples(frame: av.AudioFrame) -> NDArray[Any]:
    if frame.format.is_planar and frame.layout.nb_channels >= _UNSAFE_PLANES:
        (frame,) = av.AudioResampler(frame.format.packed).resample(frame)
    samples = frame.to_ndarray()
    return samples.T if frame.format.is_planar else samples.reshape(frame.samples, -1)


def floats_of(piece: Piece, dtype: str) -> NDArray[Any]:
    """With full scale at 1."""
    samples = piece.samples
    floats = samples.astype(dtype, order="C")
    if samples.dtype.kind != "f":
        floats /= 2.0 ** (8 * samples.itemsize - 1)
    return floats - 1 if samples.dtype.kind == "u" else floats
