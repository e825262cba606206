import threading
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.canceller.streams import cancel
from tests.support import RATE, far_speech, level_db, near_speech, removed_db, span

BLOCK = RATE // 10
ROOM = sparse_room(RATE, delay_ms=80)


def timeline(mic, far, **settings):
    """The output, and the stats after every tenth of a second."""
    aec = EchoCanceller(**settings)
    rows = [
        (aec.process(mic=m, far=f), aec.stats)
        for m, f in zip(mic.reshape(-1, BLOCK), far.reshape(-1, BLOCK), strict=True)
    ]
    return np.concatenate([row[0] for row in rows]), [row[1] for row in rows]


@pytest.mark.parametrize("settings", [{}, {"suppress": False}, {"engine": "fullband"}])
@pytest.mark.parametrize("noise_db", [-15, -35])
def test_erle_is_the_echo_really_removed(settings, noise_db):
    scene = make_scene(far_speech(10), ROOM, RATE, noise_db=noise_db)
    clean, stats = timeline(scene.mic, scene.far, **settings)
    true_db = removed_db(scene.mic[span(8)], clean[span(8)])
    assert stats[-1].erle_db == pytest.approx(true_db, abs=2.5)


@pytest.mark.parametrize("settings", [{}, {"suppress": False}, {"engine": "fullband"}])
def test_the_near_end_is_told_from_the_echo(settings):
    scene = make_scene(far_speech(16), ROOM, RATE, near=near_speech(5), near_start_s=7)
    _, stats = timeline(scene.mic, scene.far, **settings)
    active = np.array([s.near_end_active for s in stats])
    voice_db = np.array([level_db(block) for block in scene.near.reshape(-1, BLOCK)])
    assert active[voice_db > voice_db.max() - 15].mean() > 0.94
    assert np.concatenate([active[:70], active[125:]]).mean() < 0.01
    # Double talk is not a loss of echo removal.
    assert all(s.converged for s in stats[60:])
    assert min(s.erle_db for s in stats[60:]) > 23


@pytest.mark.parametrize("far_gain", [0, 1])
def test_with_no_echo_there_is_a_voice_and_no_convergence(far_gain):
    scene = make_scene(far_gain * far_speech(8), [0.0], RATE, near=near_speech(8))
    _, stats = timeline(scene.mic, scene.far)
    assert np.mean([s.near_end_active for s in stats[30:]]) > 0.9
    assert not any(s.converged for s in stats)
    assert abs(stats[-1].erle_db) < 1


@pytest.mark.parametrize("suppress", [False, True])
def test_convergence_is_reached_lost_with_the_room_and_regained(suppress):
    other = sparse_room(RATE, delay_ms=600, seed=1)
    scene = make_scene(far_speech(12), ROOM, RATE, changes={6: other})
    converged = [s.converged for s in timeline(scene.mic, scene.far, suppress=suppress)[1]]
    assert not converged[0]
    assert all(converged[20:60])
    assert not all(converged[60:80])
    assert all(converged[100:])


def test_the_flag_falls_soon_after_the_voice_and_ignores_steady_noise():
    noise = 3e-3 * np.random.default_rng(0).standard_normal(5 * RATE)
    noise[span(2, 3)] += near_speech(1.5)[span(0.5)]
    run = cancel(noise, 0 * noise)
    assert not any(run.seen("near_end_active", 0, 2))
    assert any(run.seen("near_end_active", 2, 2.2))
    assert not any(run.seen("near_end_active", 3.4))


def test_stats_can_be_read_while_another_thread_works():
    scene = make_scene(far_speech(20), ROOM, RATE)
    aec = EchoCanceller()
    worker = threading.Thread(target=lambda: aec.process(mic=scene.mic, far=scene.far))
    worker.start()
    seen = set()
    while worker.is_alive():
        seen.add(aec.stats)
    assert len(seen) > 1  # the kernel released the GIL
    assert all(np.isfinite(s.erle_db) for s in seen)
    with pytest.raises(FrozenInstanceError):
        aec.stats.erle_db = 0
