"""Reading any audio or video file, front to back, with the decoder that suits it."""

import os
import re
import stat
import warnings
from collections.abc import Generator
from contextlib import closing
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from echo_ddsaf._audio_files import headers
from echo_ddsaf._audio_files.headerless import RAW_ADVICE, RawForm
from echo_ddsaf._audio_files.joins import parts_of
from echo_ddsaf._audio_files.paths import StrPath
from echo_ddsaf._audio_files.sndfile import SndFile
from echo_ddsaf._errors import EchoError, SettingError

if TYPE_CHECKING:
    from echo_ddsaf._audio_files.decoding import Decoder

BLOCK_SAMPLES = 1 << 16  # over all channels, so a block is small whatever the header claims
NO_COVER = "cannot hold the cover picture, so it is left out"
_HEAD_BYTES = 512
_MPEG = (b"ID3", b"\xff")  # libsndfile only estimates an MP3's length, and stops there
_SECOND_OGG_STREAM = re.compile(rb"OggS.+OggS\x00\x02", re.DOTALL)
_ADDRESS = re.compile(r"[a-z][a-z0-9+]+:[/\\]")


class AudioFile:
    """One audio track of a file that is known to hold audio. Raises `EchoError` if it does not.

    `track` counts from 1, and `tracks` has a description of each. `raw` describes the file if it
    has no header. `subtype` is libsndfile's name for its samples. `stated_frames` is the header's
    word, and `counted_frames` the length if it is sure without decoding. No handle stays open.
    """

    def __init__(self, path: StrPath, track: int = 1, raw: RawForm | None = None) -> None:
        self.path, self.track = Path(path), track
        self.tracks, self.has_video = ["the only one"], False
        self._said: set[str] = set()
        _check_regular(self.path)
        with self.path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            layout = (raw or RawForm()).layout(self.path, head)
            self.parts = [] if layout else parts_of(file)
        self._decoder = SndFile(self.path, self._warn, layout) if layout else self._choose(head)
        self._check_track()
        self.rate, self.channels = self._decoder.rate, self._decoder.channels
        self.subtype, self.stated_frames = self._decoder.subtype, self._decoder.stated_frames
        self.counted_frames = self.stated_frames if self._decoder.is_counted else None
        if fault := headers.absurd_header(self.rate, self.channels):
            raise EchoError(f"{self.path} {fault}")
        with closing(self.blocks(1)) as blocks:
            if next(blocks, None) is None:
                raise EchoError(f"{self.path} holds no audio (0 frames); record or copy it again")

    def _choose(self, head: bytes) -> "SndFile | Decoder":
        if len(self.parts) == 1 and not head.startswith(_MPEG):
            try:
                sound = SndFile(self.path, self._warn)
            except soundfile.LibsndfileError:
                with self.path.open("rb") as file:
                    if fault := headers.plain_fault(self.path, file):
                        raise EchoError(f"{self.path} {fault}") from None
            else:
                # Ogg may hold more streams, and has its own order of surround channels.
                is_rich = sound.channels > 2 or _SECOND_OGG_STREAM.match(head)
                if not (sound.format == "OGG" and is_rich) and "MPEG" not in sound.subtype:
                    return sound
        return self._through_pyav(head)

    def _through_pyav(self, head: bytes) -> "Decoder":
        import av

        from echo_ddsaf._audio_files import containers, decoding

        try:
            with containers.opened(self.path, self.parts[0] if self.parts[1:] else None) as media:
                self.tracks = [containers.title_of(stream) for stream in media.streams.audio]
                self.has_video = any(map(containers.is_moving_picture, media.streams))
            if not self.tracks:
                raise EchoError(f"{self.path} has no audio track; name a file with sound")
            self._check_track()
            return decoding.Decoder(self.path, self.parts, self.track - 1, self._warn)
        except av.FFmpegError as error:
            if head[4:8] == b"ftyp":
                raise EchoError(
                    f"{self.path} is damaged or unfinished: it cannot be read without the index"
                    " that a recorder writes last; copy it again, or let the recorder repair it"
                ) from None
            raise EchoError(
                f"{self.path} cannot be read as audio ({error.strerror}); if it is damaged or"
                f" unfinished, copy or export it again, and if it has no header, {RAW_ADVICE}"
            ) from None

    def _check_track(self) -> None:
        if not isinstance(self.track, Integral) or not 1 <= self.track <= len(self.tracks):
            raise SettingError(
                f"{self.path} has no audio track {self.track!r}; it has {self.list_tracks()}"
            )

    def list_tracks(self) -> str:
        return ", ".join(f"{number}: {title}" for number, title in enumerate(self.tracks, 1))

    @cached_property
    def frames(self) -> int:
        """The true length. A compressed file is decoded once to count it."""
        return self.counted_frames or sum(len(block) for block in self.blocks())

    @cached_property
    def positions(self) -> tuple[str, ...]:
        """Each channel's loudspeaker, as FL, FR, FC and so on, if a surround file names them."""
        if self.channels <= 2 or not self.parts:
            return ()
        import av

        from echo_ddsaf._audio_files import containers

        try:
            with containers.opened(self.path) as media:
                layout = media.streams.audio[self.track - 1].codec_context.layout
        except (av.FFmpegError, AttributeError):  # a format or a codec that only libsndfile knows
            return ()
        names = tuple(channel.name for channel in layout.channels)
        return names if len(set(names)) == self.channels else ()

    @cached_property
    def _extras(self) -> tuple[dict[str, str], bool, bool]:
        """The tags, and whether there are chapters and a cover."""
        with self.path.open("rb") as file:
            if file.read(4) == b"RIFF" and not headers.descriptive_chunks(file):
                return {}, False, False  # the usual case, which need not load PyAV
        import av

        from echo_ddsaf._audio_files import containers

        try:
            with containers.opened(self.path) as media:
                has_cover = any(map(containers.is_cover, media.streams))
                return containers.tags_of(media), bool(media.chapters()), has_cover
        except av.FFmpegError:
            return {}, False, False

    @property
    def tags(self) -> dict[str, str] | None:
        """The tags; None if there are none, and no cover or chapters either."""
        return self._extras[0] if any(self._extras) else None

    @property
    def has_cover(self) -> bool:
        return self._extras[2]

    def blocks(
        self, frames: int | None = None, dtype: str = "float32"
    ) -> Generator[NDArray[Any], None, None]:
        """The audio from its start as new `(frames, channels)` arrays; the last may be shorter.

        `dtype` is float32 or float64. A float file's NaN and infinities are passed on.
        """
        _check_regular(self.path)
        return self._decoder.blocks(frames or max(1, BLOCK_SAMPLES // self.channels), dtype)

    def _warn(self, fault: str) -> None:
        if fault not in self._said:  # a file is read more than once
            self._said.add(fault)
            warnings.warn(f"{self.path} {fault}", stacklevel=2)


def _check_regular(path: Path) -> None:
    try:
        status = path.stat()
    except OSError as error:
        if _ADDRESS.match(str(path)):
            raise EchoError(f"{path} is an address, and only files are read; download it") from None
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            raise EchoError(f"{path} does not exist; check the path") from None
        raise EchoError(f"{path} cannot be opened: {error.strerror}; check the path") from None
    if stat.S_ISDIR(status.st_mode):
        raise EchoError(f"{path} is a folder; name an audio file")
    if not stat.S_ISREG(status.st_mode):
        raise EchoError(f"{path} is a pipe or a device; save the audio to a file first")
    if status.st_size == 0:
        raise EchoError(f"{path} is empty (0 bytes); record or copy it again")
    if not os.access(path, os.R_OK):
        raise EchoError(f"{path} is not readable by this user; change its permissions")


def read_audio(path: StrPath) -> tuple[NDArray[np.float32], int]:
    """A whole file as float32 `(frames, channels)`, and its rate."""
    file = AudioFile(path)
    return np.concatenate(list(file.blocks())), file.rate
