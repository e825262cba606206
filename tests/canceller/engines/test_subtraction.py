"""Two-path filtering, the guard on the estimate, and the process noise for a change of volume."""

import numpy as np
import pytest
from scipy import signal

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, cancel_scene, dense_room
from tests.support import RATE, far_speech, near_speech, removed_db, span

ROOM = dense_room(40)


def test_the_foreground_filter_keeps_removing_echo_under_a_voice():
    scene = make_scene(far_speech(9), ROOM, RATE, near=near_speech(4), near_start_s=5)
    voice = cancel(scene.near, 0 * scene.far).clean
    left = cancel_scene(scene).clean - voice
    assert removed_db(scene.echo[span(5)], left[span(5)]) > 20.4  # it adds only 2 dB


def test_the_background_filter_takes_over_in_a_new_room():
    scene = make_scene(far_speech(7), ROOM, RATE, changes={5: dense_room(40, seed=1)})
    assert cancel_scene(scene).removed_db(5.5, 6.5) > 23


def test_extra_process_noise_follows_a_volume_that_is_turned_up():
    scene = make_scene(far_speech(6), ROOM / 3, RATE, changes={5: ROOM})
    assert cancel_scene(scene).removed_db(5.2, 5.7) > 19


@pytest.mark.parametrize("engine", ["subband", "fullband"])
def test_an_estimate_that_no_longer_fits_is_not_added_to_the_microphone(engine):
    room = dense_room(40, rate=8000)
    scene = make_scene(far_speech(4, 8000), room, 8000, changes={3: -room})
    assert cancel_scene(scene, engine=engine).removed_db(3.05, 3.3) > -1


@pytest.mark.parametrize("engine", ["subband", "fullband"])
def test_with_a_headset_nothing_is_subtracted_from_the_voice(engine):
    rate = 8000
    scene = make_scene(far_speech(5, rate), [0.0], rate, near=near_speech(5, rate))
    voice = signal.lfilter(*signal.butter(2, 55, "highpass", fs=rate), scene.mic)
    clean, late = cancel_scene(scene, engine=engine).clean, span(2, 4.9, rate)
    assert np.abs(clean - voice)[late].max() < 1e-5
