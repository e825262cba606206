"""The compiled code holds addresses, so a copy must get memory of its own."""

import copy
import gc
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pytest

from echo_ddsaf import EchoCanceller, Stats
from echo_ddsaf._settings import ENGINES
from echo_ddsaf.simulation import make_scene
from tests.canceller.streams import dense_room, silence
from tests.support import far_speech

RATE = 8000


def unpickled(aec):
    return pickle.loads(pickle.dumps(aec))


@cache
def call():
    """Two replies in a reverberant room, each with its own delay, and with drift."""
    first, second = np.split(far_speech(5, RATE), [round(3.5 * RATE)])
    rooms = [dense_room(ms, decay_s=0.7, reverberation_db=0, rate=RATE) for ms in (90, 170)]
    far = np.concatenate([first, silence(1, RATE), second])
    scene = make_scene(far, rooms[0], RATE, changes={4.4: rooms[1]}, drift_ppm=120)
    return {"mic": scene.mic, "far": scene.far}


def part(pair, start, end=None):
    return {name: samples[start:end] for name, samples in pair.items()}


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, unpickled])
@pytest.mark.parametrize("engine", ENGINES)
def test_each_copy_goes_on_bit_for_bit_once_its_original_is_gone(engine, clone):
    """A copy takes over every 0.13 s: within hops, searches, replays and silences."""
    original, aec = (EchoCanceller(RATE, engine=engine) for _ in range(2))
    for start in range(0, len(call()["mic"]), size := 1013):
        block = part(call(), start, start + size)
        aec = clone(aec)
        assert np.array_equal(aec.process(**block), original.process(**block))
        assert aec.stats == original.stats
    assert aec.stats.delay_ms is not None


def test_a_copy_and_its_original_do_not_disturb_each_other():
    aec = EchoCanceller(RATE)
    aec.process(**part(call(), 0, 2 * RATE))
    twin = copy.deepcopy(aec)
    expected = aec.process(**part(call(), 2 * RATE))
    del aec
    gc.collect()
    assert np.array_equal(twin.process(**part(call(), 2 * RATE)), expected)


def test_a_copy_keeps_the_settings_the_channels_and_the_form_of_the_blocks():
    pair = {name: (3e4 * np.outer(x, [1, 0.5])).astype(np.int16) for name, x in call().items()}
    aec = EchoCanceller(RATE, suppress=False, tail_ms=64, max_delay_ms=200, lookahead_ms=7)
    aec.process(**part(pair, 0, RATE))
    twin = unpickled(aec)
    rest = twin.flush()
    assert rest.dtype == np.int16
    assert np.array_equal(rest, aec.flush())
    assert np.array_equal(twin.process(**part(pair, RATE)), aec.process(**part(pair, RATE)))


def test_another_process_goes_on_bit_for_bit():
    aec = EchoCanceller(RATE)
    aec.process(**part(call(), 0, 2 * RATE))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        elsewhere = pool.submit(aec.process, **part(call(), 2 * RATE)).result()
    assert np.array_equal(elsewhere, aec.process(**part(call(), 2 * RATE)))


def test_a_pickle_from_another_version_warns_and_learns_again():
    aec = EchoCanceller(RATE, tail_ms=400)
    aec.process(**call())
    data = pickle.dumps(aec)
    version = aec.__getstate__()["version"]
    with pytest.warns(UserWarning, match="another version"):
        twin = pickle.loads(data.replace(version, version[::-1]))
    assert twin.stats == Stats()
    assert np.array_equal(
        twin.process(**call()), EchoCanceller(RATE, tail_ms=400).process(**call())
    )
