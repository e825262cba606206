"""What seeing the whole file gains, and what it must keep."""

import warnings
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
from scipy import signal

from echo_ddsaf import EchoError
from echo_ddsaf.offline import cancel_arrays, cancel_file
from echo_ddsaf.offline._fit import windows
from echo_ddsaf.simulation import make_scene
from tests.offline.pairs import room, write
from tests.support import RATE, far_speech, level_db, music, near_speech, removed_db, span

pytestmark = pytest.mark.filterwarnings("error")

SECONDS = 10


def clean(mic, far, **options):
    return cancel_arrays(mic=mic, far=far, sample_rate=RATE, **options)


def echo_of(far, delay_ms=40, seed=0, drift_ppm=0):
    echo = signal.oaconvolve(far, room(delay_ms, seed))[: len(far)]
    return np.resize(soxr.resample(echo, 1e6, 1e6 + drift_ppm), len(far)) if drift_ppm else echo


def noise(seconds, rms):
    return rms * np.random.default_rng(1).standard_normal(round(seconds * RATE))


def over_the_rest_db(wanted, result):
    return removed_db(wanted, result - wanted)


def instrument(seconds):
    """Swelling notes in the backing's own key, five cents flat: far harder than a real player."""
    return soxr.resample(0.4 * music(seconds, seed=3)[::-1], 1000, 1003)[: seconds * RATE]


def applause(seconds):
    claps = np.random.default_rng(2).random(round(seconds * RATE)) < 60 / RATE
    return noise(seconds, 0.05) * signal.lfilter([1], [1, -0.995], claps)


@pytest.mark.parametrize(
    ("wanted", "far", "least_db"),
    [
        (instrument(SECONDS), music(SECONDS), 15),
        (applause(SECONDS), far_speech(SECONDS), 18),
    ],
    ids=["instrument", "applause"],
)
def test_a_sound_that_is_no_voice_and_never_pauses_is_kept(wanted, far, least_db):
    result = clean(wanted + echo_of(far) + noise(SECONDS, 1e-4), far, high_pass=False)
    assert over_the_rest_db(wanted, result) > least_db


def test_drift_and_a_jump_are_followed_under_a_voice_and_across_windows(monkeypatch):
    monkeypatch.setattr(windows, "_WINDOW_S", 8)
    far, voice = far_speech(16) + 0.3 * music(16), near_speech(16)
    echo = echo_of(far, drift_ppm=80)
    echo[span(4.1)] = np.roll(echo, 500)[span(4.1)]
    result = clean(voice + echo + noise(16, 1e-4), far, high_pass=False)
    for part in (span(0, 3.5), span(5, 8), span(8, 8.6), span(9)):
        assert over_the_rest_db(voice[part], result[part]) > 23


@pytest.mark.parametrize("far_rate", [44_100, 14_000])
def test_echo_above_the_band_of_a_resampled_reference_is_removed(far_rate):
    hiss = signal.sosfilt(
        signal.butter(4, 5000, "high", fs=RATE, output="sos"), noise(SECONDS, 0.05)
    )
    is_sibilant = np.arange(len(hiss)) % RATE > 0.75 * RATE
    far = np.where(is_sibilant, hiss, far_speech(SECONDS))
    mic = echo_of(far) + noise(SECONDS, 1e-4)[::-1]
    result = clean(mic, soxr.resample(far, RATE, far_rate), far_sample_rate=far_rate)
    assert removed_db(mic, result) > 37


@cache
def distorted():
    far = np.concatenate([np.zeros(2 * RATE), far_speech(6), np.zeros(2 * RATE)])
    return make_scene(far, room(), RATE, distortion=2).mic + noise(SECONDS, 1e-3), far


def test_the_rooms_tone_stays_level():
    levels = [level_db(part) for part in np.split(clean(*distorted()), 4 * SECONDS)]
    assert np.quantile(levels, 0.95) - np.quantile(levels, 0.05) < 2.5
    assert np.median(levels) == pytest.approx(-60, abs=1.5)


