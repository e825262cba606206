"""The settings that limit what is taken from the microphone."""

import numpy as np
import pytest

from echo_ddsaf import EchoCanceller, EchoError
from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, cancel_scene, dense_room
from tests.support import RATE, far_speech, span


@pytest.mark.parametrize("limit_db", [0, 6, 12])
def test_the_denoiser_takes_no_more_than_it_may(limit_db):
    noise = 0.01 * np.random.default_rng(0).standard_normal(4 * RATE)
    run = cancel(noise, 0 * noise, suppress=True, denoise=True, max_reduction_db=limit_db)
    assert run.removed_db(2, 3.9) == pytest.approx(limit_db, abs=0.3)


def test_the_limit_is_on_the_suppressor_and_not_on_the_filter():
    scene = make_scene(far_speech(5), dense_room(80), RATE, distortion=3)
    linear_db = cancel_scene(scene).removed_db(3)
    limited_db = cancel_scene(scene, suppress=True, max_reduction_db=4).removed_db(3)
    assert limited_db - linear_db == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("engine", ["subband", "fullband"])
def test_with_no_high_pass_the_bass_stays_and_the_echo_still_goes(engine):
    bass = 0.1 * np.sin(2 * np.pi * 20 * np.arange(RATE) / RATE)
    clean = cancel(bass, 0 * bass, engine=engine, high_pass=False).clean
    assert np.abs(clean - bass)[span(0.1, 0.9)].max() < 1e-5
    scene = make_scene(far_speech(4), dense_room(80), RATE)
    assert cancel_scene(scene, engine=engine, high_pass=False).removed_db(2.5) > 33


@pytest.mark.parametrize(
    "setting", [{"echo": "yes"}, {"max_reduction_db": -3}, {"high_pass": "off"}], ids=str
)
def test_a_wrong_value_is_refused(setting):
    with pytest.raises(EchoError, match=f"{next(iter(setting))} is .*; use"):
        EchoCanceller(**setting)
