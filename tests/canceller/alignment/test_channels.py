"""Several microphones and loudspeakers share one delay, which no single one may spoil."""

import numpy as np
import pytest

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.canceller.streams import cancel, cancel_scene, dense_room
from tests.support import far_speech, near_speech, removed_db, span

RATE = 8000
FAULTS = {
    "dead": lambda good: 0 * good,
    "inverted": lambda good: -good,
    "hiss": lambda good: 0.2 * np.random.default_rng(0).standard_normal(len(good)),
    "hum": lambda good: 0.3 * np.sign(np.sin(2 * np.pi * 60 * np.arange(len(good)) / RATE)),
    "crackle": lambda good: 0.9 * (np.random.default_rng(0).random(len(good)) < 0.001),
    "nan": lambda good: np.nan * good,
}


@pytest.mark.parametrize("broken", [0, 1])
@pytest.mark.parametrize("fault", FAULTS)
def test_one_bad_microphone_blinds_neither_the_search_nor_the_flag(fault, broken):
    room, voice = dense_room(260, rate=RATE), near_speech(1.5, RATE)
    scene = make_scene(far_speech(7, RATE), room, RATE, near=voice, near_start_s=5)
    mic = np.column_stack([scene.mic, scene.mic])
    mic[:, broken] = FAULTS[fault](scene.mic)
    run, alone = cancel(mic, scene.far, RATE), span(3, 5, RATE)
    assert run.stats[-1].delay_ms == pytest.approx(260, abs=1)
    assert removed_db(scene.mic[alone], run.clean[alone, 1 - broken]) > 36
    assert all(run.seen("converged", 2))
    assert not any(run.seen("near_end_active", 2, 5))
    assert all(run.seen("near_end_active", 5.5, 6.5))


def test_when_the_leading_microphone_dies_another_takes_over():
    rooms = [dense_room(delay_ms, rate=RATE) for delay_ms in (80, 300)]
    scene = make_scene(far_speech(11, RATE), rooms[0], RATE, changes={6: rooms[1]})
    mic = np.column_stack([scene.mic, scene.mic])
    mic[span(3, rate=RATE), 0] = 0
    run = cancel(mic, scene.far, RATE)
    assert run.stats[-1].delay_ms == pytest.approx(300, abs=1)
    assert run.removed_db(9, 10.95) > 38  # the last frames hold the click of the scene's end


def test_two_identical_loudspeakers_do_nearly_as_well_as_one():
    room, far = sparse_room(RATE, delay_ms=40), far_speech(6, RATE)
    mono = make_scene(far, room, RATE)
    stereo = make_scene(np.column_stack([far, far]), np.column_stack([room, room]) / 2, RATE)
    assert cancel_scene(stereo).removed_db(4) > cancel_scene(mono).removed_db(4) - 2


@pytest.mark.parametrize(("gains", "floor_db"), [((1, -1), 33.5), ((0, 1), 36.5)])
def test_stereo_in_opposite_phase_or_on_one_side_is_found(gains, floor_db):
    rooms = np.column_stack([sparse_room(RATE, delay_ms=400, seed=seed) for seed in (1, 2)])
    scene = make_scene(np.outer(far_speech(6, RATE), gains), rooms, RATE)
    assert cancel_scene(scene).removed_db(4) > floor_db


@pytest.mark.parametrize(
    ("engine", "path_db", "floor_db"), [("subband", 26, 30.5), ("fullband", 48.5, 43)]
)
def test_each_microphone_learns_a_path_from_each_loudspeaker(engine, path_db, floor_db):
    far = 0.05 * np.random.default_rng(0).standard_normal((3 * RATE, 2))
    rooms = np.array(
        [[sparse_room(RATE, delay_ms=200, seed=2 * m + s) for s in range(2)] for m in range(3)]
    )
    mic = np.column_stack([make_scene(far, room.T, RATE).mic for room in rooms])
    aec, late = EchoCanceller(RATE, engine=engine, suppress=False), span(2, rate=RATE)
    clean = aec.process(mic=mic, far=far)
    assert removed_db(rooms, aec.echo_path()[..., : rooms.shape[-1]] - rooms) > path_db
    assert min(removed_db(mic[late, m], clean[late, m]) for m in range(3)) > floor_db
