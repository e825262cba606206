import numpy as np
import pytest

from echo_ddsaf.live._stream import ElasticQueue

BLOCK = 960
STEP = 0.05  # radians a frame


def tone(block):
    return np.sin(STEP * (block * BLOCK + np.arange(BLOCK)))[:, np.newaxis].astype(np.float32)


@pytest.mark.parametrize("drift_ppm", [-500, 0, 500])
def test_drift_is_absorbed_with_no_gap_no_click_and_no_growing_delay(drift_ppm):
    queue, taken, put = ElasticQueue(48_000, 1), [], 0
    for block in range(10_000):  # five blocks of drift
        while put <= block * (1 + drift_ppm * 1e-6):
            queue.put(tone(put))
            put += 1
        taken.append(np.concatenate([queue.take(BLOCK - 1), queue.take(1)])[:, 0])
    assert {len(block) for block in taken} == {BLOCK}
    assert np.abs(np.diff(np.concatenate(taken[3:]), 2)).max() < 4 * STEP**2
    assert len(queue._held) <= 3.5 * BLOCK


def test_the_backlog_of_a_hiccup_is_shed():
    queue = ElasticQueue(48_000, 1)
    assert not queue.take(BLOCK).any()
    for block in range(50):
        queue.put(tone(block))
    for block in range(50, 200):
        queue.put(tone(block))
        queue.take(BLOCK)
    assert len(queue._held) <= 2.5 * BLOCK
