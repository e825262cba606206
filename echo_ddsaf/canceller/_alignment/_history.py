"""The last seconds of both inputs, cleaned and high-passed. Every other stage reads from here."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    WIDTH,
    Floats,
    Record,
    kernel,
    load,
    power,
    record,
    splat,
    total,
    zeros,
)
from echo_ddsaf.canceller._layout import (
    HOP_MS,
    HOPS_PER_FRAME,
    LONGEST_ROOM_TAIL_MS,
    MAX_SAMPLE,
    Layout,
)

# DC and rumble can be stronger than the echo. This corner costs a voice 0.4 dB at 100 Hz.
HIGH_PASS_HZ = 55.0
# The longest stretch of past audio that a filter learns from again.
REPLAY_HOPS = 200
# The longest single read, with room to spare: the delay search's frame of 8 hops.
_READ_HOPS = 10
# Under one 16-bit step, which no live microphone's noise is.
_MUTED_POWER = 1e-9
_WILD_POWER = 8.0  # more than two loudspeakers can reach within full scale
_PEAK_DECAY = 0.999  # per hop: 1 dB a second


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
    # A filter that is longer for a second path ends no later than one placed at that path.
    tail_hops = max(min(layout.max_tail_hops, LONGEST_ROOM_TAIL_MS // HOP_MS), layout.tail_hops)
    far_hops = past_hops + tail_hops + layout.max_delay_samples // hop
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
        mic_filter=np.zeros((layout.mics, 3)),
        far_filter=np.zeros((layout.speakers, 3)),
        state=record(
            samples=0,
            nonfinite_samples=0,
            ahead_samples=0,  # of the far end, taken in beyond the microphone's count
            tame_hops=-1,  # since the inputs were last beyond full scale, if ever
            has_recovered=False,  # in this hop, they have been back for long enough to go on
            far_power=0.0,  # of the last hop
            aligned_power=0.0,  # the same at the filter's delay
            far_peak=0.0,  # the far end's level: the fading peak of a hop's power
            has_far_sound=False,  # in this hop; the rest follow a run of hops without any
            blank_hops=0,
            hole_power=0.0,
            wary_hops=0,
        ),
    )


@kernel
def _write(h: History, source: Floats, first: int, frames: int, is_mic: np.bool_) -> None:
    b0, a1, a2 = h.high_pass[0], h.high_pass[1], h.high_pass[2]
    ring, size, state = (
        (h.mic, h.mic_size, h.mic_filter) if is_mic else (h.far, h.far_size, h.far_filter)
    )
    at = (h.state.samples + (h.mic_delay_samples if is_mic else h.state.ahead_samples)) % size
    for channel in range(len(ring)):
        z1, z2, zeros_in_a_row = state[channel, 0], state[channel, 1], state[channel, 2]
        for n in range(frames):
            x = np.float64(source[(first + n) * len(ring) + channel])
            if not abs(x) <= MAX_SAMPLE:
                h.state.nonfinite_samples += 1
                x = np.float64(0)
            zeros_in_a_row = zeros_in_a_row + 1 if x == 0 else 0.0
            if is_mic and zeros_in_a_row == h.hop_samples:  # or the ringing would hide a short mute
                z1 = z2 = 0.0
            y = b0 * x + z1
            z1, z2 = (z2 - 2 * b0 * x) - a1 * y, b0 * x - a2 * y
            ring[channel, at + n] = y
        state[channel, 0], state[channel, 1], state[channel, 2] = z1, z2, zeros_in_a_row
        h.state.has_far_sound |= not is_mic and zeros_in_a_row < frames
        for n in range(at, min(at + frames, ring.shape[1] - size)):
            ring[channel, n + size] = ring[channel, n]
        for n in range(size, at + frames):
            ring[channel, n - size] = ring[channel, n]


@kernel
def append(h: History, mic: Floats, far: Floats, first: int, frames: int) -> None:
    """Take `frames` interleaved frames from `first` on. They must lie within one hop."""
    _write(h, mic, first, frames, np.bool_(True))
    _write(h, far, first, frames, np.bool_(False))
    h.state.samples += frames


@kernel
def follow_levels(h: History, delay: float, tail_hops: int) -> None:
    """After each hop. A stream that stays on the scale of 16-bit integers is a usual one."""
    state, now, mic = h.state, h.state.samples, 0.0
    for channel in range(len(h.mic)):
        mic = max(mic, _hop_power(h, h.mic, h.mic_size, channel, now))
    level = state.far_power = far_power(h, now)
    state.aligned_power = far_power(h, now - int(max(delay, 0.0)))
    state.far_peak = max(level, _PEAK_DECAY * state.far_peak)
    if max(mic, level, state.aligned_power) > _WILD_POWER:
        state.tame_hops = 0
    elif state.tame_hops >= 0 and _MUTED_POWER < mic < 1 / _WILD_POWER:
        state.tame_hops += 1
    state.has_recovered = state.tame_hops > tail_hops + 4 * _READ_HOPS  # beyond any replay
    if state.has_recovered:
        state.tame_hops, state.far_peak = -1, level


@kernel
def append_far(h: History, far: Floats) -> None:
    """Take whole hops of the far end alone."""
    for first in range(0, len(far) // len(h.far), h.hop_samples):
        _write(h, far, first, h.hop_samples, np.bool_(False))
        hop = (h.state.samples + h.state.ahead_samples) // h.hop_samples
        h.missing_power[hop % len(h.missing_power)] = 0
        h.state.ahead_samples += h.hop_samples


@kernel
def locate_mic(h: History, sample: int) -> int:
    """Where a sample of the stream lies in the microphones' ring."""
    return sample % h.mic_size


@kernel
def locate_far(h: History, sample: int) -> int:
    return int((sample + h.state.ahead_samples) % h.far_size)


@kernel
def _hop_power(h: History, ring: Floats, size: int, channel: int, end: int) -> float:
    """The mean power of about one hop of a ring, up to sample `end` of the stream."""
    count = h.hop_samples // WIDTH * WIDTH
    first, energy = (end - count) % size, splat(0)
    for n in range(first, first + count, WIDTH):
        energy += power(load(ring, channel, n))
    return total(energy) / count


@kernel
def far_power(h: History, end: int) -> float:
    """The same, summed over the loudspeakers."""
    summed = 0.0
    for speaker in range(len(h.far)):
        summed += _hop_power(h, h.far, h.far_size, speaker, end + h.state.ahead_samples)
    return summed


@kernel
def is_muted(h: History, mic: int, end: int) -> bool:
    """Whether any part of the frame that ends at `end`, or of the one before it, is dead."""
    hops_ago = 0
    while _hop_power(h, h.mic, h.mic_size, mic, end - hops_ago * h.hop_samples) > _MUTED_POWER:
        if hops_ago == HOPS_PER_FRAME:
            return False
        hops_ago += 1
    return True
