"""With nothing to remove, the microphone passes through the high-pass filter and nothing else."""

import numpy as np
import pytest
from scipy import signal

from tests.canceller.streams import cancel
from tests.support import removed_db


@pytest.mark.parametrize("rate", [8_000, 11_025, 16_000, 22_050, 44_100, 48_000, 96_000])
def test_the_bands_add_up_to_the_microphone_again(rate):
    mic = 0.1 * np.random.default_rng(0).standard_normal(rate // 2)
    expected = signal.lfilter(*signal.butter(2, 55, "highpass", fs=rate), mic)
    assert removed_db(expected, cancel(mic, 0 * mic, rate).clean - expected) > 135
