"""The committed checkpoint, in the kernels. These fail if the features change under it."""

from dataclasses import asdict

import numpy as np
import pytest

from tests.support import RATE, near_speech, removed_db, span
from tools.benchmarks.data import high_passed
from tools.benchmarks.scores import lost_db
from tools.training import checkpoint
from tools.training.calls import sources
from tools.training.recipe import RECIPE, read_stages
from tools.training.score import as_system

PATH = checkpoint.COMMITTED / "noise.npz"


def test_it_is_small_and_comes_from_the_recipe():
    assert PATH.stat().st_size < 2e6
    assert checkpoint.load(PATH).history[-1]["stage"] == asdict(read_stages(RECIPE, "noise")[0])


@pytest.mark.parametrize("rate", [8_000, RATE, 48_000])
def test_it_removes_hiss_and_keeps_a_voice(rate):
    voice = np.pad(high_passed(near_speech(3, rate), rate), (2 * rate, 0))
    mic = voice + 0.2 * voice.std() * sources.white(np.random.default_rng(0), len(voice))
    clean, pause = as_system(PATH)(mic, 0 * mic, rate), span(1, 2, rate)
    assert removed_db(mic[pause], clean[pause]) > 42
    assert lost_db(voice, clean) < 0.2
