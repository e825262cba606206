import numpy as np
import pytest
import soxr

from echo_ddsaf._audio_files import read_audio
from echo_ddsaf.offline import cancel_arrays, cancel_file
from echo_ddsaf.simulation import make_scene
from tests.offline.pairs import room, tidy, write
from tests.support import RATE, far_speech, near_speech, removed_db


def test_arrays_give_what_files_give(tmp_path):
    far = soxr.resample(tidy().far, RATE, 48_000)
    mic_path, far_path = (
        write(tmp_path / "m.wav", tidy().mic),
        write(tmp_path / "f.wav", far, 48_000),
    )
    cancel_file(mic=mic_path, far=far_path, output=tmp_path / "clean.wav")
    clean = cancel_arrays(mic=tidy().mic, far=far, sample_rate=RATE, far_sample_rate=48_000)
    np.testing.assert_array_equal(clean, read_audio(tmp_path / "clean.wav")[0][:, 0])


@pytest.mark.parametrize(("dtype", "scale"), [("float32", 1), ("float64", 1), ("int16", 32767)])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_the_result_has_the_microphones_form(dtype, scale, shape):
    mic, far = ((scale * x).astype(dtype).reshape(shape) for x in (tidy().mic, tidy().far))
    clean = cancel_arrays(mic=mic, far=far, sample_rate=RATE)
    assert (clean.shape, clean.dtype) == (mic.shape, mic.dtype)
    assert 25 < removed_db(mic, clean) < 100


@pytest.mark.parametrize("rate", [8_000, 11_025, 44_100, 96_000, 176_400])
@pytest.mark.filterwarnings("error")
def test_rates(rate):
    mic, far = (soxr.resample(x[: 4 * RATE], RATE, rate)[:-1] for x in (tidy().mic, tidy().far))
    clean = cancel_arrays(mic=mic, far=far, sample_rate=rate)
    assert removed_db(mic, clean) > 20


def test_a_voice_at_192_khz_keeps_its_timing():
    scene = make_scene(far_speech(5), room(), RATE, near=near_speech(2), near_start_s=3)
    mic, voice = (soxr.resample(x, RATE, 192_000) for x in (scene.mic, scene.near))
    clean = cancel_arrays(mic=mic, far=scene.far, sample_rate=192_000, far_sample_rate=RATE)
    voice, clean = (np.diff(x[3 * 192_000 :]) for x in (voice, clean))
    assert removed_db(voice, clean - voice) > 5


def test_two_loudspeakers():
    far = np.stack([far_speech(8), far_speech(8, talker=2)], axis=1)
    mic = make_scene(far, np.stack([room(), room(seed=1)], axis=1), RATE).mic
    assert removed_db(mic, cancel_arrays(mic=mic, far=far, sample_rate=RATE)) > 20


@pytest.mark.filterwarnings("ignore:.*no echo")
@pytest.mark.parametrize("options", [{}, {"causal": True}, {"offset_ms": 0}])
@pytest.mark.parametrize("frames", [0, 1, 255, 1600, 1601, 64_001])
def test_any_length(frames, options):
    mic, far = tidy().mic[:frames], tidy().far[:frames]
    clean = cancel_arrays(mic=mic, far=far, sample_rate=RATE, **options)
    assert clean.shape == (frames,)
    assert np.isfinite(clean).all()


def test_nan_and_infinity_count_as_zero_and_are_announced():
    mic, far = tidy().mic.copy(), tidy().far.copy()
    mic[[10, 20]] = far[[30, 40]] = np.nan, np.inf
    with pytest.warns(UserWarning, match="2 NaN or infinite"):
        clean = cancel_arrays(mic=mic, far=far, sample_rate=RATE)
    assert removed_db(tidy().mic, clean) > 25


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"mic": np.zeros(100, np.int32)}, "mic is int32"),
        ({"mic": np.zeros((2, 1000))}, r"\(frames, channels\)"),
        ({"mic": np.zeros((100, 9))}, "9 channels"),
        ({"far": np.eye(3)}, "more than 2 channels"),
        ({"sample_rate": 4000}, "sample_rate"),
        ({"sample_rate": 16000.5}, "sample_rate"),
        ({"far_sample_rate": 1}, "far_sample_rate"),
        ({"offset_ms": np.nan}, "offset_ms"),
        ({"engine": "best"}, "engine"),
    ],
)
def test_bad_arguments_are_named(fault, cause):
    with pytest.raises(ValueError, match=cause):
        cancel_arrays(**{"mic": np.zeros(100), "far": np.zeros(100), "sample_rate": RATE, **fault})
