import numpy as np
import pytest
from scipy import signal, stats

from tests.support import RATE, near_speech
from tools.benchmarks import scores
from tools.training.calls import sources

torch = pytest.importorskip("torch")

from tools.training.disturbance import Disturbance  # noqa: E402

VOICE = sources.at_level(near_speech(6), -26)


def disturbance(output):
    got, wanted = (
        signal.spectrogram(x, nperseg=320, noverlap=64, window="hann")[2][1:].T[:, None]
        for x in (output, VOICE)
    )
    level = wanted.mean()
    model = Disturbance(np.arange(161) * 50.0 + 25, step_ms=16)
    return float(sum(model(torch.tensor(got / level), torch.tensor(wanted / level))))


def noise(level_db):
    return sources.at_level(sources.white(np.random.default_rng(0), len(VOICE)), level_db)


def test_the_voice_itself_does_not_disturb_at_a_slightly_lower_level():
    assert disturbance(VOICE) < 0.01
    assert disturbance(0.7 * VOICE) < 0.02 < 0.2 < disturbance(0.1 * VOICE)


def test_it_ranks_faults_as_pesq_does():
    is_on = np.arange(len(VOICE)) % (RATE // 2) < RATE // 20
    outputs = [VOICE + noise(level_db) for level_db in (-70, -55, -40)]
    outputs += [VOICE + noise(-45) * is_on, VOICE * ~is_on]
    outputs += [VOICE + sources.butter(noise(-35), 4, 400, "lowpass")]
    ours, theirs = [disturbance(x) for x in outputs], [scores.pesq(VOICE, x) for x in outputs]
    assert stats.spearmanr(ours, theirs).statistic < -0.8
