"""The manual's commands for files, as they are written, on small files of the names they use."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from echo_ddsaf._audio_files import AudioFile
from tests.audio_files.media import Track, make, packets_of
from tests.manual.commands import is_picture, run, value_of
from tests.manual.examples import ROOT, every, one
from tests.offline.commands import COMMAND, TIMEOUT_S
from tests.offline.pairs import names_in, room, write, write_pair
from tests.support import RATE, far_speech, music, near_speech, removed_db, span

# A warning here would mean that the example does not do what its page says. The oldest
# matplotlib's warnings about its own parser do not.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")

DEMO = one(r"^echo-ddsaf demo")
CANCEL_THE_DEMO = one(r"^echo-ddsaf cancel .*demo-output/")
SIMULATE = one(r"^echo-ddsaf simulate ")
BATCH = one(r"^echo-ddsaf batch ")
STREAM = one(r"^echo-ddsaf stream ")

SECONDS = 6
ECHO_ALONE, BOTH = span(1, 4), span(4)
FAR = 0.5 * far_speech(SECONDS)
VOICE = np.pad(0.3 * near_speech(2), (4 * RATE, 0))


def echo_of(far, seed=0):
    noise = 1e-4 * np.random.default_rng(seed).standard_normal(len(far))
    return 0.5 * fftconvolve(far, room(seed=seed))[: len(far)] + noise


def read(path, track=1):
    return np.concatenate(list(AudioFile(path, track).blocks()))[:, 0]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_inputs(mic_name):
    """Writes the microphone's file and its far ends, and returns the near end in it."""
    mic = VOICE + echo_of(FAR)
    if mic_name == "me.m4a":
        make(mic_name, Track(mic, RATE))
        write(Path("guest.wav"), FAR)
    elif mic_name == "call.wav":
        write(Path(mic_name), np.stack([mic, FAR], axis=1), subtype="PCM_16")
    elif mic_name == "screen.mkv":
        make(mic_name, Track(FAR, RATE), Track(mic, RATE), video="mpeg4", video_s=SECONDS)
    else:
        assert mic_name == "violin.wav", "add this example's files here"
        rng, frames = np.random.default_rng(1), np.arange(len(FAR))
        backing = music(SECONDS)
        click = 0.2 * rng.standard_normal(len(FAR)) * np.exp(-(frames % (RATE // 2)) / 200)
        violin = np.pad(0.3 * music(2, seed=5), (4 * RATE, 0))
        write(Path("backing.flac"), backing, subtype="PCM_16")
        write(Path("click.wav"), click)
        write(Path(mic_name), violin + echo_of(backing) + echo_of(click, 1))
        return violin
    return VOICE


@every(r"^echo-ddsaf cancel (?!.*(demo-output|problem)/)")
def test_cancel_removes_the_echo_and_keeps_the_near_end(example):
    name, output = value_of("--mic", example), value_of("-o", example)
    near = write_inputs(name)
    run(example)
    track = int(value_of("--mic-track", example)) if "--mic-track" in example.text else 1
    mic, clean = read(name, track), read(output, track)
    assert len(clean) == len(mic)
    assert removed_db(mic[ECHO_ALONE], clean[ECHO_ALONE]) > 32
    assert removed_db(near[BOTH], (clean[: len(near)] - near)[BOTH]) > 20
    if "--report" in example.text:
        assert is_picture(value_of("--report", example))
    if track > 1:
        assert packets_of(output, 0) == packets_of(name, 0)


@every(r"^echo-ddsaf tracks ")
def test_tracks_leaves_each_talker_alone(example):
    turn = np.arange(8 * RATE) // (2 * RATE) % 2
    voices = [0.3 * talk(8) * (turn == k) for k, talk in enumerate((near_speech, far_speech))]
    names = example.arguments[1:3]
    for k, name in enumerate(names):
        write(Path(name), voices[k] + 0.5 * echo_of(voices[1 - k], k))
    run(example)
    for k, name in enumerate(names):
        mic, clean = read(name), read(Path(value_of("-o", example), name))
        assert removed_db(mic[turn != k], clean[turn != k]) > 26
        assert removed_db(voices[k], clean - voices[k]) > 34


def test_batch_mirrors_the_folder():
    pair = write_pair(Path(BATCH.arguments[1]), "may/mic/call.wav", "may/far/call.wav", seconds=4)
    run(BATCH)
    clean = read(Path(value_of("-o", BATCH), "may/call_clean.wav"))
    assert removed_db(read(pair["mic"]), clean) > 27


def test_stream_cleans_the_first_channel():
    mic = VOICE + echo_of(FAR)
    raw = np.rint(32767 * np.stack([mic, FAR], axis=1)).astype("<i2").tobytes()
    command = *COMMAND, *STREAM.arguments  # it needs real pipes
    output = subprocess.check_output(command, input=raw, timeout=TIMEOUT_S)
    clean = np.frombuffer(output, "<i2")[-len(mic) :] / 32768
    assert removed_db(mic[span(2, 4)], clean[span(2, 4)]) > 41
    assert abs(removed_db(VOICE[BOTH], clean[BOTH])) < 1


def test_the_demo_and_cancel_on_its_files_remove_the_echo_and_keep_the_voice():
    outcome = run(DEMO)
    assert "Echo removed" in outcome.stdout
    assert "Voice kept" in outcome.stdout
    assert "synthetic" in outcome.stderr
    assert is_picture("demo-output/demo.png")
    run(CANCEL_THE_DEMO)
    before = read("demo-output/demo-before.wav")
    far_alone, both = span(9.5, 11.5), span(12, 15)
    for after in map(read, ("demo-output/demo-after.wav", value_of("-o", CANCEL_THE_DEMO))):
        assert len(before) == len(after)
        assert removed_db(before[far_alone], after[far_alone]) > 25
        assert 1 < removed_db(before[both], after[both]) < 6  # the voice is about half of the power


def test_simulate_writes_the_files_that_its_page_names():
    shutil.copytree(ROOT / "recordings", "recordings")
    run(SIMULATE)
    folder = Path(value_of("-o", SIMULATE))
    sounds = "far", "mic", "echo", "near", "clean", "room", "room-changed"
    assert names_in(folder) == sorted([*(f"{name}.wav" for name in sounds), "report.png"])
    assert is_picture(folder / "report.png")
    (mic, rate), (near, _), (clean, _) = (
        soundfile.read(folder / f"{name}.wav") for name in ("mic", "near", "clean")
    )
    voice, after_the_change = span(8, 11, rate), span(22, None, rate)
    assert removed_db(mic[after_the_change], clean[after_the_change]) > 46
    assert abs(removed_db(near[voice], clean[voice])) < 1
