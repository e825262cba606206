import numpy as np
import pytest

from echo_ddsaf import EchoCanceller, EchoError
from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, dense_room, silence, voice_kept_db
from tests.canceller.suppressor.sounds import fan, hiss, keyboard, slams
from tests.support import RATE, far_speech, near_speech, removed_db, span


def denoised(mic, far=None, rate=RATE):
    return cancel(mic, 0 * mic if far is None else far, rate, suppress=None, denoise=True)


@pytest.mark.parametrize("rate", [8_000, RATE, 48_000])
@pytest.mark.parametrize(("noise", "floor_db"), [(fan, 22), (keyboard, 26), (hiss, 22)])
def test_noise_goes_and_the_voice_stays_with_no_far_end(noise, floor_db, rate):
    voice = np.concatenate([silence(3, rate), near_speech(4, rate)])
    run = denoised(voice + noise(7, rate) * voice.std() * 0.4, rate=rate)
    assert run.removed_db(1, 3) > floor_db
    assert voice_kept_db(voice, run.clean) > -0.9


def test_a_sudden_noise_after_a_voice_is_not_taken_for_its_next_word():
    voice = near_speech(3)
    mic = np.concatenate([voice, silence(0.5), voice.std() * slams(6)])
    assert denoised(mic + 1e-4 * hiss(9.5)).removed_db(3.5) > 39


def test_a_clean_voice_is_left_whole():
    voice = near_speech(6)
    assert voice_kept_db(voice, denoised(voice).clean) > -0.4


def test_echo_and_noise_go_together():
    scene = make_scene(
        far_speech(12), dense_room(60), RATE, near=near_speech(5), near_start_s=7, distortion=2
    )
    mic = scene.mic + fan(12) * scene.echo.std() * 0.2
    run, default = denoised(mic, scene.far), cancel(mic, scene.far, suppress=True)
    assert run.removed_db(2, 7) > 37.5
    assert removed_db(default.clean[span(2, 7)], run.clean[span(2, 7)]) > 13.5
    assert voice_kept_db(scene.near, run.clean) > -1.1


def test_it_adds_no_latency_and_does_not_depend_on_the_blocks():
    mic = near_speech(1) + 0.02 * fan(1)
    whole, cut = EchoCanceller(denoise=True), EchoCanceller(denoise=True)
    parts = [cut.process(mic=part, far=0 * part) for part in np.array_split(mic, 97)]
    assert np.array_equal(whole.process(mic=mic, far=0 * mic), np.concatenate(parts))
    assert whole.latency_samples == EchoCanceller().latency_samples


@pytest.mark.parametrize(
    "settings",
    [{"denoise": "yes"}, {"engine": "fullband"}, {"engine": "paper"}, {"suppress": False}],
)
def test_settings_that_cannot_denoise_are_refused(settings):
    with pytest.raises(EchoError, match="denois"):
        EchoCanceller(**{"denoise": True, **settings})
