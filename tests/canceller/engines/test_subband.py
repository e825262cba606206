"""What each term of the subband filter's update is for, and what the update must leave alone."""

import numpy as np
import pytest

from echo_ddsaf.simulation import make_scene, sparse_room
from tests.canceller.streams import cancel, cancel_scene, dense_room, silence
from tests.support import RATE, far_speech, music, near_speech, removed_db, span


def path_error_db(room, aec):
    return -removed_db(room, aec.echo_path()[0, 0, : len(room)] - room)


@pytest.mark.parametrize(
    ("room", "limit_db"),
    [(sparse_room(RATE, delay_ms=30), -12), (dense_room(30), -17)],
    ids=["sparse", "dense"],
)
def test_it_learns_a_known_path_from_speech(room, limit_db):
    run = cancel_scene(make_scene(far_speech(5), room, RATE))
    assert path_error_db(room, run.aec) < limit_db


def test_whitening_learns_a_reverberant_room_within_a_second():
    room = dense_room(30, decay_s=0.1, reverberation_db=3)
    assert cancel_scene(make_scene(far_speech(3), room, RATE, noise_db=-70)).removed_db(0.5, 1) > 24


def test_attraction_keeps_the_empty_taps_of_a_sparse_room_near_zero():
    """Music shows it best, because its held notes leave many sets of taps that fit."""
    room = sparse_room(RATE, taps=1, delay_ms=30)
    path = cancel_scene(make_scene(music(3), room, RATE, noise_db=-60)).aec.echo_path()[0, 0]
    assert removed_db(np.linalg.norm(room), np.linalg.norm(path[span(0.06)])) > 28.8


def test_the_error_memory_follows_a_reflection_that_appears():
    room = sparse_room(RATE, taps=3, length_ms=20, delay_ms=30)
    reflected = np.append(room, [*silence(0.06), 0.05])
    scene = make_scene(far_speech(5), room, RATE, changes={3: reflected}, noise_db=-60)
    assert cancel_scene(scene).removed_db(4, 4.5) > 32.5


def test_a_path_is_kept_through_a_pause_in_which_the_user_talks():
    far, room = np.concatenate([far_speech(4), silence(12), far_speech(1)]), dense_room(30)
    scene = make_scene(far, room, RATE, near=near_speech(11), near_start_s=4.5)
    assert cancel_scene(scene).removed_db(16) > 41.5


def test_a_path_returns_quickly_after_the_loudspeaker_was_muted():
    room = dense_room(30)
    scene = make_scene(far_speech(10), room, RATE, changes={4: 0 * room, 8: room})
    assert cancel_scene(scene).removed_db(8.5, 9.5) > 27.5


@pytest.mark.parametrize("gain", [0.03, 8])
def test_the_level_of_both_inputs_does_not_matter(gain):
    scene = make_scene(far_speech(3), dense_room(30), RATE)
    scaled = cancel(gain * scene.mic, gain * scene.far)
    assert scaled.removed_db(1) == pytest.approx(cancel_scene(scene).removed_db(1), abs=1)


def test_above_8_khz_the_echo_goes_too():
    rate = 48_000
    far = 0.05 * np.random.default_rng(0).standard_normal(2 * rate)
    run = cancel_scene(make_scene(far, dense_room(30, decay_s=0.1, rate=rate), rate))
    mic, clean = (np.abs(np.fft.rfft(x[span(1, 2, rate)]))[8000:] for x in (run.mic, run.clean))
    assert removed_db(mic, clean) > 35
