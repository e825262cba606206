import json
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
from scipy import signal
from typer.testing import CliRunner

from echo_ddsaf._audio_files import AudioFile
from echo_ddsaf.cli.main import app
from tests.audio_files.media import Track, make, packets_of
from tests.offline.pairs import names_in, write
from tests.support import far_speech, near_speech, removed_db
from tools.benchmarks.files.bleed import response

RATE, TURN_S = 8_000, 2


@cache
def table(seats):
    """Each talker's voice and microphone. They speak in turn, twice round."""
    seconds, rng = 2 * seats * TURN_S, np.random.default_rng(0)
    turn = np.arange(seconds * RATE) // (TURN_S * RATE) % seats
    talk = near_speech(seconds, RATE), far_speech(seconds, RATE), far_speech(seconds, RATE, 2)
    voices = [0.05 * talk[k] / talk[k].std() * (turn == k) for k in range(seats)]
    mics = []
    for own in voices:
        mic = own + 1e-4 * rng.standard_normal(len(own))
        for other in (voice for voice in voices if voice is not own):
            path = np.append(np.zeros(rng.integers(20, 60)), response("small", rng)[:1600])
            mic += 0.25 * signal.oaconvolve(other, path)[: len(own)]
        mics.append(mic.astype(np.float32))
    return voices, mics


def assert_apart(voice, mic, clean, least_db=35):
    assert len(clean) == len(mic)
    assert removed_db(mic[voice == 0], clean[voice == 0]) > least_db
    assert removed_db(voice, clean - voice) > least_db


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tracks(line):
    return CliRunner().invoke(app, f"tracks {line} -o out --no-high-pass", catch_exceptions=False)


def test_three_recorders_with_their_own_gains_starts_and_clocks(tmp_path):
    voices, mics = table(3)
    write(tmp_path / "a.wav", 0.2 * mics[0], RATE)
    write(tmp_path / "b.flac", mics[1][RATE:], RATE, "PCM_24")
    write(tmp_path / "c.wav", soxr.resample(mics[2], RATE, 11_025 * (1 + 50e-6)), 11_025)
    rows = json.loads(tracks("a.wav b.flac c.wav --json").stdout)["tracks"]
    assert rows[0]["removed"] == ["b.flac", "c.wav"]
    assert names_in(tmp_path / "out") == ["a.wav", "b.flac", "c.wav"]
    assert_apart(voices[0], mics[0], 5 * soundfile.read("out/a.wav")[0])
    assert_apart(voices[1][RATE:], mics[1][RATE:], soundfile.read("out/b.flac")[0])
    third = soxr.resample(soundfile.read("out/c.wav")[0], 11_025 * (1 + 50e-6), RATE)
    assert_apart(voices[2], mics[2], third)


def test_the_channels_of_one_file_stay_in_place(tmp_path):
    voices, mics = table(2)
    write(tmp_path / "both.wav", np.stack([mics[0], np.zeros_like(mics[0]), mics[1]], 1), RATE)
    assert "channel 2: holds no other talker" in tracks("both.wav").stdout
    first, unused, second = soundfile.read("out/both.wav")[0].T
    assert not unused.any()
    assert_apart(voices[0], mics[0], first)
    assert_apart(voices[1], mics[1], second)


def test_the_tracks_of_a_video_stay_in_it(tmp_path):
    voices, mics = table(2)
    make(tmp_path / "talk.mkv", *(Track(mic, RATE, "flac") for mic in mics), video="mpeg4")
    tracks("talk.mkv")
    assert names_in(tmp_path / "out") == ["talk.mkv"]
    assert packets_of("out/talk.mkv", 0) == packets_of("talk.mkv", 0)
    for k in range(2):
        clean = np.concatenate(list(AudioFile("out/talk.mkv", k + 1).blocks()))[:, 0]
        assert_apart(voices[k], mics[k], clean)


def test_unrelated_files_of_one_name_are_kept_as_they_are(tmp_path):
    write(tmp_path / "x/a.wav", near_speech(3, RATE), RATE, "PCM_16")
    write(tmp_path / "y/a.wav", far_speech(3, RATE), RATE, "PCM_16")
    with pytest.warns(UserWarning, match="belong together"):
        tracks("x/a.wav y/a.wav")
    for name in ("x/a.wav", "y/a.wav"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / name).read_bytes()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a.wav -o out", "one microphone"),
        ("nine.wav -o out", "at most 8"),
        ("a.wav ./a.wav -o out", "named twice"),
        ("a.wav copy.wav -o out", "same audio"),
        ("a.wav copy.wav -o . --force", "same file"),
    ],
)
def test_faults_write_nothing(tmp_path, line, cause):
    for name in ("a.wav", "copy.wav"):
        write(tmp_path / name, near_speech(2, RATE), RATE)
    write(tmp_path / "nine.wav", np.zeros((99, 9)), RATE)
    assert cause in str(CliRunner().invoke(app, f"tracks {line}").exception)
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 3
