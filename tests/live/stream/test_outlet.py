"""The queue before a device and the buffer's length, against a simulated device."""

import numpy as np
import pytest

from echo_ddsaf.live._stream._buffer import Buffer
from echo_ddsaf.live._stream._outlet import Outlet

RATE, BLOCK, BUFFER = 16_000, 160, 480


class Device:
    """Plays on its own clock, whether or not anything is queued."""

    channels, last_underflow = 1, 0

    def __init__(self, *, smooth, drift_ppm=0):
        self.written, self.queued_frames = [], 0
        self._outlet = Outlet(self, RATE, smooth=smooth)
        self._speed, self._now_s, self._played = 1 + drift_ppm * 1e-6, 0, 0
        self.ran_empty = 0

    def write(self, samples):
        self.written.append(samples)
        self.queued_frames += len(samples)

    def deliver(self, level, frames=BLOCK, after_s=BLOCK / RATE):
        self._now_s += after_s
        before, self._played = self._played, round(self._now_s * RATE * self._speed)
        self.queued_frames -= self._played - before
        self.ran_empty += self._outlet.measure(BUFFER, self._now_s)
        self._outlet.write(np.full((frames, 1), level, np.float32))


@pytest.mark.parametrize("drift_ppm", [-300, 300])
def test_drift_is_corrected_in_the_loudspeakers_pauses(drift_ppm):
    device = Device(smooth=False, drift_ppm=drift_ppm)
    for block in range(20_000):  # 60 ms of drift
        device.deliver(0.5 * (block % 500 < 450))
    assert device.ran_empty == 0
    assert abs(device.queued_frames - BUFFER - BLOCK) < BUFFER / 3
    edges = np.flatnonzero(np.diff(np.concatenate(device.written)[:, 0]))
    assert set(edges[1::2] - edges[::2]) == {450 * BLOCK}, "every sound is whole"


@pytest.mark.parametrize("drift_ppm", [-300, 300])
def test_drift_is_corrected_frame_by_frame_for_the_clean_microphone(drift_ppm):
    device = Device(smooth=True, drift_ppm=drift_ppm)
    for _ in range(20_000):
        device.deliver(0.5)
    assert device.ran_empty == 0
    assert abs(device.queued_frames - BUFFER - BLOCK) < BUFFER / 3
    assert {len(block) - BLOCK for block in device.written[1:]} == {0, np.sign(drift_ppm)}


@pytest.mark.parametrize("phase", range(0, 25, 6))
def test_a_backlog_that_comes_in_pieces_leaves_the_delay_as_it_was(phase):
    device = Device(smooth=False)
    for _ in range(100 + phase):
        device.deliver(0.5)
    before = device.queued_frames
    for piece in range(10):
        device.deliver(0.5, 10 * BLOCK, after_s=1.0 if piece == 0 else 0)
    for _ in range(100):
        device.deliver(0.5)
    assert device.ran_empty
    assert device.queued_frames == before
    assert np.concatenate(device.written[1:]).all(), "no silence was put in"


def test_the_buffer_grows_once_for_each_xrun_and_shrinks_when_all_is_calm():
    buffer = Buffer(30)
    assert [buffer.note_xrun(0), buffer.note_xrun(40), buffer.ms] == [True, False, 90]
    buffer.advance(1)
    assert [buffer.note_xrun(5_000), buffer.ms] == [True, 135], "no buffer covers a sleep"
    lengths_ms = []
    for _ in range(5):
        buffer.advance(301)
        lengths_ms.append(buffer.ms)
    assert lengths_ms == [90, 60, 40, 30, 30]


@pytest.mark.parametrize(("first_ms", "last_ms"), [(None, 200), (400, 400)])
def test_the_buffer_has_a_limit(first_ms, last_ms):
    buffer = Buffer(first_ms)
    for _ in range(20):
        buffer.note_xrun(10)
        buffer.advance(1)
    assert buffer.ms == last_ms
