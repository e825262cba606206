"""Files that start minutes apart."""

from functools import cache

import numpy as np
import pytest
import soxr

from echo_ddsaf.offline import cancel_arrays
from echo_ddsaf.simulation import make_scene
from tests.offline.pairs import lags_s, room
from tests.support import far_speech, near_speech, removed_db

RATE = 8_000


@cache
def programme():
    """Three minutes that never repeat: the same talkers, at other speeds."""
    talk = np.concatenate([far_speech(28, RATE, talker) for talker in (1, 2)])
    return np.concatenate([soxr.resample(talk, RATE, RATE * speed) for speed in (0.9, 1.05, 1.25)])


def heard(start_s, end_s):
    return make_scene(programme()[start_s * RATE : end_s * RATE], room(rate=RATE), RATE).mic


def test_a_short_recording_is_found_deep_in_a_programme():
    mic = heard(130, 140)
    assert removed_db(mic, cancel_arrays(mic=mic, far=programme(), sample_rate=RATE)) > 25


def test_a_short_far_end_is_found_deep_in_a_recording():
    mic = np.append(near_speech(100, RATE), heard(0, 12))
    lags = lags_s(mic, programme()[: 12 * RATE], RATE)
    assert np.isnan(lags[:25]).all()
    np.testing.assert_allclose(lags[25:], 100.05, atol=0.04)


def test_a_film_that_was_paused_for_a_minute_is_found_on_both_sides():
    mic = np.concatenate([heard(60, 80), near_speech(60, RATE), heard(80, 100)])
    lags = lags_s(mic, programme()[: 120 * RATE], RATE)
    np.testing.assert_allclose(lags[:5], -59.95, atol=0.04)
    np.testing.assert_allclose(lags[20:], 0.05, atol=0.04)


def test_a_jingle_near_the_start_does_not_hide_the_true_place():
    far = np.append(programme()[100 * RATE : 104 * RATE], programme()[: 130 * RATE])
    np.testing.assert_allclose(lags_s(heard(100, 120), far, RATE), -103.95, atol=0.04)


def test_unrelated_recordings_match_nowhere():
    with pytest.warns(UserWarning, match="no echo"):
        cancel_arrays(mic=near_speech(60, RATE), far=programme(), sample_rate=RATE)
