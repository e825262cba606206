import numpy as np
import pytest

from echo_ddsaf.integrations._senders import SenderClock


def seconds(stamps):
    clock = SenderClock()
    return [clock.start_s(stamp, 320, 16000) for stamp in stamps]


@pytest.mark.parametrize("clock_hz", [1000, 8000, 16000, 44100, 48000, 10**9])
def test_the_unit_is_learned_though_packets_are_lost(clock_hz):
    times_s = 7 + np.delete(np.arange(30), [1, 4, 5]) / 50
    assert seconds(round(time_s * clock_hz) for time_s in times_s)[10:] == pytest.approx(
        times_s[10:]
    )


@pytest.mark.parametrize("stamps", [range(30), [5] * 30, range(30, 0, -1), [None] * 30])
def test_what_is_no_clock_is_ignored(stamps):
    assert seconds(stamps) == [None] * 30
