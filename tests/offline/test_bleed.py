"""The far file holds the microphone's own voice too, and that voice must survive."""

import re

import numpy as np
import pytest
import soxr

from echo_ddsaf.offline import cancel_arrays
from echo_ddsaf.simulation import make_scene
from tests.offline import pairs
from tests.support import RATE, far_speech, near_speech, removed_db, span
from tools.benchmarks.files.bleed import conversation, worst_turn_lost_db

pytestmark = pytest.mark.filterwarnings("error")

SECONDS = 16


def talk(**how):
    return conversation(near_speech(SECONDS), far_speech(SECONDS), **how)


def clean(mic, far, **options):
    return cancel_arrays(mic=mic, far=far, sample_rate=RATE, **options)


@pytest.mark.parametrize(
    ("how", "least_db"),
    [
        ({"delay_ms": 2, "level_db": -6, "room": "dry"}, 15),
        ({"delay_ms": 5, "level_db": -14, "room": "small"}, 15),
        ({"delay_ms": 600, "level_db": -6, "room": "small"}, 15),
        ({"delay_ms": 300, "level_db": -30, "room": "dry"}, 15),
        ({"delay_ms": 20, "level_db": -6, "room": "live", "talk": "overlapping"}, 15),
        ({"delay_ms": 40, "level_db": -12, "room": "small", "talk": "mostly the user"}, 15),
        ({"delay_ms": 40, "level_db": -12, "room": "small", "talk": "mostly the guest"}, 15),
        ({"delay_ms": 10, "level_db": -12, "room": "small", "late_s": 2.5}, 15),
        ({"delay_ms": 10, "level_db": -12, "room": "dry", "late_s": -0.4}, 15),
    ],
    ids=str,
)
def test_with_bleed_both_ways_only_the_guest_is_removed(how, least_db):
    scene = talk(**how)
    with pytest.warns(UserWarning, match="also holds its voice"):
        result = clean(scene.mic, scene.far)
    assert worst_turn_lost_db(scene, result) < 0.6
    assert removed_db(scene.mic[scene.guest_alone], result[scene.guest_alone]) > least_db


def test_double_talk_keeps_the_voice_in_a_band_where_both_microphones_hear_alike():
    boomy = np.exp(-np.arange(64) / 10) * np.cos(2 * np.pi * 600 * np.arange(64) / RATE)
    scene = talk(delay_ms=2, level_db=-7, room=boomy + np.eye(64)[0], talk="overlapping")
    with pytest.warns(UserWarning, match="also holds its voice"):
        assert worst_turn_lost_db(scene, clean(scene.mic, scene.far)) < 0.7


@pytest.mark.parametrize("room", ["dry", "small"])
@pytest.mark.parametrize("who", ["turns", "the user alone"])
@pytest.mark.parametrize(
    ("delay_ms", "level_db", "late_s"), [(2, -6, 0), (600, -30, 0), (20, -12, -0.4), (20, -6, 2.5)]
)
def test_with_a_copy_and_no_echo_the_microphone_is_untouched(room, who, delay_ms, level_db, late_s):
    how = {"delay_ms": delay_ms, "level_db": level_db, "late_s": late_s}
    scene = talk(ways="copy", room=room, talk=who, **how)
    with pytest.warns(UserWarning, match="copy of it"):
        np.testing.assert_array_equal(clean(scene.mic, scene.far), scene.mic)


