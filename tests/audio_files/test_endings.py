"""A file that is cut short says so, and a whole one does not."""

import numpy as np
import pytest
import soundfile

from echo_ddsaf._audio_files import read_audio
from tests.audio_files.media import Track, make

pytestmark = pytest.mark.filterwarnings("error")

RATE, SECONDS = 48_000, 6
SOUND = np.random.default_rng(0).uniform(-0.2, 0.2, SECONDS * RATE)
FRAGMENTED = {"movflags": "empty_moov", "frag_duration": "1000000"}
MADE = {
    "fragments.mp4": ("aac", FRAGMENTED),
    "a.ts": ("aac", {}),
    "a.m2ts": ("ac3", {}),
    "a.aac": ("aac", {}),
    "a.ac3": ("ac3", {}),
    "a.mp3": ("libmp3lame", {"write_xing": "0"}),
    "browser.webm": ("libopus", {"live": "1"}),
    "a.mka": ("flac", {}),
    "a.flv": ("aac", {"flvflags": "no_duration_filesize"}),
    "a.oga": ("flac", {}),
    "a.opus": ("libopus", {}),
    "a.wv": ("wavpack", {}),
}


def whole(path):
    if path.name not in MADE:
        soundfile.write(path, SOUND, RATE)
        return path.read_bytes()
    codec, options = MADE[path.name]
    return make(path, Track(SOUND, codec=codec), options=options).read_bytes()


def assert_cut(path, data, share):
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="cut short"):
        samples, _ = read_audio(path)
    assert len(samples) / RATE == pytest.approx(share * SECONDS, abs=1.1)  # an Ogg page is 1 s


@pytest.mark.parametrize("name", [*MADE, "a.ogg", "a.flac", "a.caf", "a.w64", "a.au"])
def test_a_download_that_stopped_is_read_up_to_the_cut(tmp_path, name):
    data = whole(path := tmp_path / name)
    assert len(read_audio(path)[0]) / RATE == pytest.approx(SECONDS, abs=0.06)
    for share in (0.45, 0.97):
        kept = data[: int(share * len(data)) | 1]
        assert_cut(path, kept, share)
        if name not in ("a.caf", "a.w64", "a.au"):  # in PCM, zeros are silence
            assert_cut(path, kept.ljust(len(data), b"\0"), share)


def test_an_ogg_file_that_ends_between_two_pages_is_cut_short(tmp_path):
    data = whole(path := tmp_path / "a.opus")
    assert_cut(path, data[: data.rindex(b"OggS")], 0.9)


@pytest.mark.parametrize("name", ["a.ogg", "a.opus", "a.flac", "a.aac", "a.mp3", "a.mka"])
def test_a_tag_after_the_end_is_no_cut(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(whole(path) + b"TAG" + b"A title".ljust(124, b"\0") + b"\xff")
    assert len(read_audio(path)[0]) / RATE == pytest.approx(SECONDS, abs=0.06)
