"""Decoding by PyAV: one audio track of any container, in step with the others."""

import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any

import av
import numpy as np
import soxr
from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Discard
from numpy.typing import NDArray

from echo_ddsaf._audio_files import containers, endings, headers
from echo_ddsaf._audio_files.frames import Run, floats_of, later_forms, with_channels
from echo_ddsaf._audio_files.joins import Part
from echo_ddsaf._audio_files.timestamps import Piece, placed, silence
from echo_ddsaf._errors import EchoError

_MAX_DAMAGE_S = 1.0  # a few bad packets are usual in a captured stream; more is a broken file
_TAG_DAMAGE_S = 0.2  # a tag between the frames of a bare stream costs a frame or two
_NOTABLE_S = 0.5  # of gaps, or of audio missing at the end
_MAX_PADDING_S = 0.3  # an encoder fills its last frame
_USUAL_PACKET_S = 0.02
# Each frame of these states its own form, which changes where a broadcast's programme does.
_CHANGING_FORMATS = (*containers.STREAM_FORMATS, "mpegts", "mpeg", "flv")
_RECENT_PACKETS = 100  # among so many, one nearly always has the last one's bit rate
_DURATION_TAG = re.compile(r"(\d+):(\d+):(\d+(?:\.\d*)?)")
# libsndfile's name for the samples of a codec, or of a lossless codec's sample format.
_SUBTYPES = {
    "opus": "OPUS",
    "pcm_mulaw": "ULAW",
    "pcm_alaw": "ALAW",
    "pcm_s32le": "PCM_32",
    "u8": "PCM_U8",
    "s32": "PCM_24",
    "flt": "FLOAT",
    "dbl": "DOUBLE",
}


