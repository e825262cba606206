"""Decoding by libsndfile, without trusting the length in a header."""

import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from echo_ddsaf._audio_files import endings, headers
from echo_ddsaf._audio_files.joins import Part
from echo_ddsaf._errors import EchoError

Layout = tuple[int, int, str, str]  # rate, channels, subtype, byte order

_UNKNOWN_FRAMES = 1 << 40  # libsndfile's length for a stream that states none is far beyond this
_CORRECTED = re.compile(r"^ *(?:riff|Data Size) *: (\d+) \(should be (\d+)\)", re.MULTILINE)


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after each read, which fails on FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def _was_shortened(sound: Any) -> bool:
    """libsndfile fits the length in these headers to the file, and says so only in its log."""
    found = _CORRECTED.search(sound.extra_info) if sound.format in ("W64", "AU") else None
    return found is not None and int(found[2]) + 1 < int(found[1]) < _UNKNOWN_FRAMES


class SndFile:
    """Raises `soundfile.LibsndfileError` for a file that libsndfile does not know."""

    def __init__(self, path: Path, warn: Callable[[str], None], raw: Layout | None = None) -> None:
        self._path, self._warn = path, warn
        self._raw, self._start = raw, 0
        with self._open() as (sound, file):
            self.rate: int = sound.samplerate
            self.channels: int = sound.channels
            self.format: str = sound.format
            self.subtype: str = sound.subtype
            self.stated_frames: int = sound.frames if sound.frames < _UNKNOWN_FRAMES else 0
            if fault := headers.absurd_header(self.rate, self.channels):
                raise EchoError(f"{path} {fault}")
            self.is_counted = self.format != "FLAC" and self.subtype in headers.SAMPLE_BYTES
            self._size = path.stat().st_size
            self._is_cut = raw is None and (
                endings.is_cut_short(file, Part(0, self._size)) or _was_shortened(sound)
            )
            if self.is_counted and raw is None and (unlisted := headers.unlisted_samples(file)):
                self._raw = self.rate, self.channels, self.subtype, unlisted.order.upper()
                self._start = unlisted.start
                frame_bytes = self.channels * headers.SAMPLE_BYTES[self.subtype]
                self.stated_frames = (path.stat().st_size - self._start) // frame_bytes

    def blocks(self, frames: int, dtype: str) -> Generator[NDArray[Any], None, None]:
        done, is_cut = 0, self._is_cut
        with self._open() as (sound, file):
            while True:
                block = np.full((frames, self.channels), np.nan, dtype)
                try:
                    block = sound.read(out=block)
                except soundfile.LibsndfileError as error:
                    # With nothing but zeros to come it is a cut, and otherwise damage.
                    if file.tell() < endings.content_end(file, self._size):
                        cause = error.error_string.rstrip(".")
                        raise EchoError(
                            f"{self._path} is damaged ({cause}); copy or export it again"
                        ) from None
                    block = block[~np.isnan(block[:, 0])]
                    is_cut |= done + len(block) != self.stated_frames  # or it is a closing tag
                done += len(block)
                if len(block):
                    yield block
                if len(block) < frames:
                    break
        if done and (is_cut or done < self.stated_frames):
            self._warn(f"is cut short; using the {done / self.rate:.1f} s before the cut")

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, BinaryIO]]:
        form = () if self._raw is None else ("r", *self._raw, "RAW")
        # libsndfile only borrows the descriptor: on Windows it cannot be trusted to close one.
        descriptor = os.open(self._path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        status = os.fstat(descriptor)
        try:
            with (
                _Sequential(descriptor, *form, closefd=False) as sound,
                os.fdopen(descriptor, "rb", buffering=0, closefd=False) as file,
            ):
                if self._raw is not None:
                    file.seek(self._start)  # libsndfile reads from wherever the descriptor stands
                yield sound, file
        finally:
            with suppress(OSError):  # some versions close it even so, if they refuse the file
                if os.path.samestat(os.fstat(descriptor), status):
                    os.close(descriptor)
