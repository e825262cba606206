"""A reference that trails the microphone: it is late, or it holds the user's own voice."""

import numpy as np
import pytest

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import (
    cancel,
    cancel_scene,
    dense_room,
    later,
    voice_kept_db,
)
from tests.support import RATE, far_speech, music, near_speech


def late_pair(late_ms, rate=RATE):
    room = dense_room(0, decay_s=0.3, rate=rate)
    scene = make_scene(far_speech(6, rate, talker=2), room, rate)
    return scene.mic, later(scene.far, late_ms, rate), rate


@pytest.mark.parametrize(
    ("late_ms", "rate"),
    [(4, RATE), (10, RATE), (23, 8_000), (65, 44_100), (180, RATE), (450, RATE)],
)
def test_a_late_reference_is_reported(late_ms, rate):
    seen_ms = cancel(*late_pair(late_ms, rate)).seen("reference_late_ms", 4)
    assert seen_ms == pytest.approx([late_ms] * len(seen_ms), abs=1)


@pytest.mark.parametrize(
    ("engine", "late_ms", "floor_db"),
    [("subband", 10, 38.5), ("subband", 65, 38.5), ("subband", 450, 38.5), ("fullband", 65, 28.5)],
)
def test_lookahead_cures_it(engine, late_ms, floor_db):
    run = cancel(*late_pair(late_ms, 8000), engine=engine, lookahead_ms=late_ms + 20)
    assert run.removed_db(3, 5.4) > floor_db
    assert set(run.seen("reference_late_ms")) == {None}


def test_too_little_lookahead_leaves_the_rest_to_report():
    run = cancel(*late_pair(100), lookahead_ms=60)
    assert run.stats[-1].reference_late_ms == pytest.approx(40, abs=1)


def test_the_report_ends_when_the_reference_is_in_time_again():
    before, after = (dense_room(delay_ms, decay_s=0.3) for delay_ms in (0, 110))
    scene = make_scene(far_speech(10), before, RATE, changes={5: after})
    run = cancel(scene.mic, later(scene.far, 50))
    assert run.seen("reference_late_ms", 4.5)[0] == pytest.approx(50, abs=1)
    assert run.removed_db(8) > 35
    assert run.stats[-1].reference_late_ms is None


@pytest.mark.parametrize("delay_ms", [0, 3, 200])
@pytest.mark.parametrize("far", [far_speech(6), music(6)], ids=["speech", "music"])
def test_a_reference_in_time_is_never_called_late(far, delay_ms):
    run = cancel_scene(make_scene(far, dense_room(delay_ms, decay_s=0.3), RATE))
    assert set(run.seen("reference_late_ms")) == {None}


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize(("monitor_ms", "gain"), [(3, 1), (14, 0.2), (45, -1), (160, 0.5)])
def test_a_user_who_monitors_their_own_voice_keeps_it(monitor_ms, gain, suppress):
    voice = near_speech(6)
    mic = make_scene(0 * voice, [0.0], RATE, near=voice).mic
    run = cancel(mic, gain * later(mic, monitor_ms), suppress=suppress)
    assert voice_kept_db(voice, run.clean) > -0.3
    assert set(run.seen("reference_late_ms")) == {None}


@pytest.mark.parametrize("other", [music, far_speech])
def test_a_monitored_voice_under_quieter_playback_is_kept_and_not_called_late(other):
    voice = near_speech(10)
    mic = make_scene(0 * voice, [0.0], RATE, near=voice).mic
    run = cancel(mic, later(mic, 25) + 0.3 * other(10), suppress=True)
    assert voice_kept_db(voice, run.clean) > -0.6
    assert set(run.seen("reference_late_ms")) == {None}


@pytest.mark.parametrize(("monitor_ms", "delay_ms"), [(10, 40), (20, 120)])
def test_a_monitored_voice_takes_turns_with_a_real_echo(monitor_ms, delay_ms):
    is_users_turn = np.arange(16 * RATE) // (4 * RATE) % 2 == 0
    voice, far = near_speech(16) * is_users_turn, far_speech(16) * ~is_users_turn
    mic = make_scene(far, dense_room(delay_ms), RATE).mic + voice
    run = cancel(mic, far + later(voice, monitor_ms), suppress=True)
    assert set(run.seen("reference_late_ms")) == {None}
    assert voice_kept_db(voice, run.clean) > -0.8
    assert run.removed_db(12.5) > 44


def test_an_echo_that_begins_after_monitoring_is_removed():
    voice, far = near_speech(4), far_speech(5)
    scene = make_scene(far, dense_room(90), RATE)
    run = cancel(np.append(voice, scene.mic), np.append(later(voice, 14), far))
    assert run.removed_db(7) > 35.5
