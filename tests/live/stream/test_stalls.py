"""When a stream to the sound server gives its loudspeaker up."""

from types import SimpleNamespace

import numpy as np

from echo_ddsaf.live._devices import Route
from echo_ddsaf.live._stream._server import ServerStream


def test_only_the_time_spent_running_counts_against_a_missing_loudspeaker():
    follower = SimpleNamespace(route=Route(), fault=None)
    stream = ServerStream(follower, 16_000, 1, None, lambda *_: None, realtime=False)
    block, pause_s = np.zeros((160, 1), np.float32), 60

    def fails_within(times_s):
        for now in times_s:
            stream._pass_on(block, pause_s + now)
        return stream.has_failed()

    assert not fails_within(np.arange(0, 2, 0.01))
    assert fails_within(np.arange(2, 3.1, 0.01))
