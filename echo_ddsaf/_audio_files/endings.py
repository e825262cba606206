"""Whether a file ends where its framing says, for formats whose header may state no length.

A downloader that reserves the whole size leaves zeros after the cut.
"""

import re
import zlib
from collections.abc import Sequence
from typing import BinaryIO

from echo_ddsaf._audio_files import headers
from echo_ddsaf._audio_files.joins import Part

_CHUNK_BYTES = 1 << 16
_MAX_OGG_PAGE_BYTES = 27 + 255 + 255 * 255
_LAST_OGG_PAGE = re.compile(rb"OggS\x00[\x04-\x07]")  # with the flag for the end of its stream
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_TRANSPORT_PACKETS = ((188, 0), (192, 4), (204, 0))  # each form's size, and its sync byte's place
_SYNCS_TO_MATCH = 5
# The bytes that fix a frame's size, for codecs whose decoders accept half a frame.
_SIZE_BITS = {"mp2": slice(0, 3), "mp3": slice(0, 3), "ac3": slice(4, 5), "eac3": slice(2, 4)}
_EBML_SEGMENT = b"\x18\x53\x80\x67"


def is_cut_short(file: BinaryIO, part: Part) -> bool:
    """False for a format that is not known here."""
    head = _read(file, part.start, 2048)
    if head.startswith(b"OggS"):
        return _ogg_is_cut(file, part)
    if head[4:8] == b"ftyp":
        return _mp4_is_cut(file, part)
    if head.startswith(b"\x1aE\xdf\xa3"):
        return _matroska_is_cut(file, part)
    if head.startswith(b"caff"):
        return _caf_is_cut(file, part)
    if head.startswith(b"FLV"):  # each tag is followed by its own size
        size = int.from_bytes(_read(file, part.end - 4, 4))
        return int.from_bytes(_read(file, part.end - 3 - size, 3)) + 11 != size
    for size, sync in _TRANSPORT_PACKETS:
        if head[sync::size][:_SYNCS_TO_MATCH] == b"G" * _SYNCS_TO_MATCH:
            return _read(file, part.end - size + sync, 1) != b"G"
    return part.start == 0 and headers.is_cut_short(file)


def is_torn(codec: str, packets: Sequence[bytes]) -> bool:
    """Whether the last of these frames is shorter than those whose headers state the same size."""
    if codec not in _SIZE_BITS or not packets:
        return False
    *earlier, last = packets
    bits = _SIZE_BITS[codec]
    sizes = [len(packet) for packet in earlier if packet[bits] == last[bits]]
    return len(last) < min(sizes, default=0)


def content_end(file: BinaryIO, end: int) -> int:
    """Where the zeros before `end` begin."""
    while end > 0:
        start = max(end - _CHUNK_BYTES, 0)
        if content := _read(file, start, end - start).rstrip(b"\0"):
            return start + len(content)
        end = start
    return 0


def _read(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(max(start, 0))
    return file.read(size)


def _ogg_is_cut(file: BinaryIO, part: Part) -> bool:
    # Two pages' worth leaves room for a tag that another program has appended.
    start = max(content_end(file, part.end) - 2 * _MAX_OGG_PAGE_BYTES, part.start)
    tail = _read(file, start, min(3 * _MAX_OGG_PAGE_BYTES, part.end - start))
    return not any(_is_whole_page(tail[page.start() :]) for page in _LAST_OGG_PAGE.finditer(tail))


def _is_whole_page(data: bytes) -> bool:
    body = 27 + int.from_bytes(data[26:27])
    page = data[:22] + bytes(4) + data[26 : body + sum(data[27:body])]
    # Ogg's checksum is zlib's with the bits in the other order, and nothing inverted.
    checksum = zlib.crc32(page.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return checksum.to_bytes(4).translate(_MIRRORED) == data[22:26]


def _mp4_is_cut(file: BinaryIO, part: Part) -> bool:
    name, end, is_fragmented = b"", part.start, False
    for name, _, end in headers.boxes(file, part.start, part.end):  # noqa: B007
        is_fragmented |= name == b"moof"
    if is_fragmented:
        return end != part.end or name == b"moof"
    return end > part.end and name == b"mdat"  # anything else is a camera's own trailer


def _caf_is_cut(file: BinaryIO, part: Part) -> bool:
    position = part.start + 8
    while (head := _read(file, position, 12))[:4].isalpha():
        size = int.from_bytes(head[4:], signed=True)  # -1 if it was never written down
        position += 12 + size
        if head.startswith(b"data") or size < 0 or position > part.end:
            break
    return position > part.end


def _matroska_is_cut(file: BinaryIO, part: Part) -> bool:
    position, end = part.start, part.end
    while position < end:
        head = _read(file, position, 12)
        name_bytes = 9 - head[0].bit_length()
        size_bytes = 9 - int.from_bytes(head[name_bytes : name_bytes + 1]).bit_length()
        if name_bytes > 4 or size_bytes > 8:  # the cut, or damage, which the decoder reports
            return content_end(file, end) <= position + len(head)
        unknown = (1 << 7 * size_bytes) - 1
        size = int.from_bytes(head[name_bytes : name_bytes + size_bytes]) & unknown
        position += name_bytes + size_bytes
        if size == unknown:  # a live recorder wrote it, and its children follow
            continue
        if not head.startswith(_EBML_SEGMENT):
            position += size
        elif (end := position + size) > part.end:
            return True
    return position > part.end
