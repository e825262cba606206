"""Where the parts of a joined file begin, as `cat` and stream recorders leave them.

A decoder stops at the end of the first part, or plays the next part's header and padding as a gap.
"""

import os
import re
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from echo_ddsaf._audio_files.headers import boxes, next_recording

_CHUNK_BYTES = 1 << 20
_MARK_BYTES = 512  # no mark is longer
# What each part of a format starts with. Compressed audio holds none of these by chance.
_OGG = re.compile(
    rb"OggS\x00\x02\x00{8}.{4}\x00{4}.{4}\x01.(?:\x01vorbis|OpusHead|\x7fFLAC|Speex)", re.S
)
_FLAC = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
_MP3 = re.compile(
    rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]..(?:\x00{9}|\x00{17}|\x00{32})(?:Xing|Info)", re.S
)
_MATROSKA = re.compile(rb"\x1aE\xdf\xa3.{1,40}?\x42\x82[\x84\x88](?:webm|matroska)", re.S)
_FLV = re.compile(rb"FLV\x01[\x01\x04\x05]\x00{3}\x09\x00{4}")
_MARKS = {
    b"OggS": _OGG,
    b"fLaC": _FLAC,
    b"ID3": _MP3,
    b"\xff": _MP3,
    b"\x1aE\xdf\xa3": _MATROSKA,
    b"FLV": _FLV,
}
_LEAST_PART_BYTES = 128  # an Ogg file's streams all begin on its first pages, one after another


class Part(NamedTuple):
    start: int
    end: int
    states_length: bool = True  # an MP3 does so only in a Xing header


def parts_of(file: BinaryIO) -> list[Part]:
    """The parts in order; the whole file if it is not joined."""
    size = os.fstat(file.fileno()).st_size
    file.seek(0)
    head = file.read(8)
    mark = next((mark for magic, mark in _MARKS.items() if head.startswith(magic)), None)
    if head[4:] == b"ftyp":
        starts = [at for name, at, _ in boxes(file, 0, size) if at and name == b"ftyp"]
        return [Part(*span) for span in pairwise([0, *starts, size])]
    if mark is None:
        starts = [0]
        while (start := next_recording(file, starts[-1])) is not None:
            starts.append(start)
        return [Part(*span) for span in pairwise([*starts, size])]
    found = _places(file, mark)
    tags_end, audio_start = _tags(file)
    found = [place for place in found if place >= audio_start]
    later = [b for a, b in pairwise([audio_start, *found]) if b - a > _LEAST_PART_BYTES]
    # FFmpeg overlooks a Xing header that stands behind padding.
    start = audio_start if tags_end < audio_start < size else 0
    first, *rest = (Part(*span) for span in pairwise([start, *later, size]))
    return [first._replace(states_length=len(found) > len(later)), *rest]


def _places(file: BinaryIO, mark: re.Pattern[bytes]) -> list[int]:
    places: list[int] = []
    for start in range(0, os.fstat(file.fileno()).st_size, _CHUNK_BYTES):
        file.seek(start)
        matches = mark.finditer(file.read(_CHUNK_BYTES + _MARK_BYTES))
        places += [start + match.start() for match in matches if match.start() < _CHUNK_BYTES]
    return places


def _tags(file: BinaryIO) -> tuple[int, int]:
    """Where the ID3 tags at the file's start end, and where the zeros after them do."""
    position = 0
    while True:
        file.seek(position)
        head = file.read(10)
        if not head.startswith(b"ID3") or len(head) < 10:
            file.seek(position)
            padded = file.read(_CHUNK_BYTES)
            return position, position + len(padded) - len(padded.lstrip(b"\0"))
        position += 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