@pytest.mark.parametrize("rate", [8_000, RATE, 48_000])
def test_the_suppressor_takes_distortion_and_keeps_a_voice(rate):
    far = far_speech(SECONDS, rate)
    voice = near_speech(SECONDS, rate) * (np.arange(len(far)) >= 6 * rate)
    rattle = np.abs(far) * np.random.default_rng(0).standard_normal(len(far))
    mic = make_scene(far + 0.2 * rattle, room(rate=rate), rate).mic + voice
    linear, result = (
        cancel_arrays(mic=mic, far=far, sample_rate=rate, suppress=suppress, high_pass=False)
        for suppress in (False, True)
    )
    assert removed_db(linear[: 6 * rate], result[: 6 * rate]) > 22
    assert removed_db((linear - voice)[6 * rate :], (result - voice)[6 * rate :]) > 1


def test_the_limit_holds_for_the_suppressor_and_the_denoiser_together():
    linear = clean(*distorted(), suppress=False)
    np.testing.assert_allclose(clean(*distorted(), max_reduction_db=0), linear, atol=1e-6)
    assert 4 < removed_db(linear, clean(*distorted(), denoise=True, max_reduction_db=6)) <= 6


def test_the_high_pass_keeps_the_phase_and_can_be_turned_off():
    far, bass = far_speech(6), near_speech(6)
    rumble = 0.05 * np.sin(2 * np.pi * 10 * np.arange(len(far)) / RATE)
    mic = echo_of(far) + rumble + bass
    assert over_the_rest_db(bass, clean(mic, far)) > 27
    assert over_the_rest_db(bass + rumble, clean(mic, far, high_pass=False)) > 30


def test_each_far_end_has_its_own_offset_delay_drift_and_rate(tmp_path):
    talk, tune, voice = far_speech(SECONDS), music(SECONDS), near_speech(SECONDS)
    mic = voice + echo_of(talk, 30, 1, -60) + echo_of(tune, 200, 2, 90) + noise(SECONDS, 1e-4)
    fars = [
        write(tmp_path / "talk.wav", np.append(np.zeros(3 * RATE), talk)),
        write(tmp_path / "tune.wav", soxr.resample(tune, RATE, 44_100), 44_100),
        write(tmp_path / "unplayed.wav", np.zeros(RATE)),
    ]
    files = {"mic": write(tmp_path / "mic.wav", mic), "output": tmp_path / "clean.wav"}
    for fault in {"far": fars[:1] * 2}, {"far": fars, "causal": True}:
        with pytest.raises(EchoError, match=r"twice|one far end"):
            cancel_file(**files, **fault)
    with pytest.warns(
        UserWarning, match=r"no echo of .*unplayed.wav was found, so it was not used"
    ):
        result = cancel_file(**files, far=fars, high_pass=False, report=tmp_path / "report.png")
    found = [(each.echo_found, each.offset_ms) for each in result.far_ends]
    assert found == [(True, -3000), (True, 0), (False, 0)]
    assert result.drift_ppm == pytest.approx(-60, abs=1)
    assert result.erle_share < 0.25 < 0.95 < result.drift_share
    assert over_the_rest_db(voice, soundfile.read(files["output"])[0]) > 23


@pytest.mark.parametrize(("mic_gain", "far_gain"), [(1, 1e-9), (3e4, 3e4), (1e-4, 1e-3)])
def test_any_level_and_a_dead_channel_give_finite_sound(mic_gain, far_gain):
    far = far_speech(2)
    mic = np.outer(mic_gain * echo_of(far), [1, 0])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = clean(mic, far_gain * far, tail_ms=1000)
    assert level_db(result) < level_db(mic) + 0.1
    assert not result[:, 1].any()


def test_stretches_join_at_a_rate_whose_blocks_are_no_tenth_of_a_second():
    rate = 11_025
    far = np.append(np.zeros(20 * rate), far_speech(4, rate))
    mic = make_scene(far, room(rate=rate), rate).mic
    assert removed_db(mic, cancel_arrays(mic=mic, far=far, sample_rate=rate, denoise=True)) > 30
