"""Encoding by PyAV: a new audio track, alone or in the place of a video's old one."""

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import soxr
from av.audio.stream import AudioStream
from av.container import InputContainer, OutputContainer
from av.stream import Stream
from numpy.typing import NDArray

from echo_ddsaf._audio_files import containers, covers
from echo_ddsaf._audio_files.encoders import DEEP_SUBTYPES, QUICKTIME, encoding_for
from echo_ddsaf._audio_files.paths import write_failure
from echo_ddsaf._audio_files.reading import NO_COVER, AudioFile
from echo_ddsaf._errors import EchoError

_BROADCAST = ("mpegts", "mpeg")  # their clocks start anywhere; other players would wait that long
_BITS_PER_SAMPLE = {"aac": 2.0, "libopus": 1.5, "libmp3lame": 2.0}  # 96 kbit/s a channel at 48 kHz
_LEAST_BITS_PER_S = 32_000  # for each channel
_COVER_STREAMS = ("mp4", "mp3", "flac")  # MOV and 3GP accept one too, and then do not write it
_VENDOR_TAGS = ("com.apple.", "com.android.")  # these need QuickTime's other kind of tag list


class MediaEncoder:
    """Writes float blocks as a track that stands for that of `source`. `name` is for messages."""

    def __init__(
        self, name: Path, muxer: str, rate: int, channels: int, source: AudioFile | None
    ) -> None:
        self._name, self._muxer, self._source = name, muxer, source
        self._rate, self._channels = rate, channels
        self._copies: dict[int, Stream] = {}
        self._old: Stream | None = None
        self._packets: Iterator[av.Packet[Stream]] = iter(())
        self._copied_to_s = -np.inf
        self._lead_frames = self._position = 0

    @contextmanager
    def writing(self, partial: Path, subtype: str, *, keep_streams: bool) -> Iterator[None]:
        """With `keep_streams`, the source's other streams are copied packet for packet."""
        with self._plain_errors(), ExitStack() as stack:
            media = self._open_source(stack, keep_streams)
            tags = containers.tags_of(media) if media else {}
            options = self._muxer_options(tags, keep_streams)
            if media and keep_streams and media.format.name in _BROADCAST:
                options["output_ts_offset"] = f"{-containers.start_s(media):.6f}"
            output = av.open(
                containers.address_of(partial), "w", self._muxer, container_options=options
            )
            try:
                self._output = output
                output.metadata.update(tags)
                self._add_streams(media, subtype, keep_streams)
                self._start()
                yield
                self._finish()
            except BaseException:
                with suppress(av.FFmpegError):
                    output.close()
                raise
            output.close()

    def _open_source(self, stack: ExitStack, keep_streams: bool) -> InputContainer | None:
        source = self._source
        if source is None:
            return None
        if keep_streams and source.has_video and len(source.parts) > 1:
            raise EchoError(
                f"{source.path} is several videos joined end to end, whose picture cannot be"
                " copied; give -o an audio ending, such as .wav"
            )
        try:
            return stack.enter_context(containers.opened(source.path))
        except av.FFmpegError:  # a format that only libsndfile knows
            return None

    def _muxer_options(self, tags: dict[str, str], keep_streams: bool) -> dict[str, str]:
        if self._muxer not in QUICKTIME:
            return {}
        options = {"movie_timescale": str(self._rate)}  # edit lists then count in samples
        if not keep_streams:  # the muxer that is named for M4A refuses a cover
            options["brand"] = "M4A "
        # That list has no place for a cover.
        has_cover = self._source is not None and self._source.has_cover and self._muxer == "mp4"
        if any(key.startswith(_VENDOR_TAGS) for key in tags) and not has_cover:
            options["movflags"] = "use_metadata_tags"
        return options

    def _add_streams(self, media: InputContainer | None, subtype: str, keep_streams: bool) -> None:
        if media is None or self._source is None:
            self._add_track(None, subtype)
            return
        old = media.streams.audio[self._source.track - 1]
        keep_streams &= len(self._source.parts) == 1
        for stream in sorted(media.streams, key=containers.is_cover):
            if stream is old:
                self._add_track(old, subtype)
            elif containers.is_cover(stream):
                self._add_cover(stream)
            elif keep_streams:
                self._add_copy(stream, media)
        if keep_streams:
            # The reader put silence before a track that starts late. It starts there again.
            start_s = containers.start_s(media)
            self._lead_frames = round(max(containers.stream_start_s(old) - start_s, 0) * self._rate)
            self._position = round((start_s + self._lead_frames / self._rate) * self._track_rate)
            if self._position and self._track.codec_context.name == "libopus":
                self._position -= 1  # or Matroska would round the delay of 6.5 ms up, twice
            self._old = old
        if self._copies:
            self._packets = media.demux()
        self._output.set_chapters(media.chapters())

    def _add_track(self, old: AudioStream | None, subtype: str) -> None:
        encoding = encoding_for(self._muxer, self._channels, subtype, old)
        if encoding is None:
            raise self._unfit()
        codec = av.Codec(encoding.codec, "w")
        rates = sorted(codec.audio_rates or [self._rate])
        rate = next((rate for rate in rates if rate >= self._rate), rates[-1])
        self._resampler = None
        if rate != self._rate:
            self._resampler = soxr.ResampleStream(self._rate, rate, self._channels, "float64")
            warnings.warn(
                f"{self._name}: this format cannot hold {self._rate} Hz, so it has {rate} Hz",
                stacklevel=2,
            )
        self._layout = encoding.layout
        track = self._output.add_stream(codec.name, rate)
        assert isinstance(track, AudioStream)
        context = track.codec_context
        context.layout, context.options = av.AudioLayout(encoding.layout), {**encoding.options}
        if bits := _BITS_PER_SAMPLE.get(codec.name):
            context.bit_rate = self._channels * max(
                round(bits * min(rate, 48_000)), _LEAST_BITS_PER_S
            )
        wanted = "flt" if bits else "s32" if subtype in DEEP_SUBTYPES else "s16"
        context.format = next(f for f in codec.audio_formats or () if f.packed.name == wanted)
        if old is not None:
            _describe_as(track, old)
        self._track, self._track_rate = track, rate

    def _add_cover(self, stream: Stream) -> None:
        assert self._source is not None
        if self._muxer in ("matroska", "opus"):
            picture, mime_type = covers.picture_of(self._source.path, stream.index)
            if self._muxer == "opus":
                self._output.metadata.update(covers.vorbis_comment(picture, mime_type))
            else:
                name = stream.metadata.get("filename", mime_type.replace("image/", "cover."))
                self._output.add_attachment(name, mime_type, picture)
        elif self._muxer in _COVER_STREAMS and self._can_hold(stream):
            self._copies[stream.index] = self._copy_into(self._output, stream)
        else:
            warnings.warn(f"{self._name} {NO_COVER}", stacklevel=2)

    def _add_copy(self, stream: Stream, media: InputContainer) -> None:
        if stream.type == "data" and (stream.metadata.get("timecode") or media.chapters()):
            return  # the muxer makes these tracks anew, from the tag and the chapters
        if self._can_hold(stream):
            self._copies[stream.index] = self._copy_into(self._output, stream)
            return
        kind = f"{stream.type} stream {stream.index}"
        if stream.codec_context is not None:
            kind += f" ({stream.codec_context.codec.canonical_name})"
        if stream.type == "audio" or containers.is_moving_picture(stream):
            other = (
                "an audio ending, such as .wav" if self._muxer == "matroska" else "the ending .mkv"
            )
            raise EchoError(
                f"{self._name} cannot hold the {kind} of the microphone's file as it is;"
                f" give -o {other}"
            )
        warnings.warn(f"{self._name} cannot hold the {kind}, so it is left out", stacklevel=2)

    def _can_hold(self, stream: Stream) -> bool:
        try:
            with av.open(io.BytesIO(), "w", self._muxer) as trial:
                if containers.is_cover(stream):  # some formats take one only beside their audio
                    trial.add_stream(self._track.codec_context.name, 48_000)
                self._copy_into(trial, stream)
                trial.start_encoding()
        except (av.FFmpegError, ValueError):
            return False
        return True

    def _copy_into(self, output: OutputContainer, stream: Stream) -> Stream:
        copy = output.add_stream_from_template(stream, opaque=True)
        _describe_as(copy, stream)
        old, new = stream.codec_context, copy.codec_context
        if old and new and old.name == "hevc" and self._muxer in QUICKTIME:
            # Apple's players refuse the muxer's default, so it stays only where it was.
            new.codec_tag = "hev1" if old.codec_tag == "hev1" else "hvc1"
        return copy

    def _start(self) -> None:
        try:
            self._track.codec_context.open()
        except av.FFmpegError:
            raise self._unfit() from None
        self._output.start_encoding()

    def _unfit(self) -> EchoError:
        return EchoError(
            f"{self._name}: this format cannot hold {self._channels} channel(s)"
            f" at {self._rate} Hz; use .wav"
        )

    def write(self, block: NDArray[np.float64]) -> None:
        """`(frames, channels)`, within full scale."""
        block, self._lead_frames = (
            block[self._lead_frames :],
            max(self._lead_frames - len(block), 0),
        )
        with self._plain_errors():
            self._encode(self._resampler.resample_chunk(block) if self._resampler else block)

    def _encode(self, block: NDArray[np.float64]) -> None:
        if not len(block):
            return
        frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "dbl", self._layout)
        frame.rate, frame.time_base = self._track_rate, Fraction(1, self._track_rate)
        frame.pts = self._position
        self._position += len(block)
        self._copy_until(self._position / self._track_rate)
        self._output.mux(self._track.encode(frame))

    def _copy_until(self, time_s: float) -> None:
        """The old track's packets mark the place, so the new one is interleaved as that was."""
        while self._copied_to_s < time_s and (packet := next(self._packets, None)) is not None:
            if packet.stream is self._old and packet.pts is not None:
                self._copied_to_s = float(packet.pts * packet.time_base)
            elif packet.size and packet.stream_index in self._copies:
                packet.stream = self._copies[packet.stream_index]
                self._output.mux(packet)

    def _finish(self) -> None:
        if self._resampler:
            self._encode(self._resampler.resample_chunk(np.zeros((0, self._channels)), last=True))
        self._output.mux(self._track.encode(None))
        self._copy_until(np.inf)

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise write_failure(self._name, str(error.strerror)) from None
            raise EchoError(
                f"cannot write {self._name}: {error.strerror}; the streams of the microphone's"
                " file may be damaged, so give -o an audio ending, such as .wav"
            ) from None


def _describe_as(stream: Stream, old: Stream) -> None:
    stream.metadata.update(containers.lasting_tags(old.metadata))
    stream.disposition = old.disposition