class Decoder:
    """Audio track `track`, counted from 0, of each part in turn. May raise `av.FFmpegError`."""

    is_counted = False

    def __init__(
        self, path: Path, parts: list[Part], track: int, warn: Callable[[str], None]
    ) -> None:
        self._path, self._track, self._warn = path, track, warn
        with path.open("rb") as file:
            self._is_cut = any(endings.is_cut_short(file, part) for part in parts)
            self._content_end = endings.content_end(file, parts[-1].end)
            if endings.is_cut_short(file, parts[-1]):  # demuxers give up on a long run of zeros
                parts = [*parts[:-1], parts[-1]._replace(end=self._content_end)]
        self._parts = parts
        self.rate = self.channels = 0
        stated_s = 0.0
        for part in reversed(parts):  # the first part's codec is the one to remember
            with containers.opened(path, self._span(part)) as container:
                stream = self._stream(container)
                stated_s += _end_s(container, stream) or (container.duration or 0) / av.time_base
                with closing(self._decoded(container, stream, _Faults())) as pieces:
                    if (first := next(pieces, None)) is None:
                        continue
                self.subtype = _subtype(stream)
                forms = {(first.rate, first.samples.shape[1])}
                if container.format.name in _CHANGING_FORMATS:
                    forms |= later_forms(container, stream)
                self.rate = max(self.rate, *(rate for rate, _ in forms))
                self.channels = max(self.channels, *(channels for _, channels in forms))
        if not self.rate:
            raise EchoError(
                f"{path} holds no audio that can be decoded: it is empty, damaged or encrypted;"
                " copy or export it again"
            )
        self.stated_frames = round(stated_s * self.rate)

    def _span(self, part: Part) -> Part | None:
        return part if part.start or len(self._parts) > 1 or self._is_cut else None

    def _stream(self, container: InputContainer) -> AudioStream:
        if self._track >= len(container.streams.audio):
            raise EchoError(f"{self._path} is joined from files with different tracks; split it")
        stream = container.streams.audio[self._track]
        if stream.codec_context is None:
            raise EchoError(
                f"{self._path} is encrypted, or has an audio codec that FFmpeg lacks;"
                " export it from the program that plays it"
            )
        return stream

    def blocks(self, frames: int, dtype: str) -> Generator[NDArray[Any], None, None]:
        held = np.zeros((0, self.channels), dtype)
        for rate, pieces in groupby(self._pieces(), lambda piece: piece.rate):
            for block in self._conformed(
                (floats_of(piece, dtype) for piece in pieces), rate, dtype
            ):
                held = np.concatenate([held, block])
                whole = len(held) - len(held) % frames
                yield from (held[start : start + frames] for start in range(0, whole, frames))
                held = held[whole:]
        if len(held):
            yield held

    def _conformed(
        self, blocks: Iterable[NDArray[Any]], rate: int, dtype: str
    ) -> Iterator[NDArray[Any]]:
        """At the track's rate and channel count, which a joined or captured file may change."""
        resampler = soxr.ResampleStream(rate, self.rate, self.channels, dtype)
        for block in blocks:
            if rate > self.rate or block.shape[1] > self.channels:
                self._warn(
                    f"changes midway to {rate} Hz and {block.shape[1]} channel(s); that stretch"
                    f" was reduced to {self.rate} Hz and {self.channels}"
                )
            block = with_channels(block, self.channels)
            yield block if rate == self.rate else resampler.resample_chunk(block.copy("C"))
        if rate != self.rate:
            yield resampler.resample_chunk(np.zeros((0, self.channels), dtype), last=True)

    def _pieces(self) -> Iterator[Piece]:
        faults, total_s = _Faults(), 0.0
        for part in self._parts:
            try:
                with containers.opened(self._path, self._span(part)) as container:
                    for piece in self._of_part(container, part, faults):
                        total_s += piece.duration_s
                        yield piece
            except av.FFmpegError as error:
                raise self._damaged(str(error.strerror), total_s) from None
        if faults.missing_s > _NOTABLE_S or faults.ends_badly or self._is_cut:
            self._warn(f"is cut short; using the {total_s:.1f} s before the cut")
        if faults.damaged_s:
            lost_s = max(faults.damaged_s, faults.gaps_s)  # a demuxer skips what it cannot parse
            self._warn(f"is damaged; {lost_s:.2f} s of it were taken as silence")
        elif faults.gaps_s > _NOTABLE_S:
            self._warn(f"has gaps of {faults.gaps_s:.1f} s in all; they were taken as silence")

    def _of_part(self, container: InputContainer, part: Part, faults: "_Faults") -> Iterator[Piece]:
        stream, now_s = self._stream(container), 0.0
        is_bare = container.format.name in containers.STREAM_FORMATS
        # FFmpeg guesses the length of any other bare stream from its first frames' size.
        is_stated = not is_bare or (container.format.name == "mp3" and part.states_length)
        end_s = _end_s(container, stream) if is_stated else None
        # Only an edit list says where the audio ends within the last frame.
        trims = end_s is not None and "mov" in container.format.name
        damaged_before_s = faults.damaged_s
        for piece in placed(self._decoded(container, stream, faults), faults.note_gap):
            excess_s = now_s + piece.duration_s - (end_s or 0)
            now_s += piece.duration_s
            if trims and 0 < excess_s < min(_MAX_PADDING_S, piece.duration_s):
                kept = len(piece.samples) - round(excess_s * piece.rate)
                piece = piece._replace(samples=piece.samples[:kept])
            yield piece
        faults.missing_s += max((end_s or 0) - now_s, 0)
        if is_bare and faults.damaged_s - damaged_before_s < _TAG_DAMAGE_S:
            faults.damaged_s = damaged_before_s

    def _decoded(
        self, container: InputContainer, stream: AudioStream, faults: "_Faults"
    ) -> Generator[Piece, None, None]:
        for other in container.streams:
            if other is not stream:
                other.discard = Discard.all
        is_bare = container.format.name in containers.STREAM_FORMATS
        start_s, tick_s = containers.start_s(container), float(stream.time_base or 0)
        bad_s, read_s, cause, run = 0.0, 0.0, "", Run()
        is_undecodable = False
        for packet in self._packets(container, stream, faults):
            if not read_s and packet.size and packet.has_sidedata("encryption_info"):
                raise EchoError(f"{self._path} is encrypted; export a copy without protection")
            is_undecodable &= not packet.size  # the last packet is empty, to flush the decoder
            try:
                frames = packet.decode()
            except av.FFmpegError as error:
                is_undecodable = not any(tag in bytes(packet) for tag in headers.TAGS)
                bad_s += (packet.duration or 0) * tick_s or _USUAL_PACKET_S
                cause = str(error.strerror)
                continue
            for frame in frames:
                time_s = None if is_bare or frame.pts is None else frame.pts * tick_s - start_s
                if bad_s or not run.is_continued_by(frame, time_s):
                    piece = run.finish()
                    yield from piece
                    if bad_s:  # and good audio follows, so it was no cut and no closing tag
                        faults.damaged_s += bad_s
                        if faults.damaged_s > _MAX_DAMAGE_S:
                            raise self._damaged(cause, read_s)
                        if time_s is None and piece:
                            yield from silence(piece[0], bad_s)
                        bad_s = 0
                    run = Run(time_s)
                read_s += run.add(frame)
        yield from run.finish()
        faults.ends_badly |= is_undecodable or bad_s > _NOTABLE_S

    def _packets(
        self, container: InputContainer, stream: AudioStream, faults: "_Faults"
    ) -> Iterator["av.Packet[AudioStream]"]:
        """The track's packets, with a note in `faults` if the file ends inside one."""
        recent: deque[av.Packet[AudioStream]] = deque(maxlen=_RECENT_PACKETS)
        try:
            for packet in container.demux(stream):
                if packet.size:
                    recent.append(packet)
                yield packet
        except av.FFmpegError:
            sizes = [packet.size for packet in recent]
            if not recent or self._content_end - (recent[-1].pos or 0) > 3 * max(sizes):
                raise  # more than the next packet is left, so it is damage
            faults.ends_badly = True
        codec = stream.codec_context.codec.canonical_name
        # FFmpeg reads PCM in packets of its own size, and calls the last one corrupt.
        if recent and not codec.startswith("pcm_"):
            faults.ends_badly |= recent[-1].is_corrupt or endings.is_torn(
                codec, [*map(bytes, recent)]
            )

    def _damaged(self, cause: str, read_s: float) -> EchoError:
        return EchoError(
            f"{self._path} is damaged or encrypted after {read_s:.1f} s ({cause});"
            " copy or export it again"
        )


class _Faults:
    """What one reading of a file could not get."""

    damaged_s = gaps_s = missing_s = 0.0
    ends_badly = False

    def note_gap(self, gap_s: float) -> None:
        self.gaps_s += gap_s


def _end_s(container: InputContainer, stream: AudioStream) -> float | None:
    """Where the header says that the track ends, from the file's start, if it says so."""
    if stream.duration is not None and stream.time_base:
        end_s = containers.stream_start_s(stream) + float(stream.duration * stream.time_base)
    elif match := _DURATION_TAG.fullmatch(stream.metadata.get("DURATION", "")):
        end_s = 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
    elif container.duration is not None and len(container.streams) == 1:
        end_s = container.duration / av.time_base
    else:
        return None
    return end_s - containers.start_s(container)


def _subtype(stream: AudioStream) -> str:
    codec, form = stream.codec_context.codec, stream.codec_context.format
    name = form.packed.name if form and codec.lossless and not codec.lossy else ""
    return _SUBTYPES.get(codec.canonical_name) or _SUBTYPES.get(name, "PCM_16")
