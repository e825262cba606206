"""The chunks of WAV, AIFF and MP4 files, for what the decoders do not tell or keep."""

import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

ByteOrder = Literal["little", "big"]

SAMPLE_BYTES = {
    "PCM_S8": 1,
    "PCM_U8": 1,
    "ULAW": 1,
    "ALAW": 1,
    "PCM_16": 2,
    "PCM_24": 3,
    "PCM_32": 4,
    "FLOAT": 4,
    "DOUBLE": 8,
}
MAX_CHANNELS = 1024  # libsndfile's limit
MAX_HEADER_RATE_HZ = 768_000  # the fastest that audio converters run

_BYTE_ORDERS: dict[bytes, ByteOrder] = {
    b"RIFF": "little",
    b"RF64": "little",
    b"RIFX": "big",
    b"FORM": "big",
}
_MAX_CHUNKS = 1000  # real headers have a dozen; a damaged one must not be walked for ever
_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_ ]{4}")
TAGS = (b"ID3", b"TAG", b"APETAGEX")  # appended by taggers, outside any chunk
_PLACEHOLDER_BYTES = 0x7F00_0000  # from here on, a length means "unknown"
# Tags, markers, and a broadcast WAV's description with its time reference.
_KEPT_CHUNKS = (b"bext", b"iXML", b"axml", b"cart", b"LIST", b"cue ", b"id3 ", b"ID3 ", b"_PMX")
_MAX_KEPT_BYTES = 1 << 26
_TEXT = re.compile(rb"[^\x00-\x08\x0e-\x1f]*")


class Samples(NamedTuple):
    """Where uncompressed audio starts. It runs to the end of the file."""

    start: int
    order: ByteOrder


class _Chunk(NamedTuple):
    name: bytes
    start: int
    size: int


def _walk(file: BinaryIO, order: ByteOrder) -> Iterator[_Chunk]:
    position, audio_size, file_size = 12, None, os.fstat(file.fileno()).st_size
    for _ in range(_MAX_CHUNKS):
        if position + 8 > file_size:
            return
        file.seek(position)
        head = file.read(8)
        name, size = head[:4], int.from_bytes(head[4:], order)
        if name == b"ds64":  # RF64 keeps its lengths here
            audio_size = _number(file, position + 16, 8, order)
        elif name == b"data" and audio_size is not None:
            size = audio_size
        yield _Chunk(name, position + 8, size)
        position += 8 + size + size % 2


def _chunks(file: BinaryIO) -> tuple[dict[bytes, _Chunk], ByteOrder]:
    """The chunks of a WAV or AIFF file up to its audio; none for any other file."""
    file.seek(0)
    order = _BYTE_ORDERS.get(file.read(4))
    found: dict[bytes, _Chunk] = {}
    for chunk in _walk(file, order) if order else ():
        found[chunk.name] = chunk
        if chunk.name in (b"data", b"SSND"):
            break
    return found, order or "little"


def _number(file: BinaryIO, position: int, size: int, order: ByteOrder) -> int:
    file.seek(position)
    return int.from_bytes(file.read(size), order)


def _is_trailer(file: BinaryIO, position: int, file_size: int, order: ByteOrder) -> bool:
    """Whether what stands at `position` is metadata, or too short to be anything."""
    file.seek(position)
    head = file.read(8)
    if len(head) < 8 or head.startswith(TAGS):
        return True
    end = position + 8 + int.from_bytes(head[4:], order)
    return bool(_CHUNK_NAME.match(head)) and end <= file_size + 1


def unlisted_samples(file: BinaryIO) -> Samples | None:
    """The audio of a WAV or AIFF file if it goes on past the length in the header.

    A recorder that dies leaves a length of zero, or the one it last wrote down.
    """
    chunks, order = _chunks(file)
    file_size = os.fstat(file.fileno()).st_size
    audio = chunks.get(b"data") or chunks.get(b"SSND")
    if audio is None:
        return None
    size = audio.size
    end = audio.start + size
    if size == 0xFFFFFFFF:  # "unknown", or a WAV that outgrew its 32 bits
        if end >= file_size:
            return None
    elif end >= file_size or any(  # not every writer pads an odd chunk
        _is_trailer(file, position, file_size, order) for position in (end, end + size % 2)
    ):
        return None
    elif size > 0 and audio.start + size + 8 < 8 + _number(file, 4, 4, order) <= file_size:
        return None  # the outer length was finished, and counts what follows as not audio
    if b"SSND" not in chunks:
        return Samples(audio.start, order)
    start = audio.start + 8 + _number(file, audio.start, 4, order)
    if start > file_size:
        return None
    if b"COMM" in chunks and chunks[b"COMM"].size >= 22:
        file.seek(chunks[b"COMM"].start + 18)
        if file.read(4) == b"sowt":
            order = "little"
    return Samples(start, order)


