"""Delay, drift and channels, against simulated ground truth."""

import numpy as np
import pytest
from scipy.signal import oaconvolve

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.support import RATE, far_speech, music, near_speech, removed_db, span


def run(scene, **settings):
    aec = EchoCanceller(scene.sample_rate, suppress=False, **settings)
    clean = np.concatenate([aec.process(mic=scene.mic, far=scene.far), aec.flush()])
    return aec, clean[aec.latency_samples :]


def removed_from(start_s, scene, **settings):
    return removed_db(scene.mic[span(start_s)], run(scene, **settings)[1][span(start_s)])


@pytest.mark.parametrize("engine", ["subband", "fullband", "paper"])
@pytest.mark.parametrize(("seed", "delay_ms"), list(enumerate([0, 7, 80, 333, 500, 1490])))
def test_the_delay_is_found_and_the_echo_removed(engine, seed, delay_ms):
    scene = make_scene(far_speech(6), sparse_room(RATE, delay_ms=delay_ms, seed=seed), RATE)
    aec, clean = run(scene, engine=engine)
    assert aec.stats.delay_ms == pytest.approx(delay_ms, abs=1)
    assert removed_db(scene.mic[span(4)], clean[span(4)]) > (5 if engine == "paper" else 25)


@pytest.mark.parametrize("far", [far_speech(20), far_speech(20, talker=2), music(20)])
@pytest.mark.parametrize("mic", [near_speech(20), music(19, 17_000, seed=1)[: 20 * RATE]])
def test_no_delay_is_found_where_there_is_no_echo(far, mic):
    aec = EchoCanceller()
    aec.process(mic=mic, far=far)
    assert aec.stats.delay_ms is None


def test_the_delay_is_found_under_a_louder_voice():
    room = sparse_room(RATE, delay_ms=700)
    scene = make_scene(far_speech(5), room, RATE, near=near_speech(5), voice_to_echo_db=12)
    assert run(scene)[0].stats.delay_ms == pytest.approx(700, abs=1)


@pytest.mark.parametrize(("max_delay_ms", "expected"), [(300, None), (3000, 2000)])
def test_the_search_reaches_as_far_as_it_is_told(max_delay_ms, expected):
    scene = make_scene(far_speech(5), sparse_room(RATE, delay_ms=2000), RATE)
    assert run(scene, max_delay_ms=max_delay_ms)[0].stats.delay_ms == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("tail_ms", [16, 1000])
@pytest.mark.parametrize("engine", ["subband", "fullband"])
def test_the_shortest_and_longest_tails_work(engine, tail_ms):
    scene = make_scene(far_speech(3), sparse_room(RATE, taps=1, delay_ms=95), RATE)
    assert removed_from(2, scene, engine=engine, tail_ms=tail_ms) > 20


@pytest.mark.parametrize("jump_ms", [-200, 200])
def test_what_was_learned_moves_with_the_delay(jump_ms):
    """A voice starts with the jump, so the filter could not learn the room again this fast."""
    before, after = (sparse_room(RATE, delay_ms=300 + ms) for ms in (0, jump_ms))
    scene = make_scene(
        far_speech(9), before, RATE, changes={6: after}, near=near_speech(3), near_start_s=6
    )
    learned = run(scene)[0].echo_path()[0, 0]
    first = int(np.flatnonzero(after)[0])
    assert np.corrcoef(learned[first : len(after)], after[first:])[0, 1] > 0.85


@pytest.mark.parametrize("engine", ["subband", "fullband"])
@pytest.mark.parametrize("drift_ppm", [-200, -40, 0, 15, 200])
def test_drift_is_measured_and_removed(engine, drift_ppm):
    scene = make_scene(far_speech(14), sparse_room(RATE, delay_ms=60), RATE, drift_ppm=drift_ppm)
    aec, clean = run(scene, engine=engine)
    assert aec.stats.drift_ppm == pytest.approx(drift_ppm, abs=3 if drift_ppm else 0)
    assert aec.stats.delay_ms == pytest.approx(60 + 14e-3 * drift_ppm, abs=0.5)
    assert removed_db(scene.mic[span(10)], clean[span(10)]) > 25


@pytest.mark.parametrize("drift_ppm", [-200, 200])
def test_drift_is_followed_for_minutes(drift_ppm):
    scene = make_scene(far_speech(240), sparse_room(RATE, delay_ms=70), RATE, drift_ppm=drift_ppm)
    assert removed_from(20, scene) > 30


def test_the_echo_path_includes_the_fraction_of_a_sample_that_drift_adds():
    scene = make_scene(far_speech(12), sparse_room(RATE, delay_ms=60), RATE, drift_ppm=30)
    predicted = oaconvolve(scene.far, run(scene)[0].echo_path()[0, 0])
    end = span(11.9, 12)
    assert removed_db(scene.echo[end], scene.echo[end] - predicted[end]) > 22


def test_two_identical_loudspeakers_do_as_well_as_one():
    room, far = sparse_room(RATE, delay_ms=40), far_speech(8)
    mono = make_scene(far, room, RATE)
    stereo = make_scene(np.column_stack([far, far]), np.column_stack([room, room]) / 2, RATE)
    assert removed_from(4, stereo) > removed_from(4, mono) - 1


@pytest.mark.parametrize("gains", [(1, -1), (0, 1)])
def test_stereo_in_opposite_phase_or_on_one_side_is_found(gains):
    rooms = np.column_stack([sparse_room(RATE, delay_ms=400, seed=seed) for seed in (1, 2)])
    assert removed_from(4, make_scene(np.outer(far_speech(6), gains), rooms, RATE)) > 25


@pytest.mark.parametrize("engine", ["subband", "fullband"])
def test_each_microphone_learns_a_path_from_each_loudspeaker(engine):
    far = 0.05 * np.random.default_rng(0).standard_normal((3 * RATE, 2))
    rooms = np.array(
        [[sparse_room(RATE, delay_ms=200, seed=2 * m + s) for s in range(2)] for m in range(3)]
    )
    mic = np.column_stack([make_scene(far, room.T, RATE).mic for room in rooms])
    aec = EchoCanceller(engine=engine)
    clean = aec.process(mic=mic, far=far)
    assert removed_db(rooms, aec.echo_path()[..., : rooms.shape[-1]] - rooms) > 20
    assert min(removed_db(mic[span(2), m], clean[span(2), m]) for m in range(3)) > 25
