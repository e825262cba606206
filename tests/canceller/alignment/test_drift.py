"""Two clocks that differ, while the far end plays and while it does not."""

import numpy as np
import pytest
from scipy.signal import oaconvolve

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.canceller.streams import cancel_scene, dense_room, silence
from tests.support import far_speech, removed_db, span

RATE = 8000
DAY_S = 24 * 3600


def drifting(seconds, drift_ppm, delay_ms=60):
    room = dense_room(delay_ms, decay_s=0.1, rate=RATE)
    return make_scene(far_speech(seconds, RATE), room, RATE, drift_ppm=drift_ppm)


@pytest.mark.parametrize(
    ("engine", "drift_ppm", "floor_db"),
    [
        ("subband", -200, 39),
        ("subband", -40, 39.5),
        ("subband", 0, 40),
        ("subband", 15, 39.5),
        ("subband", 200, 38.5),
        ("fullband", -200, 36.5),
        ("fullband", 40, 37),
    ],
)
def test_drift_is_measured_and_removed(engine, drift_ppm, floor_db):
    run = cancel_scene(drifting(14, drift_ppm), engine=engine)
    assert run.stats[-1].drift_ppm == pytest.approx(drift_ppm, abs=3 if drift_ppm else 0)
    assert run.stats[-1].delay_ms == pytest.approx(60 + 14e-3 * drift_ppm, abs=0.5)
    assert run.removed_db(10) > floor_db


@pytest.mark.parametrize("drift_ppm", [-350, 350])
def test_drift_is_followed_over_many_hops_of_delay(drift_ppm):
    assert cancel_scene(drifting(100, drift_ppm, delay_ms=70)).removed_db(20) > 39


def test_the_echo_path_includes_the_fraction_of_a_sample_that_drift_adds():
    scene, end = drifting(12, 30), span(11.9, 12, RATE)
    predicted = oaconvolve(scene.far, cancel_scene(scene).aec.echo_path()[0, 0])
    assert removed_db(scene.echo[end], scene.echo[end] - predicted[end]) > 31.5


def test_a_jump_of_the_delay_is_not_taken_for_drift():
    rooms = [dense_room(delay_ms, rate=RATE) for delay_ms in (60, 60.25)]
    run = cancel_scene(make_scene(far_speech(14, RATE), rooms[0], RATE, changes={7: rooms[1]}))
    assert np.abs(run.seen("drift_ppm")).max() < 1


def test_with_drift_the_echo_stays_away_after_a_pause():
    room = sparse_room(16000, delay_ms=400)
    run = cancel_scene(make_scene(far_speech(12), room, 16000, drift_ppm=100))
    assert min(run.removed_db(start_s, start_s + 1) for start_s in range(3, 12)) > 37


def test_drift_is_found_with_hiss_in_the_far_end():
    far = far_speech(14) + 5e-4 * np.random.default_rng(1).standard_normal(14 * 16000)
    run = cancel_scene(make_scene(far, sparse_room(16000, delay_ms=60), 16000, drift_ppm=-200))
    assert run.stats[-1].drift_ppm == pytest.approx(-200, abs=3)
    assert run.removed_db(6) > 38


def idle(aec, seconds):
    noise = 1e-4 * np.random.default_rng(0).standard_normal(10 * RATE, np.float32)
    for _ in range(seconds // 10):
        aec.process(mic=noise, far=silence(10, RATE))


@pytest.mark.parametrize(("drift_ppm", "delay_ms"), [(350, 1490), (350, 200), (-350, 15)])
def test_the_delay_stops_sliding_while_nothing_plays(drift_ppm, delay_ms):
    scene, aec = drifting(8, drift_ppm, delay_ms), EchoCanceller(RATE, suppress=False)
    aec.process(mic=scene.mic, far=scene.far)
    assert aec.stats.drift_ppm == pytest.approx(drift_ppm, rel=0.05)
    idle(aec, 40)
    resting_ms = aec.stats.delay_ms
    idle(aec, 10)
    assert aec.stats.delay_ms == resting_ms == pytest.approx(delay_ms, abs=15)


@pytest.mark.parametrize("days", [1, 30])
def test_the_echo_goes_again_after_days_of_idling(days):
    """By then only the count of samples changes, so it is put forward. It passes 2^32 too."""
    scene, aec = drifting(8, 190, delay_ms=1400), EchoCanceller(RATE, suppress=False)
    aec.process(mic=scene.mic, far=scene.far)
    idle(aec, 40)
    aec._stream.history.state["samples"] += days * DAY_S * RATE
    idle(aec, 10)
    clean, late = aec.process(mic=scene.mic, far=scene.far), span(6, rate=RATE)
    assert aec.stats.delay_ms == pytest.approx(1401.5, abs=1)
    assert aec.stats.drift_ppm == pytest.approx(190, abs=5)
    assert removed_db(scene.mic[late], clean[late]) > 40
