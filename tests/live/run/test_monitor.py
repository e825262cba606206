import numpy as np
import pytest
from scipy.signal import fftconvolve

from echo_ddsaf import EchoCanceller, Stats
from echo_ddsaf.live._duplex import Block
from echo_ddsaf.live._run._monitor import Monitor
from echo_ddsaf.simulation import sparse_room
from tests.support import RATE, far_speech

NOISE = np.random.default_rng(0).standard_normal((1600, 1)).astype(np.float32)


def listen(monitor, far, mic, seconds, **stats):
    for _ in range(10 * seconds):
        monitor.queue.put(Block(far * NOISE, (mic * NOISE).clip(-1, 1), 0 * NOISE))
        monitor.update(Stats(**stats))


@pytest.mark.parametrize(
    ("far", "mic", "delay_ms", "expected"),
    [
        (0.1, 0.1, 80, []),
        (0, 0.1, None, ["silent_reference"]),
        (0.1, 0, None, ["silent_microphone"]),
        (0.1, 1, 80, ["clipping_microphone"]),
        (0.1, 0.001, None, ["no_echo"]),
    ],
)
def test_each_mistake_is_named_and_no_other(far, mic, delay_ms, expected):
    monitor = Monitor(16_000, 0)
    assert not monitor.problems
    listen(monitor, far, mic, 6, delay_ms=delay_ms)
    assert list(monitor.problems) == expected


def test_a_late_reference_gets_the_flag_that_cures_it_and_no_other_advice():
    monitor = Monitor(16_000, lookahead_ms=50)
    listen(monitor, 0.1, 0.1, 6, reference_late_ms=60)
    assert list(monitor.problems) == ["late_reference"]
    assert monitor.problems["late_reference"].endswith("use --lookahead-ms 130")


def test_the_advised_lookahead_cures_a_reference_that_really_is_late():
    far = 0.5 * far_speech(8)[:, np.newaxis]
    echo = fftconvolve(far, sparse_room(RATE)[:, np.newaxis])[: len(far)].astype(np.float32)
    mic = np.roll(echo, -RATE // 10) + 1e-4 * np.resize(NOISE, far.shape)

    def problems(lookahead_ms):
        canceller = EchoCanceller(RATE, lookahead_ms=lookahead_ms)
        monitor = Monitor(RATE, lookahead_ms)
        for played, heard in zip(np.split(far, 80), np.split(mic, 80), strict=True):
            monitor.queue.put(Block(played, heard, canceller.process(mic=heard, far=played)))
            monitor.update(canceller.stats)
        return monitor.problems

    advised_ms = int(problems(0)["late_reference"].rpartition("--lookahead-ms ")[2])
    assert 100 < advised_ms <= 140
    assert problems(advised_ms) == {}


def test_levels_follow_the_signal_and_a_pause_is_no_mistake():
    monitor = Monitor(16_000, 0)
    listen(monitor, 0.1, 0.01, 2)
    assert monitor.levels == pytest.approx((-20, -40, -120), abs=0.5)
    listen(monitor, 0, 0.001, 20)
    assert not monitor.problems
