import numpy as np
import pytest

from echo_ddsaf.live._stream._pairing import MONITOR_LOOKAHEAD_MS, Pairing

RATE = 8_000


@pytest.mark.parametrize("drift_ppm", [-500, 0, 500])
@pytest.mark.parametrize("burst", [1, 3])
def test_the_monitor_stays_within_the_lookahead_of_the_microphone(drift_ppm, burst):
    """Each sample is the time at which it was made. The monitor starts late, and has bursts."""
    pairing, sent, paired = Pairing(RATE, 1, 1), RATE // 10, []
    far_rate = RATE * (1 + drift_ppm / 1e6)
    for block in range(1, 9000):
        now = block / 100
        if block % burst == 0 and (due := int(now * far_rate)) > sent:
            # So faint that it counts as a pause.
            pairing.outlet.write(np.arange(sent, due, dtype=np.float32)[:, None] / far_rate / 1e6)
            sent = due
        mic = np.arange((block - 1) * 80, block * 80, dtype=np.float32)[:, None] / RATE / 1e6
        paired.append(pairing.pair(mic, now))
    mic, far = 1e6 * np.concatenate(paired)[RATE:].T
    assert mic[-1] > now - 0.05
    np.testing.assert_allclose(np.diff(mic), 1 / RATE, atol=5e-5)
    assert np.mean(far == 0) < 0.001
    assert 1000 * (mic - far)[far > 0].max() < MONITOR_LOOKAHEAD_MS


def test_a_monitor_that_stops_does_not_stop_the_microphone():
    pairing, block = Pairing(RATE, 1, 2), np.ones((80, 1), np.float32)
    assert sum(len(pairing.pair(block, n / 100)) for n in range(100)) > 0.8 * RATE


def test_what_played_just_before_the_microphone_opened_leads_into_the_first_pair():
    pairing, far = Pairing(RATE, 1, 1), np.arange(RATE, dtype=np.float32)[:, None]
    pairing.outlet.write(far)
    first = pairing.pair(np.ones((80, 1), np.float32), 0)
    assert not pairing.run_up[:, 0].any()
    np.testing.assert_array_equal(np.vstack([pairing.run_up, first])[:, 1:], far[-RATE // 4 :])
