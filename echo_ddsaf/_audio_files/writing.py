"""Writing audio that never wraps, never clips unannounced, and appears whole or not at all."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import soundfile
from numpy.typing import ArrayLike, NDArray

from echo_ddsaf._audio_files.headers import SAMPLE_BYTES, append_chunks, descriptive_chunks
from echo_ddsaf._audio_files.paths import StrPath, atomic_path, native_name, write_failure
from echo_ddsaf._audio_files.reading import NO_COVER, AudioFile
from echo_ddsaf._errors import EchoError

FORMATS = {
    ".wav": "WAV",
    ".wave": "WAV",
    ".rf64": "RF64",
    ".w64": "W64",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
    ".aifc": "AIFF",
    ".caf": "CAF",
    ".au": "AU",
    ".ogg": "OGG",
    ".oga": "OGG",
    ".opus": "OGG",
    ".mp3": "MP3",
    ".bwf": "WAV",
    ".raw": "RAW",
    ".pcm": "RAW",
}
# FFmpeg's muxers, for what libsndfile cannot write. A video's ending keeps the source's streams.
VIDEO_MUXERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".3gp": "3gp",
    ".mkv": "matroska",
    ".webm": "webm",
}
_MUXERS = {**VIDEO_MUXERS, ".m4a": "mp4", ".m4b": "mp4", ".mka": "matroska"}
# libsndfile writes these too, but knows only a few tags, and no cover or chapters.
_TAGGED_MUXERS = {".flac": "flac", ".mp3": "mp3", ".opus": "opus"}
WRITTEN_ENDINGS = (*FORMATS, *_MUXERS)
MAX_RIFF_BYTES = 2**32 - 2**16  # of audio under a 32-bit length, with room for the header
_WRITE_FRAMES = 1 << 14  # the Vorbis encoder puts a whole write on the stack
_WAITING_BLOCKS = 8
_PROBE_BYTES = 1 << 16  # more than the slack in a disk block
_PCM_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = ("FLOAT", "DOUBLE")
_SOUNDFILE_TAGS = {
    **{name: name for name in ("title", "artist", "album", "date", "genre", "comment")},
    **{"copyright": "copyright", "license": "license", "track": "tracknumber"},
}
# Ogg has its own order of loudspeakers, which players undo and libsndfile does not apply.
_VORBIS_ORDERS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
_VORBIS_5_1 = 6  # channels
_NEAREST = {
    "PCM_S8": "PCM_U8",
    "PCM_U8": "PCM_S8",
    "PCM_32": "PCM_24",
    "FLOAT": "PCM_24",
    "DOUBLE": "PCM_24",
    "ALAC_20": "PCM_24",
    "ALAC_24": "PCM_24",
    "ALAC_32": "PCM_32",
}


def _choose_subtype(ending: str, wanted: str) -> str:
    """`wanted` where the ending can hold it sample for sample, or else the nearest that it can."""
    container = FORMATS[ending]
    if container == "MP3":
        return "MPEG_LAYER_III"
    if container == "OGG":
        return "OPUS" if ending == ".opus" or wanted == "OPUS" else "VORBIS"
    for subtype in (wanted, _NEAREST.get(wanted)):
        # Block codecs such as ADPCM would pad the length, so they are not kept.
        if subtype in SAMPLE_BYTES and soundfile.check_format(container, subtype):
            return subtype
    return "PCM_16"


class AudioWriter:
    """A context manager that writes float blocks to `path`, in the format of its ending.

    The file appears when the block ends without an exception, and replaces any other; call
    `check_output` first. `subtype` is libsndfile's name, kept where the ending allows. A WAV past
    4 GiB becomes RF64; giving `frames` beforehand saves copying it at the end. Samples that the
    format cannot hold are limited to full scale, counted in `clipped_samples` and warned of.
    The tags of `source` are kept, and so are its other streams if the ending is a video's.
    """

    def __init__(
        self,
        path: StrPath,
        rate: int,
        channels: int,
        subtype: str = "FLOAT",
        frames: int | None = None,
        source: AudioFile | None = None,
    ) -> None:
        self.path = Path(path)
        self.clipped_samples = 0
        self.frames = 0
        ending = self.path.suffix.lower()
        if ending not in WRITTEN_ENDINGS:
            raise EchoError(
                f"{path} has no ending that can be written; use .wav, .flac, .m4a, .mp3 or .ogg,"
                " or .mp4, .mov, .mkv or .webm for a video"
            )
        self._rate, self._channels = rate, channels
        self._source = source if source is not None and source.parts else None
        self._chunks, self._tags = b"", {}
        self._order: list[int] | slice = slice(None)
        self._format = FORMATS.get(ending, "")
        self._muxer = _MUXERS.get(ending)
        self._subtype = _choose_subtype(ending if self._format else ".flac", subtype)
        if self._source is not None and self._format in ("WAV", "RF64"):
            with self._source.path.open("rb") as file:
                self._chunks = descriptive_chunks(file)
        if self._source is not None and not self._chunks and not self._muxer:
            tags = self._source.tags
            self._tags = tags or {}
            self._muxer = None if tags is None else _TAGGED_MUXERS.get(ending)
        if self._format == "OGG" and channels > 2:
            if self._subtype == "OPUS" or channels == _VORBIS_5_1:
                self._muxer = "opus"  # libsndfile's encoders would take one channel for an LFE
            else:
                self._order = _VORBIS_ORDERS.get(channels, self._order)
        if self._source and not self._chunks and not self._muxer and self._source.has_cover:
            warnings.warn(f"{path} {NO_COVER}", stacklevel=2)
        if self._outgrows_header(frames or 0):
            self._format = "RF64"

    def _outgrows_header(self, frames: int) -> bool:
        """Whether this many frames need RF64. AIFF has no such form, so it is refused."""
        if self._format not in ("WAV", "AIFF"):
            return False
        size = frames * self._channels * SAMPLE_BYTES[self._subtype] + len(self._chunks)
        outgrown = size > MAX_RIFF_BYTES
        if outgrown and self._format == "AIFF":
            raise EchoError(f"{self.path} would pass AIFF's limit of 4 GiB; use .wav or .flac")
        return outgrown

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._partial = stack.enter_context(atomic_path(self.path))
            stack.enter_context(self._muxing(self._muxer) if self._muxer else self._encoding())
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, traceback)
        if error is None and self.clipped_samples:
            warnings.warn(
                f"{self.path}: {self.clipped_samples} samples passed full scale and were limited;"
                " a float WAV would keep them",
                stacklevel=2,
            )

    def write(self, samples: ArrayLike) -> None:
        """Append float samples, `(frames,)` or `(frames, channels)`, with full scale at 1."""
        samples = np.asarray(samples)
        for start in range(0, len(samples), _WRITE_FRAMES):
            block = samples[start : start + _WRITE_FRAMES].astype(np.float64, order="C")
            block[~np.isfinite(block)] = 0
            top = 1.0
            if bits := _PCM_BITS.get(self._subtype):  # libsndfile would round down
                steps = 2.0 ** (bits - 1)
                block, top = np.rint(block * steps) / steps, 1 - 1 / steps
            if self._subtype not in _FLOATS:
                self.clipped_samples += int(np.count_nonzero(np.abs(block) > 1))
                np.clip(block, -1, top, out=block)
            self._put(block.reshape(len(block), -1))
        self.frames += len(samples)

    @contextmanager
    def _muxing(self, muxer: str) -> Iterator[None]:
        from echo_ddsaf._audio_files.muxing import MediaEncoder

        encoder = MediaEncoder(self.path, muxer, self._rate, self._channels, self._source)
        keep_streams = self.path.suffix.lower() in VIDEO_MUXERS
        waiting: deque[Future[None]] = deque()

        def put(block: NDArray[np.float64]) -> None:
            waiting.append(thread.submit(encoder.write, block))
            if len(waiting) > _WAITING_BLOCKS:
                waiting.popleft().result()

        self._put: Callable[[NDArray[np.float64]], None] = put
        with (
            encoder.writing(self._partial, self._subtype, keep_streams=keep_streams),
            ThreadPoolExecutor(1) as thread,  # encoding takes about as long as cancelling
        ):
            yield
            for block in waiting:
                block.result()

    def _write_sound(self, block: NDArray[np.float64]) -> None:
        try:
            self._sound.write(block[:, self._order])
        except (soundfile.LibsndfileError, AssertionError) as error:  # asserts on a short write
            self._check_space()
            raise write_failure(self.path, str(error) or "a write was cut short") from error

    @contextmanager
    def _encoding(self) -> Iterator[None]:
        self._put = self._write_sound
        layout = self._rate, self._channels, self._subtype, None, self._format
        try:
            self._sound = soundfile.SoundFile(native_name(self._partial), "w", *layout)
        except soundfile.LibsndfileError:
            self._check_space()
            raise EchoError(
                f"{self.path}: this format cannot hold {self._channels} channel(s)"
                f" at {self._rate} Hz; use .wav"
            ) from None
        try:
            for key, value in self._tags.items():
                if name := _SOUNDFILE_TAGS.get(key.lower()):
                    with suppress(soundfile.LibsndfileError):  # a format with no place for it
                        setattr(self._sound, name, value)
            yield
        finally:
            with suppress(soundfile.LibsndfileError):  # a lack of space is found below
                self._sound.close()
        self._check_space()
        if self._outgrows_header(self.frames):
            self._copy_to_rf64()
        if self._chunks:
            with self._partial.open("rb+") as file:
                append_chunks(file, self._chunks)

    def _check_space(self) -> None:
        """Raise the system's reason if the file cannot grow.

        libsndfile hides that reason, and does not report what its encoders lose when closing.
        """
        try:
            with self._partial.open("ab") as file:
                size = file.tell()
                file.write(bytes(_PROBE_BYTES))
                file.truncate(size)
        except OSError as error:
            raise write_failure(self.path, error.strerror or str(error)) from error

    def _copy_to_rf64(self) -> None:
        copy = self._partial.with_suffix(".rf64")
        with AudioWriter(copy, self._rate, self._channels, self._subtype) as writer:
            for block in AudioFile(self._partial).blocks(dtype="float64"):
                writer.write(block)
        copy.replace(self._partial)


def write_audio(path: StrPath, samples: ArrayLike, rate: int, subtype: str = "FLOAT") -> None:
    """Write a whole float array, as `AudioWriter` does."""
    samples = np.asarray(samples)
    channels = 1 if samples.ndim == 1 else samples.shape[1]
    with AudioWriter(path, rate, channels, subtype, len(samples)) as writer:
        writer.write(samples)
