"""Opening audio and video containers with PyAV, which is slow to load: import this when needed."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av
from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Disposition, Stream

from echo_ddsaf._audio_files.joins import Part

_PYAV = int(av.__version__.partition(".")[0])
# Formats that hold their audio themselves. Playlists, concat lists and the like name other files
# or addresses, and headerless formats would be guessed from a name, so none of those is here.
STREAM_FORMATS = ("mp3", "aac", "loas", "ac3", "eac3", "dts", "truehd", "amr")  # no timestamps
_FORMATS = (
    *STREAM_FORMATS,
    *("mov", "matroska", "ogg", "asf", "avi", "flv", "mpegts", "mpeg", "mxf", "nut", "dv", "rm"),
    *("wav", "w64", "aiff", "caf", "au", "flac", "wv", "ape", "tta", "tak", "shn", "mpc", "mpc8"),
    *("dsf", "iff", "dss", "qcp", "oma", "voc", "wtv", "dtshd", "mlp", "ilbc", "nistsphere"),
)
# Tags that describe the old encoding, and would be wrong for a new one.
_STALE_TAG = re.compile(
    r"(encoder|major_brand|minor_version|compatible_brands|duration|bps|number_of_\w+|tlen"
    r"|_statistics_\w+|itunsmpb|itunnorm|replaygain_\w+|r128_\w+|vendor_id)(-\w+)?",
    re.IGNORECASE,
)
_MAX_PRIMING_S = 1.0
# Old files have tags in other encodings than UTF-8. Before version 19, PyAV must be told so.
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if _PYAV < 19 else {}


def address_of(path: Path) -> str:
    """A name that FFmpeg takes for a local file, whatever colons it holds."""
    return f"file:{os.path.abspath(path)}"  # noqa: PTH100


@contextmanager
def opened(path: Path, part: Part | None = None) -> Iterator[InputContainer]:
    """The file, or one part of it. Raises `av.FFmpegError` if it is of no known format."""
    address = address_of(path)
    if part is not None:
        address = f"subfile,,start,{part.start},end,{part.end},,:{address}"
    limits = {"protocol_whitelist": "file,subfile", "format_whitelist": ",".join(_FORMATS)}
    with av.open(address, "r", container_options=limits, **_LENIENT) as container:
        yield container


def start_s(container: InputContainer) -> float:
    """The timestamp at which a player starts. What lies just before zero is a codec's priming."""
    played = [s for s in container.streams if s.type == "audio" or is_moving_picture(s)]
    first_s = min((stream_start_s(s) for s in played if s.start_time is not None), default=0.0)
    return 0.0 if -_MAX_PRIMING_S < first_s < 0 else first_s


def stream_start_s(stream: Stream) -> float:
    return float((stream.start_time or 0) * (stream.time_base or 0))


def is_cover(stream: Stream) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def is_moving_picture(stream: Stream) -> bool:
    return stream.type == "video" and not is_cover(stream)


def title_of(stream: AudioStream) -> str:
    """What a user would know a track by."""
    tags = {key.lower(): _text(value) for key, value in stream.metadata.items()}
    handler = tags.get("handler_name", "")
    title = tags.get("title") or tags.get("name") or ("" if "Handler" in handler else handler)
    facts = [] if tags.get("language", "und") == "und" else [tags["language"]]
    if context := stream.codec_context:
        facts += [context.codec.canonical_name, f"{context.layout.nb_channels} ch"]
    return f'"{title}" ({", ".join(facts)})' if title else f"untitled ({', '.join(facts)})"


def lasting_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {_text(key): _text(tag) for key, tag in tags.items() if not _STALE_TAG.fullmatch(key)}


def _text(tag: str) -> str:
    """PyAV 19 passes on bytes that are not UTF-8 as lone surrogates, which cannot be written."""
    return tag.encode(errors="surrogateescape").decode(errors="replace")


def tags_of(container: InputContainer) -> dict[str, str]:
    """The file's tags. Ogg keeps them with its stream."""
    own = container.streams[0].metadata if container.format.name == "ogg" else {}
    return lasting_tags({**container.metadata, **own})
