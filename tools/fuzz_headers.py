"""Fuzz the header code that is this project's own, with atheris (`pip install atheris`).

That is the walk over chunks, the search for joins and cuts, and the test for a header. Any
exception is a finding, and so is a result that points outside the file.

    python -m tools.fuzz_headers -max_total_time=600
"""

import io
import sys
import tempfile
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

FORMS = [
    *[("WAV", "PCM_16", "FILE"), ("WAV", "FLOAT", "BIG"), ("WAVEX", "PCM_24", "FILE")],
    *[("RF64", "PCM_16", "FILE"), ("AIFF", "PCM_16", "FILE"), ("AIFF", "PCM_16", "LITTLE")],
    *[("FLAC", "PCM_16", "FILE"), ("OGG", "OPUS", "FILE"), ("MP3", "MPEG_LAYER_III", "FILE")],
]
# The bare framing of containers that libsndfile does not write.
FRAMINGS = [
    b"\0\0\0\x0cftypisom\0\0\0\x08moof\0\0\0\1mdat" + (17).to_bytes(8) + b"a",
    b"\x1aE\xdf\xa3\x87\x42\x82\x84webm\x18\x53\x80\x67\xff\x1fC\xb6u\x83\xa3\x81a",
    b"FLV\1\4\0\0\0\x09\0\0\0\0\x08\0\0\1" + bytes(8) + (12).to_bytes(4),
    b"caff\0\1\0\0data" + (1).to_bytes(8) + b"a",
    (b"G" + bytes(187)) * 5,
]


def seeds() -> list[bytes]:
    """Small files of each form: whole, joined, unfinished and tagged."""
    found = [*FRAMINGS, *(2 * framing for framing in FRAMINGS)]
    for form, subtype, endian in FORMS:
        file = io.BytesIO()
        with soundfile.SoundFile(file, "w", 16_000, 1, subtype, endian, form) as sound:
            sound.title = "a title"
            sound.write(np.zeros(50))
        data = file.getvalue()
        found += [data, 2 * data, data + bytes(range(99)), b"ID3\3\0\0\0\0\0\1" + bytes(9) + data]
    return found


def check(file: BinaryIO, data: bytes) -> None:
    """Run all of the header code on `data`, by way of a real file."""
    from echo_ddsaf import EchoError
    from echo_ddsaf._audio_files import RawForm, endings, headers, joins

    file.seek(0)
    file.truncate(file.write(data))
    file.flush()
    with suppress(EchoError):
        RawForm(8000, "mulaw").layout(Path("a"), data[:512])
    headers.plain_fault(Path("a.wav"), file)
    headers.is_cut_short(file)
    if samples := headers.unlisted_samples(file):
        assert 0 < samples.start <= len(data)
    assert len(headers.descriptive_chunks(file)) <= len(data)
    parts = joins.parts_of(file)
    assert parts[-1].end == len(data)
    assert all(0 <= part.start < part.end for part in parts) or not data
    assert all(first.end == second.start for first, second in pairwise(parts))
    for part in parts:
        endings.is_cut_short(file, part)
        assert 0 <= endings.content_end(file, part.end) <= part.end


def main() -> None:
    import atheris

    with atheris.instrument_imports(include=["echo_ddsaf"]):
        import echo_ddsaf._audio_files  # noqa: F401

    with tempfile.TemporaryDirectory() as corpus, tempfile.TemporaryFile() as file:
        for number, data in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(data)
        atheris.Setup([*sys.argv, "-timeout=5", corpus], lambda data: check(file, data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
