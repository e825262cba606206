"""A client's jitter buffer gives each of an agent's replies another delay."""

import numpy as np
import pytest

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import (
    cancel,
    cancel_scene,
    dense_room,
    silence,
    voice_kept_db,
)
from tests.support import RATE, far_speech, near_speech, span

REPLIES_S = [(0.3, 3.3), (4.2, 5.4), (6.3, 8.3), (9.4, 10.1), (11, 12.5)]
CALL_S = 13
DELAYS_MS = [150, 43, 247, 101.5, 104]


def call(delays_ms, rate=RATE, **options):
    far, speech = silence(CALL_S, rate), far_speech(CALL_S + 1, rate, talker=2)
    for start_s, end_s in REPLIES_S:
        reply, words = far[span(start_s, end_s, rate)], speech[span(start_s, rate=rate)]
        reply[:] = words[np.argmax(np.abs(words) > 0.02) :][: len(reply)]
    rooms = [dense_room(delay_ms, rate=rate) for delay_ms in delays_ms]
    changes = {start_s: room for (start_s, _), room in zip(REPLIES_S, rooms, strict=True)}
    return make_scene(far, rooms[0], rate, changes=changes, **options)


def worst_reply_db(run):
    """From the second on, with the whole of its echo."""
    return min(run.removed_db(start_s, end_s + 0.4) for start_s, end_s in REPLIES_S[1:])


@pytest.mark.parametrize(("rate", "floor_db"), [(8_000, 33.5), (RATE, 36.5), (44_100, 36.5)])
def test_each_delay_is_found_within_a_tenth_of_a_second_of_its_echo(rate, floor_db):
    run = cancel_scene(call(DELAYS_MS, rate))
    for (start_s, end_s), delay_ms in list(zip(REPLIES_S, DELAYS_MS, strict=True))[1:]:
        seen_ms = np.array(run.seen("delay_ms", start_s + delay_ms / 1000 + 0.1, end_s))
        assert np.abs(seen_ms - delay_ms).max() < 1
    assert worst_reply_db(run) > floor_db


@pytest.mark.parametrize(
    ("options", "floor_db"),
    [({}, 48), ({"distortion": 2}, 47.5), ({"drift_ppm": 100}, 47)],
    ids=["plain", "distortion", "drift"],
)
def test_with_the_suppressor_no_reply_leaks_or_passes_for_a_voice(options, floor_db):
    run = cancel_scene(call(DELAYS_MS, **options), suppress=True)
    assert worst_reply_db(run) > floor_db
    assert not any(run.seen("near_end_active", REPLIES_S[1][0]))


@pytest.mark.parametrize(
    ("delays_ms", "floor_db"), [([60, 8, 90, 2, 40], 11), ([5, 70, 11, 0, 200], 14)], ids=str
)
def test_a_reply_with_hardly_any_delay_is_found_too(delays_ms, floor_db):
    """The filter loses its taps before the direct sound, and the suppressor covers for them."""
    run = cancel_scene(call(delays_ms))
    found_ms = [run.seen("delay_ms", start_s + 0.3)[0] for start_s, _ in REPLIES_S[1:]]
    assert found_ms == pytest.approx(delays_ms[1:], abs=1)
    assert worst_reply_db(run) > floor_db
    assert worst_reply_db(cancel_scene(call(delays_ms), suppress=True)) > 21


def test_a_delay_that_has_not_changed_is_left_alone():
    run = cancel_scene(call([130] * 5))
    assert np.ptp(run.seen("delay_ms", 2)) < 0.1
    assert worst_reply_db(run) > 38


def test_a_new_room_in_a_silence_is_still_learned():
    far = np.concatenate([far_speech(3), silence(1), far_speech(3, talker=2)])
    other = dense_room(190, reverberation_db=6, seed=1)
    run = cancel_scene(make_scene(far, dense_room(60), RATE, changes={3.9: other}))
    assert run.removed_db(6) > 23


@pytest.mark.parametrize(("suppress", "floor_db"), [(False, -0.3), (True, -1.2)])
@pytest.mark.parametrize("voice_lead_s", [0.4, 0])
def test_a_voice_at_the_start_of_a_reply_is_kept(voice_lead_s, suppress, floor_db):
    scene, voice = call(DELAYS_MS), silence(CALL_S)
    for (start_s, _), words in zip(REPLIES_S[1:], np.split(near_speech(3.6), 4), strict=True):
        voice[span(start_s - voice_lead_s)][: len(words)] = words
    voice *= scene.echo[span(*REPLIES_S[0])].std() / near_speech(3.6).std()
    run = cancel(scene.mic + voice, scene.far, suppress=suppress)
    assert voice_kept_db(voice, run.clean) > floor_db
    found_ms = [run.seen("delay_ms", end_s)[0] for _, end_s in REPLIES_S]
    assert found_ms == pytest.approx(DELAYS_MS, abs=1)
