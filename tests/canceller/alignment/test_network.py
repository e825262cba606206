"""A delay that changes within a reply, more than one path, and an echo that comes or is absent."""

import numpy as np
import pytest
import soxr

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, cancel_scene, dense_room, voice_kept_db
from tests.support import RATE, far_speech, near_speech, span
from tools.benchmarks.network import over_network


def call(fault, seed=0):
    scene = make_scene(far_speech(12, talker=2), dense_room(60), RATE)
    return over_network(fault, scene.mic, scene.far, seed)


def with_voice(mic, start_s, seconds):
    voice = 0 * mic
    voice[span(start_s, start_s + seconds)] = near_speech(seconds)
    return voice * mic.std() / near_speech(seconds).std()


@pytest.mark.parametrize(
    ("fault", "linear_db", "floor_db"),
    [("stalls", 19.5, 50), ("splices", 8.5, 48), ("loss", 11.5, 40), ("all", 9.5, 26)],
)
def test_the_delay_is_followed_and_the_voice_passes(fault, linear_db, floor_db):
    mic, far = call(fault)
    run, voice = cancel(mic, far, suppress=True), with_voice(mic, 6, 4)
    assert cancel(mic, far).removed_db(3) > linear_db
    assert run.removed_db(3) > floor_db
    assert not any(run.seen("near_end_active", 3))
    assert voice_kept_db(voice, cancel(mic + voice, far, suppress=True).clean) > -1.5


@pytest.mark.parametrize(("ratio", "floor_db"), [(1.01, 42), (0.995, 45)])
def test_a_client_that_plays_at_a_wrong_rate_is_followed(ratio, floor_db):
    far = far_speech(12, talker=2)
    played = np.resize(soxr.resample(far, RATE, ratio * RATE), len(far))
    run = cancel(make_scene(played, dense_room(150), RATE).mic, far, suppress=True)
    assert run.removed_db(9, 11.5) > floor_db


@pytest.mark.parametrize("ratio", [1.01, 0.993])
@pytest.mark.parametrize("talker", [1, 2])
def test_each_reply_at_a_wrong_rate_is_caught_at_its_start(ratio, talker):
    replies = np.split(far_speech(12, talker=talker), 4)
    far, played = (
        np.concatenate([np.pad(x, (0, 4 * RATE - len(x))) for x in turns])
        for turns in (replies, [soxr.resample(x, RATE, ratio * RATE) for x in replies])
    )
    mic = make_scene(played, dense_room(100), RATE).mic
    run = cancel(mic, far, suppress=True)
    assert cancel(mic, far).removed_db(8) > 23
    assert not any(run.seen("near_end_active", 8))


@pytest.mark.parametrize(
    ("delays_ms", "gains", "floor_db"),
    [((40, 340), (1, 0.7), 38), ((30, 280), (0.6, 1), 36), ((60, 760), (1, 0.8), 38)],
    ids=str,
)
def test_the_filter_covers_a_second_loudspeaker(delays_ms, gains, floor_db):
    far = far_speech(12, talker=2)
    rooms = [g * dense_room(ms, seed=ms) for g, ms in zip(gains, delays_ms, strict=True)]
    rooms[1][: len(rooms[0])] += rooms[0]
    assert cancel_scene(make_scene(far, rooms[1], RATE)).removed_db(9) > floor_db


@pytest.mark.parametrize(("delay_ms", "floor_db"), [(100, 19.5), (300, 18.5)])
def test_a_loudspeaker_takes_over_from_a_headset_that_leaks(delay_ms, floor_db):
    leak, room = dense_room(10) / 20, dense_room(delay_ms, seed=1)
    run = cancel_scene(make_scene(far_speech(10, talker=2), leak, RATE, changes={6: room}))
    assert run.removed_db(7.5) > floor_db


def test_a_jump_behind_a_mute_is_expected():
    scene = make_scene(far_speech(7, talker=2), dense_room(60), RATE, changes={4.2: dense_room(73)})
    scene.mic[span(4, 4.4)] = 0
    assert cancel_scene(scene, suppress=True).removed_db(4.4, 5.4) > 48


@pytest.mark.parametrize("fault", ["none", "stalls", "splices", "all"])
def test_erle_follows_what_is_really_removed(fault):
    run, ends_s = cancel(*call(fault), suppress=True), np.arange(4, 11, 0.5)
    true_db = np.median([run.removed_db(end - 1, end) for end in ends_s])
    assert np.median([run.seen("erle_db", end)[0] for end in ends_s]) == pytest.approx(
        true_db, abs=6
    )


def test_erle_shows_a_leak_that_passes_for_a_voice():
    other = dense_room(500, reverberation_db=6, seed=3)
    run = cancel_scene(
        make_scene(far_speech(8, talker=2), dense_room(60), RATE, changes={5.6: other}),
        suppress=True,
    )
    assert any(run.seen("near_end_active", 5.6, 6.6))
    assert min(run.seen("erle_db", 5.6, 7.6)) < run.removed_db(5.6, 6.6) + 6


@pytest.mark.parametrize("start_s", [0.3, 0.8, 1.5])
def test_a_caller_who_expects_a_headset_keeps_its_first_words(start_s):
    far = far_speech(3)
    voice = with_voice(far, start_s, 0.4)
    mic = voice + 1e-4 * np.random.default_rng(0).standard_normal(len(far))
    assert voice_kept_db(voice, cancel(mic, far, suppress=True, echo="unlikely").clean) > -0.1


def test_an_echo_that_was_unlikely_is_still_removed():
    scene = make_scene(far_speech(3), dense_room(120), RATE)
    assert cancel_scene(scene, suppress=True, echo="unlikely").removed_db(0.6) > 48


def test_an_echo_that_is_likely_is_suppressed_from_its_first_moment_after_a_long_wait():
    scene = make_scene(far_speech(6, talker=2), [0.0], RATE, changes={4: dense_room(120)})
    likely, unknown = (cancel_scene(scene, suppress=True, echo=e) for e in ("likely", "unknown"))
    assert likely.removed_db(4) > unknown.removed_db(4) + 8


def test_the_suppressor_covers_a_reply_that_opens_a_gated_microphone_early():
    """The frames in which the gate opens tell no delay from another.

    Now and then the first 20 ms pass as the start of a word, so many replies are judged together.
    """

    def removed_db(talker, old_ms, new_ms):
        far = far_speech(4.5, talker=talker)
        far[span(3, 4)] = 0
        far[span(4)] = far[np.abs(far[span(0, 3)]).argmax() - RATE // 50 :][: RATE // 2]
        scene = make_scene(far, dense_room(old_ms), RATE, changes={3.9: dense_room(new_ms)})
        scene.mic[span(3.4, 4 + new_ms / 1000)] = 0
        return cancel_scene(scene, suppress=True).removed_db(4, 4.3)

    delays_ms = (250, 60), (200, 100), (280, 30), (150, 60)
    assert np.mean([removed_db(talker, *pair) for talker in (1, 2) for pair in delays_ms]) > 37
