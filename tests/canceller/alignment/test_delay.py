"""Finding the delay, and following it when it jumps, against simulated ground truth."""

import numpy as np
import pytest

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.canceller.streams import cancel_scene, dense_room
from tests.support import RATE, far_speech, music, near_speech


@pytest.mark.parametrize(
    ("engine", "rate", "delay_ms", "floor_db"),
    [
        ("subband", RATE, 0, 37.5),
        ("subband", RATE, 7, 36.5),
        ("subband", RATE, 80, 38),
        ("subband", RATE, 333, 38.5),
        ("subband", RATE, 1490, 35),
        ("fullband", 8000, 0, 38),
        ("fullband", RATE, 333, 38.5),
        ("fullband", 8000, 1490, 38),
        ("paper", 8000, 7, 8),
        ("paper", RATE, 500, 7.5),
    ],
)
def test_the_delay_is_found_and_the_echo_removed(engine, rate, delay_ms, floor_db):
    room = sparse_room(rate, delay_ms=delay_ms, seed=delay_ms)
    run = cancel_scene(make_scene(far_speech(6, rate), room, rate), engine=engine)
    assert run.stats[-1].delay_ms == pytest.approx(delay_ms, abs=1)
    assert run.removed_db(4) > floor_db


@pytest.mark.parametrize(
    "far", [far_speech(20), far_speech(20, talker=2), music(20)], ids=["man", "woman", "music"]
)
@pytest.mark.parametrize(
    "mic", [near_speech(20), music(19, 17_000, seed=1)[: 20 * RATE]], ids=["voice", "music"]
)
def test_no_delay_is_found_where_there_is_no_echo(far, mic):
    aec = EchoCanceller(suppress=False)
    aec.process(mic=mic, far=far)
    assert aec.stats.delay_ms is None


def test_the_delay_is_found_under_a_louder_voice():
    room = sparse_room(RATE, delay_ms=700)
    scene = make_scene(far_speech(5), room, RATE, near=near_speech(5), voice_to_echo_db=12)
    assert cancel_scene(scene).stats[-1].delay_ms == pytest.approx(700, abs=1)


def test_a_direct_sound_that_is_weaker_than_a_reflection_is_covered():
    room = np.zeros(RATE // 2)
    room[[round(0.3 * RATE), round(0.36 * RATE)]] = 0.25, 0.5
    run = cancel_scene(make_scene(far_speech(4), room, RATE))
    assert run.stats[-1].delay_ms == pytest.approx(300, abs=1)
    assert run.removed_db(2) > 38.5


@pytest.mark.parametrize(("max_delay_ms", "expected"), [(300, None), (3000, 2000)])
def test_the_search_reaches_as_far_as_it_is_told(max_delay_ms, expected):
    scene = make_scene(far_speech(5), sparse_room(RATE, delay_ms=2000), RATE)
    run = cancel_scene(scene, max_delay_ms=max_delay_ms)
    assert run.stats[-1].delay_ms == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    ("engine", "tail_ms", "floor_db"),
    [("subband", 16, 39), ("subband", 1000, 37), ("fullband", 16, 39.5), ("fullband", 1000, 36)],
)
def test_the_shortest_and_longest_tails_work(engine, tail_ms, floor_db):
    scene = make_scene(far_speech(3, 8000), sparse_room(8000, taps=1, delay_ms=95), 8000)
    assert cancel_scene(scene, engine=engine, tail_ms=tail_ms).removed_db(2) > floor_db


def test_what_came_before_the_delay_was_known_is_learned_from():
    run = cancel_scene(make_scene(far_speech(2), dense_room(250), RATE))
    assert None not in run.seen("delay_ms", 0.45)
    assert run.removed_db(0.55, 0.75) > 25.5


@pytest.mark.parametrize("jump_ms", [-200, 200])
def test_what_was_learned_moves_with_the_delay(jump_ms):
    """A voice starts with the jump, so the filter could not learn the room again this fast."""
    before, after = (sparse_room(RATE, delay_ms=300 + ms) for ms in (0, jump_ms))
    scene = make_scene(
        far_speech(9), before, RATE, changes={6: after}, near=near_speech(3), near_start_s=6
    )
    learned = cancel_scene(scene).aec.echo_path()[0, 0]
    first = int(np.flatnonzero(after)[0])
    assert np.corrcoef(learned[first : len(after)], after[first:])[0, 1] > 0.92


def test_a_loud_voice_does_not_move_a_delay_that_is_known():
    voice = {"near": near_speech(6), "near_start_s": 3, "voice_to_echo_db": 20}
    run = cancel_scene(make_scene(far_speech(9), dense_room(150), RATE, **voice))
    assert np.abs(np.array(run.seen("delay_ms", 2)) - 150).max() < 1
