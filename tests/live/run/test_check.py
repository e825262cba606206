"""The verdict of `check` on simulated set-ups."""

from dataclasses import asdict

import numpy as np
import pytest
from scipy.signal import fftconvolve

from echo_ddsaf import EchoCanceller
from echo_ddsaf.live import LiveStats
from echo_ddsaf.live._duplex import Block
from echo_ddsaf.live._run._check import check_sound, judge
from echo_ddsaf.simulation import sparse_room
from tests.support import RATE, level_db, near_speech

FAR = np.pad(check_sound(RATE)[:, 0], (0, 2 * RATE))
NOISE = np.random.default_rng(0).standard_normal(len(FAR))
TALKER = near_speech(len(FAR) / RATE) * (np.arange(len(FAR)) > RATE)


def room(gain_db=-6, delay_ms=60, noise_db=-70):
    response = sparse_room(RATE, gain_db=gain_db, delay_ms=delay_ms)
    return fftconvolve(FAR, response)[: len(FAR)] + 10 ** (noise_db / 20) * NOISE


def verdict(mic, xruns=0):
    mic, canceller = mic.clip(-1, 1).astype(np.float32), EchoCanceller(RATE)
    clean = canceller.process(mic=mic, far=FAR)
    stream = {"xruns": xruns, "dropped_frames": 0, "callback_load": 0, "buffer_ms": 30}
    stats = LiveStats(**asdict(canceller.stats), **stream)
    clean = np.concatenate([clean, canceller.flush()])[-len(mic) :]
    return judge(Block(*(x[:, np.newaxis] for x in (FAR, mic, clean))), RATE, stats, 1500)


def test_a_good_set_up_works_and_its_figures_are_right():
    result = verdict(room())
    assert (result.works, result.problem, result.advice) == (True, None, None)
    assert result.noise_db == pytest.approx(-70, abs=0.5)
    assert result.echo_db == pytest.approx(level_db(room()[5 * RATE : 9 * RATE]), abs=0.5)
    assert result.delay_ms == pytest.approx(60, abs=20)
    assert abs(result.drift_ppm) < 10
    assert result.clipped_percent == 0
    assert result.echo_removed_db > 35


@pytest.mark.parametrize(
    ("mic", "problem", "works", "remedy"),
    [
        (0 * FAR, "silent_microphone", False, "unmute"),
        (room(gain_db=20), "clipping_microphone", False, "lower the microphone's gain"),
        (room(gain_db=-100), "no_echo", False, "headphones"),
        (room(delay_ms=1800), "unmatched_sound", False, "--max-delay-ms"),
        (room() + 0.1 * TALKER, "echo_stays", False, "quiet"),
        (room(delay_ms=1300), "long_delay", True, "--max-delay-ms"),
        (room(noise_db=-42), "noisy_microphone", True, "--denoise"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_fault_gets_its_own_remedy(mic, problem, works, remedy):
    result = verdict(mic)
    assert (result.problem, result.works) == (problem, works)
    assert remedy in result.advice


def test_xruns_get_a_longer_buffer():
    assert verdict(room(), xruns=2).advice.endswith("--buffer-ms 45")
