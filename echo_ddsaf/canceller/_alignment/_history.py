"""The last seconds of both inputs, cleaned and high-passed. Every other stage reads from here."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import Floats, Record, kernel, record, zeros
from echo_ddsaf.canceller._layout import MAX_SAMPLE, Layout

# DC and rumble can be stronger than the echo. This corner costs a voice 0.4 dB at 100 Hz.
HIGH_PASS_HZ = 55.0
# The longest stretch of past audio that a filter learns from again.
REPLAY_HOPS = 200
# The longest single read, with room to spare: the delay search's frame of 8 hops.
_READ_HOPS = 10


class History(NamedTuple):
    """Rings (channels, size + guard). The guard repeats their start, so that no read wraps."""

    mic_size: int
    far_size: int
    hop_samples: int
    mic_delay_samples: int  # the look-ahead
    mic: Floats
    far: Floats
    missing_power: Floats  # ring (hops,): what holes in the far end are thought to have held
    high_pass: NDArray[np.float64]  # b0, a1, a2
    mic_filter: NDArray[np.float64]
    far_filter: NDArray[np.float64]
    state: Record


def make_history(layout: Layout) -> History:
    hop = layout.hop_samples
    # A replay reaches back by its own length, and falls further behind while it fills the filter.
    past_hops = REPLAY_HOPS + layout.max_tail_hops // 4 + 3 * _READ_HOPS
    mic_hops = past_hops + layout.lookahead_samples // hop
    far_hops = past_hops + layout.max_tail_hops + layout.max_delay_samples // hop
    # Second-order Butterworth, by the bilinear transform. With a corner at zero it changes nothing.
    k = math.tan(math.pi * HIGH_PASS_HZ * layout.has_high_pass / layout.rate_hz)
    b0 = 1 / (1 + math.sqrt(2) * k + k * k)
    return History(
        mic_size=mic_hops * hop,
        far_size=far_hops * hop,
        mic_delay_samples=layout.lookahead_samples,
        mic=zeros(layout.mics, (mic_hops + _READ_HOPS) * hop),
        far=zeros(layout.speakers, (far_hops + _READ_HOPS) * hop),
        hop_samples=hop,
        missing_power=zeros(far_hops),
        high_pass=b0 * np.array([1, 2 * (k * k - 1), 1 - math.sqrt(2) * k + k * k]),
        mic_filter=np.zeros((layout.mics, 2)),
        far_filter=np.zeros((layout.speakers, 2)),
        state=record(
            samples=0,
            nonfinite_samples=0,
            far_peak=0.0,
            has_far_sound=False,  # in this hop; the rest follow a run of hops without any
            blank_hops=0,
            hole_power=0.0,
            wary_hops=0,
        ),
    )


@kernel
def append(h: History, mic: Floats, far: Floats, first: int, frames: int) -> None:
    """Take `frames` interleaved frames from `first` on. They must lie within one hop."""
    b0, a1, a2 = h.high_pass[0], h.high_pass[1], h.high_pass[2]
    for source, ring, size, state, late in (
        (mic, h.mic, h.mic_size, h.mic_filter, h.mic_delay_samples),
        (far, h.far, h.far_size, h.far_filter, np.int64(0)),
    ):
        at = (h.state.samples + late) % size
        channels = len(ring)
        for channel in range(channels):
            z1, z2 = state[channel, 0], state[channel, 1]
            for n in range(frames):
                x = np.float64(source[(first + n) * channels + channel])
                if not abs(x) <= MAX_SAMPLE:
                    h.state.nonfinite_samples += 1
                    x = np.float64(0)
                y = b0 * x + z1
                z1, z2 = (z2 - 2 * b0 * x) - a1 * y, b0 * x - a2 * y
                ring[channel, at + n] = y
            state[channel, 0], state[channel, 1] = z1, z2
            for n in range(at, min(at + frames, ring.shape[1] - size)):
                ring[channel, n + size] = ring[channel, n]
            for n in range(size, at + frames):
                ring[channel, n - size] = ring[channel, n]
    for n in range(first * len(h.far), (first + frames) * len(h.far)):
        if far[n] != 0:
            h.state.has_far_sound = True
            break
    h.state.samples += frames


@kernel
def locate_mic(h: History, sample: int) -> int:
    """Where a sample of the stream lies in the microphones' ring."""
    return sample % h.mic_size


@kernel
def locate_far(h: History, sample: int) -> int:
    return sample % h.far_size
