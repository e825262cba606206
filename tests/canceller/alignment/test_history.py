"""The high-pass filter, and the ring that holds both inputs."""

import numpy as np
import pytest

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, cancel_scene, dense_room
from tests.support import RATE, far_speech, removed_db, span


@pytest.mark.parametrize(("hertz", "loss_db"), [(20, 17.6), (55, 3), (100, 0.4), (1000, 0)])
def test_rumble_goes_and_the_bass_of_a_voice_stays(hertz, loss_db):
    mic = 0.1 * np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE)
    assert cancel(mic, 0 * mic).removed_db(0.4, 0.8) == pytest.approx(loss_db, abs=0.1)


def test_an_offset_on_either_input_costs_nothing():
    scene = make_scene(far_speech(4), dense_room(120), RATE)
    clean = cancel(scene.mic + 0.3, scene.far - 0.2).clean
    late = span(2, 3.9)
    assert removed_db(scene.mic[late], clean[late]) > cancel_scene(scene).removed_db(2, 3.9) - 1


@pytest.mark.parametrize("lookahead_ms", [0, 33.3])
def test_no_glitch_is_left_where_the_ring_wraps(lookahead_ms):
    far = 0.05 * np.random.default_rng(0).standard_normal(8 * RATE)
    scene = make_scene(far, dense_room(57, decay_s=0.05), RATE, noise_db=-60)
    run = cancel_scene(scene, max_delay_ms=100, lookahead_ms=lookahead_ms)
    assert min(run.removed_db(at, at + 0.01) for at in np.arange(2, 7.8, 0.01)) > 32