@pytest.mark.parametrize(("gain", "late_ms"), [(1, 0), (0.5, 0), (1, 10)])
def test_a_far_file_that_mixes_in_the_whole_microphone_keeps_the_voice(gain, late_ms):
    """A screen recorder's first track, with a game that never pauses."""
    scene = talk(ways="echo", room="small", talk="both at once", delay_ms=25, level_db=-10)
    mix = scene.far + gain * np.roll(scene.mic, late_ms * RATE // 1000)
    with pytest.warns(UserWarning, match="copy of it|holds its voice"):
        assert worst_turn_lost_db(scene, clean(scene.mic, mix)) < 0.95


@pytest.mark.parametrize("gain", [0.5, 1])
def test_a_dry_echo_with_no_delay_is_no_mix(gain):
    scene = talk(ways="echo", room="dry", delay_ms=0, level_db=20 * np.log10(gain))
    result = clean(scene.mic, scene.far)
    assert removed_db(scene.mic[scene.guest_alone], result[scene.guest_alone]) > 30


@pytest.mark.parametrize(
    ("room", "who", "late_s"),
    [
        ("small", "the guest alone", 0.05),
        ("dry", "the guest alone", 0.4),
        ("dry", "turns", 0.05),
        ("live", "turns", 2.5),
    ],
)
def test_a_recorder_that_started_late_still_loses_its_echo(room, who, late_s):
    scene = talk(ways="echo", room=room, talk=who, delay_ms=20, level_db=-6, late_s=late_s)
    result = clean(scene.mic, scene.far)
    assert removed_db(scene.mic[scene.guest_alone], result[scene.guest_alone]) > (
        17 if room == "live" else 30
    )


def test_a_late_recorder_in_a_room_with_a_flat_response_is_no_mix():
    mic = make_scene(far_speech(8), pairs.room(20, seed=4), RATE).mic[span(0.1)]
    assert removed_db(mic, clean(mic, far_speech(8))) > 25


@pytest.mark.parametrize("seed", [0, 5, 11])  # rooms whose loudest reflection is not the first
def test_a_rooms_notches_tell_a_late_recorder_from_a_loud_copy(seed):
    how = {"room": pairs.room(0, seed), "delay_ms": 20, "level_db": 0}
    scene = talk(ways="echo", talk="the guest alone", late_s=0.1, **how)
    assert removed_db(scene.mic, clean(scene.mic, scene.far)) > 25
    scene = talk(ways="copy", talk="the user alone", late_s=-0.1, **how)
    with pytest.warns(UserWarning, match="copy of it"):
        np.testing.assert_array_equal(clean(scene.mic, scene.far), scene.mic)


@pytest.mark.parametrize("seed", [0, 5, 11])  # rooms whose loudest reflection is not the first
def test_a_far_end_with_a_channel_that_was_never_played_is_not_taken_for_a_copy(seed):
    far = np.stack([far_speech(8), far_speech(8, talker=2)], axis=1)
    mic = make_scene(far[:, 0], pairs.room(seed=seed), RATE).mic
    assert removed_db(mic, clean(mic, far)) > 25


@pytest.mark.parametrize("room", ["dry", "small"])
def test_a_microphone_that_was_muted_for_a_while_is_not_taken_for_the_source(room):
    scene = talk(ways="echo", room=room, talk="the guest alone", delay_ms=60, level_db=-6)
    scene.mic[span(10)] = 0
    assert removed_db(scene.mic, clean(scene.mic, scene.far)) > 20


def test_what_cannot_be_decided_is_kept_and_the_warning_gives_the_way_out():
    far = np.append(np.zeros(RATE // 3, np.float32), near_speech(6))
    with pytest.warns(UserWarning, match="may hold a copy") as caught:
        np.testing.assert_array_equal(clean(near_speech(6), far), near_speech(6))
    offset_ms = int(re.search(r"--offset-ms (\S+)", str(caught[0].message))[1])
    assert removed_db(near_speech(6), clean(near_speech(6), far, offset_ms=offset_ms)) > 20


def test_a_given_offset_keeps_the_voice_too():
    scene = talk(delay_ms=5, level_db=-12, room="small")
    with pytest.warns(UserWarning, match="also holds its voice"):
        assert worst_turn_lost_db(scene, clean(scene.mic, scene.far, offset_ms=0)) < 0.3


def test_stereo_at_another_rate_with_two_clocks():
    scene = talk(delay_ms=5, level_db=-12, room="small")
    mic = np.outer(soxr.resample(scene.mic, RATE, 22_050), [1, 0.5])
    far = soxr.resample(scene.far, RATE, 48_000 * (1 + 150e-6))
    with pytest.warns(UserWarning, match="also holds its voice"):
        result = cancel_arrays(mic=mic, far=far, sample_rate=22_050, far_sample_rate=48_000)
    result = np.resize(soxr.resample(2 * result[:, 1], 22_050, RATE), len(scene.mic))
    assert worst_turn_lost_db(scene, result) < 0.3
    assert removed_db(scene.mic[scene.guest_alone], result[scene.guest_alone]) > 15
