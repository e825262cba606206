"""Audio that cannot teach the filter: a muted microphone, and holes in the reference."""

import numpy as np
import pytest

from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import cancel, cancel_scene, dense_room, silence, voice_kept_db
from tests.support import RATE, far_speech, near_speech, span


def with_holes(far, block_ms, share, until_s=None):
    """Blocks that reached the loudspeaker and not the canceller. They straddle its hops."""
    size = round(block_ms * RATE / 1000)
    is_lost = np.repeat(np.random.default_rng(3).random(len(far) // size + 1) < share, size)
    is_lost[span(until_s or len(far))] = False
    return np.where(np.roll(is_lost, 23)[: len(far)], 0, far)


@pytest.mark.parametrize(
    ("block_ms", "share", "floor_db"), [(10, 0.1, 37.5), (32, 0.2, 40.5), (60, 0.05, 49)]
)
def test_the_echo_of_what_the_reference_lacks_is_suppressed(block_ms, share, floor_db):
    scene = make_scene(far_speech(10, talker=2), dense_room(110), RATE)
    run = cancel(scene.mic, with_holes(scene.far, block_ms, share), suppress=True)
    assert run.removed_db(3) > floor_db


def test_holes_do_not_spoil_the_learned_path():
    scene = make_scene(far_speech(8, talker=2), dense_room(110), RATE)
    holed = np.append(scene.far[span(0, 4)], with_holes(scene.far[span(4)], 32, 0.2, until_s=3))
    assert cancel(scene.mic, holed).removed_db(7.3, 7.8) > 40


def test_a_voice_is_kept_among_holes():
    far = far_speech(9, talker=2)
    scene = make_scene(far, dense_room(110), RATE, near=near_speech(4), near_start_s=5)
    run = cancel(scene.mic, with_holes(far, 20, 0.1), suppress=True)
    assert voice_kept_db(scene.near, run.clean) > -1.5


def test_the_zeros_of_a_noise_gate_are_not_holes():
    blocks = far_speech(9).reshape(-1, RATE // 100)
    gated = np.where(blocks.std(axis=1, keepdims=True) < 0.003, 0, blocks).ravel()
    scene = make_scene(gated, dense_room(110), RATE, near=near_speech(4), near_start_s=5)
    run = cancel_scene(scene, suppress=True)
    assert np.mean(gated == 0) > 0.05
    assert voice_kept_db(scene.near, run.clean) > -0.8


@pytest.mark.parametrize(("engine", "floor_db"), [("subband", 28), ("fullband", 35)])
@pytest.mark.parametrize("dither_steps", [0, 0.4], ids=["zeros", "dither"])
def test_a_muted_microphone_does_not_unlearn_the_echo(dither_steps, engine, floor_db):
    rate = 8000
    scene = make_scene(far_speech(8, rate, talker=2), dense_room(140, rate=rate), rate)
    muted = scene.mic[span(3.51, 7.13, rate)]
    muted[:] = np.rint(dither_steps * np.random.default_rng(0).standard_normal(len(muted))) / 32768
    run = cancel_scene(scene, engine=engine)
    assert run.removed_db(7.15, 7.65) > floor_db
    assert all(run.seen("converged", 3))


def test_a_long_mute_is_not_taken_for_a_headset():
    scene = make_scene(far_speech(20, 8000), dense_room(140, rate=8000), 8000)
    scene.mic[span(4, 19, 8000)] = 0
    assert cancel_scene(scene).removed_db(19.02, 19.5) > 33.5


def test_a_reply_that_began_behind_a_mute_is_found():
    far = np.concatenate([far_speech(3), silence(1), far_speech(4, talker=2)])
    scene = make_scene(far, dense_room(60), RATE, changes={4: dense_room(170)})
    scene.mic[span(3.5, 5.5)] = 0
    assert cancel_scene(scene).removed_db(6.5) > 40


def test_a_quiet_microphone_is_not_a_muted_one():
    scene = make_scene(far_speech(5), dense_room(60) / 100, RATE)
    assert cancel_scene(scene).removed_db(3) > 36
