"""Cover pictures, which each family of formats keeps in its own way."""

import base64
import struct
from pathlib import Path

from echo_ddsaf._audio_files import containers

_FRONT_COVER = 3


def picture_of(path: Path, index: int) -> tuple[bytes, str]:
    """The picture's own file, and its MIME type. It is the first packet, so no more is read."""
    with containers.opened(path) as media:
        stream = media.streams[index]
        codec = stream.codec_context.codec.canonical_name if stream.codec_context else "mjpeg"
        return bytes(next(media.demux(stream))), "image/" + codec.replace("mjpeg", "jpeg")


def vorbis_comment(picture: bytes, mime_type: str) -> dict[str, str]:
    """The tag that holds it in Ogg: FLAC's picture block, with no description or size."""
    name = mime_type.encode()
    block = struct.pack(f">II{len(name)}s20xI", _FRONT_COVER, len(name), name, len(picture))
    return {"METADATA_BLOCK_PICTURE": base64.b64encode(block + picture).decode()}
