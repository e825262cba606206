import numpy as np
import pytest

from echo_ddsaf import Stats
from echo_ddsaf.live._duplex import Block
from echo_ddsaf.live._run._monitor import Monitor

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


def test_levels_follow_the_signal_and_a_pause_is_no_mistake():
    monitor = Monitor(16_000, 0)
    listen(monitor, 0.1, 0.01, 2)
    assert monitor.levels == pytest.approx((-20, -40, -120), abs=0.5)
    listen(monitor, 0, 0.001, 20)
    assert not monitor.problems