def is_cut_short(file: BinaryIO) -> bool:
    """Whether a WAV, AIFF or AVI file ends before the length that it states."""
    file.seek(0)
    if (head := file.read(12))[8:] == b"AVI ":
        stated = int.from_bytes(head[4:8], "little")
        return os.fstat(file.fileno()).st_size < stated < _PLACEHOLDER_BYTES
    chunks, _ = _chunks(file)
    audio = chunks.get(b"data") or chunks.get(b"SSND")
    if audio is None or (audio.size >= _PLACEHOLDER_BYTES and b"ds64" not in chunks):
        return False
    return audio.start + audio.size > os.fstat(file.fileno()).st_size + 1


def next_recording(file: BinaryIO, start: int) -> int | None:
    """Where another WAV or AIFF file follows the one at `start`, if one does."""
    file.seek(start)
    head = file.read(12)
    if (order := _BYTE_ORDERS.get(head[:4])) is None:
        return None
    end = start + 8 + int.from_bytes(head[4:8], order)
    for position in (end, end + end % 2):
        file.seek(position)
        other = file.read(12)
        if len(other) == 12 and (other[:4], other[8:]) == (head[:4], head[8:]):
            return position
    return None


def boxes(file: BinaryIO, start: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and end of each outer box of an MP4 file, for as long as they are boxes."""
    while start < end:
        file.seek(start)
        head = file.read(16)
        size = int.from_bytes(head[:4])
        size = int.from_bytes(head[8:]) if size == 1 else size or end - start  # 0: to the end
        if size < 8 or not _CHUNK_NAME.fullmatch(head[4:8]):
            return
        yield head[4:8], start, start + size
        start += size


def descriptive_chunks(file: BinaryIO) -> bytes:
    """The chunks of a WAV file that describe its audio, ready to be added to another."""
    file.seek(0)
    if _BYTE_ORDERS.get(file.read(4)) != "little":
        return b""
    kept, file_size = b"", os.fstat(file.fileno()).st_size
    for name, start, size in _walk(file, "little"):
        if name in _KEPT_CHUNKS and size <= min(file_size - start, _MAX_KEPT_BYTES - len(kept)):
            file.seek(start - 8)
            kept += file.read(8 + size) + bytes(size % 2)
    return kept


def append_chunks(file: BinaryIO, chunks: bytes) -> None:
    """Add to the end of a finished WAV or RF64 file, and correct its outer length."""
    end = file.seek(0, os.SEEK_END)
    size = end + file.write(bytes(end % 2) + chunks) - 8
    long_sizes = _chunks(file)[0].get(b"ds64")
    file.seek(long_sizes.start if long_sizes else 4)
    file.write(size.to_bytes(8 if long_sizes else 4, "little"))


def ffmpeg_advice(path: Path, *options: str) -> str:
    """The remedy for a file that another program has to convert, ready to paste into a shell."""
    source = str(path.absolute()) if str(path).startswith("-") else str(path)
    converted = f"{source.removesuffix(path.suffix)}-converted.wav"
    return f"convert it with: {shlex.join(['ffmpeg', '-i', source, *options, converted])}"


def plain_fault(path: Path, file: BinaryIO) -> str | None:
    """The cause and the remedy, if a file that libsndfile refused is of no use to FFmpeg either."""
    file.seek(0)
    head = file.read(512)
    chunks, order = _chunks(file)
    if head[:4] in _BYTE_ORDERS and head[8:12] == b"WAVE":
        if b"data" not in chunks or b"fmt " not in chunks:
            return "is a WAV file that ends before its audio begins; record or copy it again"
        start = chunks[b"fmt "].start
        channels = _number(file, start + 2, 2, order)
        rate = _number(file, start + 4, 4, order)
        bits = _number(file, start + 14, 2, order)
        if fault := absurd_header(rate, channels):
            return fault
        if bits > 32:
            return (
                f"holds {bits}-bit integers, and at most 32 bits can be read; {ffmpeg_advice(path)}"
            )
    elif _TEXT.fullmatch(head) and _is_unicode(head):
        return "is text, not audio, and a playlist is never followed; name the recording itself"
    return None


def _is_unicode(head: bytes) -> bool:
    """Quiet mu-law and A-law have no control characters either, but are not UTF-8."""
    return head.decode(errors="replace").count("\ufffd") <= len(head) // 50 + 1


def absurd_header(rate: int, channels: int) -> str | None:
    """The fault, if no recorder could have made this."""
    if not 1 <= channels <= MAX_CHANNELS:
        return f"claims {channels} channels, so its header is damaged; export it again"
    if not 1 <= rate <= MAX_HEADER_RATE_HZ:
        return f"claims a sample rate of {rate} Hz, so its header is damaged; export it again"
    return None
