import numpy as np

from echo_ddsaf import EchoCanceller
from echo_ddsaf.canceller._suppressor._bands import STEP_MS
from tests.canceller.suppressor.sounds import hiss
from tests.support import RATE, near_speech, removed_db

LOW_BINS = slice(48)


def steps_of(mic, **settings):
    """For each step's last hop: the error, its gains and the output, up to 2.4 kHz."""
    aec, rows = EchoCanceller(denoise=True, **settings), []
    error, p = aec._stream.subtraction.error, aec._stream.suppressor
    for step in mic.reshape(-1, RATE * STEP_MS // 1000):
        aec.process(mic=step, far=0 * step)
        rows.append([error.read(), p.by_bin.read("gain"), p.clean.read()])
    return np.moveaxis(np.array(rows)[:, :, 0, LOW_BINS], 1, 0)


def test_the_comb_comes_closer_to_a_noisy_voice_than_the_gains_alone():
    voice = near_speech(6)
    wanted, _, _ = steps_of(voice)
    error, gains, clean = steps_of(voice + voice.std() * hiss(6))
    assert removed_db(abs(gains * error - wanted), abs(clean - wanted)) > 0.08


def test_the_comb_takes_nothing_from_a_band_that_is_at_the_limit_of_reduction():
    voice = near_speech(6)
    error, gains, clean = steps_of(voice + voice.std() * hiss(6), max_reduction_db=6)
    at_limit = np.isclose(gains, 10 ** (-6 / 20))
    assert at_limit.mean() > 0.3
    assert np.allclose(clean[at_limit], (gains * error)[at_limit], rtol=1e-3, atol=1e-6)
