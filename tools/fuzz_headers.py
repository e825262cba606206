"""Fuzz the header code that is this project's own, with atheris (`pip install atheris`).

That is the walk over WAV and AIFF chunks, the search for joins, and the test for a header. Any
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


def seeds() -> list[bytes]:
    """Small files of each form: whole, joined, unfinished and tagged."""
    found = []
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
    from echo_ddsaf._audio_files import RawForm, headers, joins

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
