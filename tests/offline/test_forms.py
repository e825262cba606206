"""One scene in every ordinary form gives what the tidy pair gives."""

from functools import partial

import numpy as np
import pytest
import soundfile
import soxr

from echo_ddsaf._audio_files import read_audio
from echo_ddsaf.offline import cancel_file
from echo_ddsaf.simulation import make_scene
from tests.audio_files.media import Track, make
from tests.offline import pairs
from tests.offline.pairs import DELAY_MS, write
from tests.support import RATE, far_speech, removed_db

# No filter can predict the noise of a codec or of 8 bits. In a quieter room than this one, or at a
# lower bit rate, that noise sets the floor and the lossy forms fall further behind.
tidy = partial(pairs.tidy, noise_db=-25)
BEST = {"compression_level": 0}


@pytest.fixture
def removed(tmp_path):
    def run(mic=None, far=None, **options):
        output = tmp_path / "clean.wav"
        mic = mic or write(tmp_path / "mic.wav", tidy().mic)
        far = far or write(tmp_path / "far.wav", tidy().far)
        run.result = cancel_file(mic=mic, far=far, output=output, force=True, **options)
        clean, rate = read_audio(output)
        assert (len(clean), rate) == (len(tidy().mic), RATE)
        return removed_db(tidy().mic, clean)

    run.tidy_db = run()
    assert run.tidy_db > 20
    return run


@pytest.mark.parametrize(
    ("name", "subtype", "form", "within_db"),
    [
        ("a.wav", "PCM_16", {}, 1),
        ("a.wav", "PCM_24", {}, 1),
        ("a.wav", "PCM_32", {}, 1),
        ("a.wav", "DOUBLE", {}, 1),
        ("a.wav", "PCM_24", {"format": "WAVEX"}, 1),
        ("a.wav", "PCM_16", {"format": "RF64"}, 1),
        ("a.wav", "PCM_16", {"endian": "BIG"}, 1),
        ("a.flac", "PCM_16", {}, 1),
        ("a.aiff", "PCM_16", {}, 1),
        ("Grüße vom 会議 [1].WAV", "PCM_16", {}, 1),
        ("a.wav", "PCM_U8", {}, 3),
        ("a.wav", "ULAW", {}, 3),
        ("a.wav", "ALAW", {}, 3),
        ("a.ogg", "VORBIS", BEST, 3),
        ("a.mp3", "MPEG_LAYER_III", {**BEST, "bitrate_mode": "CONSTANT"}, 3),
    ],
)
def test_each_format_on_each_side(tmp_path, removed, name, subtype, form, within_db):
    for side in ("mic", "far"):
        path = write(tmp_path / side / name, getattr(tidy(), side), RATE, subtype, **form)
        assert removed(**{side: path}) == pytest.approx(removed.tidy_db, abs=within_db), side


def test_headers_that_were_never_finished(tmp_path, removed):
    paths = {}
    for side in ("mic", "far"):
        paths[side] = write(tmp_path / f"dead-{side}.wav", getattr(tidy(), side), RATE, "PCM_16")
        data = bytearray(paths[side].read_bytes())
        data[4:8] = data[40:44] = bytes(4)
        paths[side].write_bytes(data)
    assert removed(**paths) == pytest.approx(removed.tidy_db, abs=1)


def dither():
    return np.random.default_rng(0).integers(-1, 2, len(tidy().far)) / 32768


@pytest.mark.parametrize(
    ("change", "rate", "offset_ms"),
    [
        (lambda far: soxr.resample(far, RATE, 44_100), 44_100, 0),
        (lambda far: soxr.resample(far, RATE, 192_000), 192_000, 0),
        (lambda far: np.append(far, far_speech(9, talker=2)), RATE, 0),
        (lambda far: far[: -DELAY_MS * RATE // 1000], RATE, 0),
        (lambda far: np.stack([dither(), far], axis=1), RATE, 0),
        (lambda far: np.stack([far, -far], axis=1), RATE, 0),
        (lambda far: np.outer(far, [0, 0, 1, 0, 0.5, 0]), RATE, 0),
        (lambda far: np.append(far_speech(20, talker=2), far), RATE, -20_000),
        (lambda far: np.append(np.zeros(30 * RATE), far), RATE, -30_000),
        (lambda far: np.append(np.zeros(RATE // 2), far), RATE, -500),
    ],
    ids=[
        *("44.1 kHz", "192 kHz", "longer", "shorter", "right only", "opposite", "5.1"),
        *("20 s early", "30 s early", "0.5 s early"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_far_ends_from_another_program(tmp_path, removed, change, rate, offset_ms):
    far = write(tmp_path / "other.wav", change(tidy().far), rate)
    assert removed(far=far) == pytest.approx(removed.tidy_db, abs=1)
    assert removed.result.offset_ms == offset_ms
    assert removed.result.delay_ms == pytest.approx(DELAY_MS, abs=3)


@pytest.mark.parametrize(
    "channels", [{"mic_channel": 2, "far_channel": 1}, {"mic_channel": 2}, {"far_channel": 1}]
)
def test_one_file_with_both_sides(tmp_path, removed, channels):
    both = write(tmp_path / "both.wav", np.stack([tidy().far, tidy().mic], axis=1))
    assert removed(both, both, **channels) == pytest.approx(removed.tidy_db, abs=1)
    assert soundfile.info(tmp_path / "clean.wav").channels == 1


def test_a_stereo_microphone_stays_stereo_in_its_own_format(tmp_path, removed):
    mic = np.outer(tidy().mic, [1, -0.5])
    removed(mic=write(tmp_path / "stereo.wav", mic, RATE, "PCM_24"))
    assert soundfile.info(tmp_path / "clean.wav").subtype == "PCM_24"
    clean, _ = read_audio(tmp_path / "clean.wav")
    for before, after in zip(mic.T, clean.T, strict=True):
        assert removed_db(before, after) == pytest.approx(removed.tidy_db, abs=1)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("a.wav", [0, 1, 2, 3, 4, 5]),
        ("a.wav", range(8)),
        ("a.ogg", [0, 2, 1, 4, 5, 3]),
        ("a.m4a", range(6)),
    ],
)
def test_surround_sound_is_folded_down_as_a_player_would(tmp_path, name, order):
    voices = [np.roll(far_speech(6, talker=1 + k % 2), 9000 * k) for k in range(len(order))]
    programme = np.stack(voices, axis=1) / 3
    programme[:, 3] = 0.2 * np.sin(0.02 * np.arange(len(programme)))  # which no laptop plays
    gains = [1, 1, 2**0.5, 0, *4 * [0.5**0.5]][: len(order)]
    mic = make_scene(programme @ gains, pairs.room(), RATE).mic
    if name == "a.m4a":
        make(tmp_path / name, Track(programme, RATE))
    else:
        write(tmp_path / name, programme[:, order], subtype=None, **(BEST if "ogg" in name else {}))
    output = tmp_path / "clean.wav"
    cancel_file(
        mic=write(tmp_path / "mic.wav", mic), far=tmp_path / name, output=output, suppress=False
    )
    assert removed_db(mic, read_audio(output)[0]) > 15


def test_a_microphone_with_one_sound_in_both_channels_is_cleaned_once(tmp_path, removed):
    mono, _ = read_audio(tmp_path / "clean.wav")
    removed(mic=write(tmp_path / "twice.wav", np.outer(tidy().mic, [1, 1])))
    np.testing.assert_allclose(
        read_audio(tmp_path / "clean.wav")[0], np.hstack([mono, mono]), atol=1e-4
    )
