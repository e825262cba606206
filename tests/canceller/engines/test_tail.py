"""The filter's length follows the room, unless it is given."""

import numpy as np
import pytest

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel_scene, dense_room
from tests.support import far_speech, near_speech

RATE, DELAY_MS = 8000, 70
DRY = dense_room(DELAY_MS, rate=RATE)
LOBBY = dense_room(DELAY_MS, decay_s=0.9, reverberation_db=4, rate=RATE)


def reach_ms(run):
    """How far past the direct sound the learned path goes. The filter begins 12 ms before that."""
    return 1000 * np.flatnonzero(run.aec.echo_path()[0, 0])[-1] / RATE - DELAY_MS


def test_it_grows_in_a_reverberant_room():
    scene = make_scene(far_speech(12, RATE, talker=2), LOBBY, RATE)
    run, longest = cancel_scene(scene), cancel_scene(scene, tail_ms=520)
    assert reach_ms(run) > 480
    assert run.removed_db(8) > 33
    assert run.removed_db(8) > longest.removed_db(8)


@pytest.mark.parametrize("tail_ms", [64, 160, 400])
@pytest.mark.parametrize("room", [DRY, LOBBY], ids=["dry", "lobby"])
def test_a_given_tail_stays(room, tail_ms):
    run = cancel_scene(make_scene(far_speech(7, RATE), room, RATE), tail_ms=tail_ms)
    assert tail_ms - 30 < reach_ms(run) < tail_ms


@pytest.mark.parametrize(
    "trouble",
    [{}, {"noise_db": -10}, {"distortion": 4}, {"near": near_speech(6, RATE), "near_start_s": 2}],
    ids=["none", "noise", "distortion", "voice"],
)
def test_in_a_dry_room_it_is_the_short_filter_whatever_else_is_left(trouble):
    scene = make_scene(far_speech(8, RATE), DRY, RATE, **trouble)
    assert np.array_equal(cancel_scene(scene).clean, cancel_scene(scene, tail_ms=160).clean)


def test_it_shrinks_again_when_the_room_has_become_dry():
    run = cancel_scene(make_scene(far_speech(32, RATE), LOBBY, RATE, changes={5: DRY}))
    assert reach_ms(run) < 160
    assert run.removed_db(15) > 39.5
