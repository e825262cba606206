"""Audio that cannot teach the filter: a muted microphone, holes in the reference, and tones.

A hole is a short run of zeros within sound: a block that reached the loudspeaker and not us.

Ringback, beeps and key tones leave the delay unsure by whole periods, and make the filter sure of
taps that are right at one frequency only. A call that opens with them starts afresh once they end.
"""

import math

from echo_ddsaf._kernels import WIDTH, Floats, Record, kernel, load, power, record, splat, total
from echo_ddsaf.canceller._alignment._history import History
from echo_ddsaf.canceller._alignment._whitening import STEP_HOPS, Spectra
from echo_ddsaf.canceller._layout import HOP_MS, HOPS_PER_FRAME

# Under one 16-bit step, which no live microphone's noise is.
_MUTED_POWER = 1e-9
# A longer run of zeros is a pause.
_LONGEST_HOLE_HOPS = 140 // HOP_MS
# Zeros next to sound under -65 dB of full scale are a noise gate at work, or hide nothing.
_AUDIBLE_POWER = 3e-7
# A whole syllable can hide in a hole, so it holds at least this share of the recent peak.
_PEAK_SHARE = 0.1
_PEAK_DECAY = 0.995
# For this long after a hole, zeros count as another before their end is known.
_WARY_HOPS = 5000 // HOP_MS
# The edges of a beep are not tones, but they last for only a few steps.
_RICH_STEPS = 6
# Speech that begins with a steady vowel is no reason to start again.
_MIN_TONE_STEPS = 12
# Sound more than 25 dB under the tones, such as a line's hiss, teaches too little to count.
_AUDIBLE_SHARE = 3e-3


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
        summed += _hop_power(h, h.far, h.far_size, speaker, end)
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


@kernel
def _mark(h: History, first_hop: int, last_hop: int, missing_power: float) -> None:
    for hop in range(first_hop, last_hop + 1):
        h.missing_power[hop % len(h.missing_power)] = max(
            missing_power, _PEAK_SHARE * h.state.far_peak
        )


@kernel
def note_holes(h: History) -> None:
    """Judge the hop that has just ended. A hole's power is taken to be that of its louder side."""
    state, end = h.state, h.state.samples
    hop = end // h.hop_samples - 1
    is_blank, state.has_far_sound = not state.has_far_sound, False
    state.wary_hops = max(state.wary_hops - 1, 0)
    h.missing_power[hop % len(h.missing_power)] = 0
    level = far_power(h, end)
    state.far_peak = max(level, _PEAK_DECAY * state.far_peak)
    if is_blank:
        if state.blank_hops == 0:
            before = far_power(h, end - h.hop_samples), far_power(h, end - 2 * h.hop_samples)
            state.hole_power = max(before)
        state.blank_hops += 1
        if state.wary_hops and state.blank_hops <= _LONGEST_HOLE_HOPS:
            _mark(h, hop - 1, hop, state.hole_power)
    elif state.blank_hops:
        louder = max(state.hole_power, level)
        if state.blank_hops <= _LONGEST_HOLE_HOPS and louder > _AUDIBLE_POWER:
            _mark(h, hop - state.blank_hops - 1, hop, louder)  # it begins and ends within a hop
            state.wary_hops = _WARY_HOPS
        state.blank_hops = 0


@kernel
def missing_power(h: History, end: int, delay: float) -> float:
    """The far end's mean power that holes have taken from a frame of the delayed reference."""
    last = math.floor((end - max(delay, 0.0)) / h.hop_samples + 0.5) - 1
    summed = 0.0
    for hop in range(last - HOPS_PER_FRAME + 1, last + 1):
        summed += h.missing_power[hop % len(h.missing_power)]
    return summed / HOPS_PER_FRAME


def make_tones() -> Record:
    return record(
        loudest=0.0,  # the power of any frame so far
        loudest_rich=0.0,
        tone_steps=0,  # in all
        rich_steps=0,  # in a row
        ended_hop=0,
    )


@kernel
def only_tones(tones: Record) -> bool:
    """Whether tones are all that the filter has had to learn from."""
    is_poor = tones.loudest_rich < _AUDIBLE_SHARE * tones.loudest
    return bool(is_poor and tones.tone_steps >= _MIN_TONE_STEPS)


@kernel
def note_tones(tones: Record, far: Spectra, hop_count: int) -> None:
    """Take in one step of the far end."""
    level, is_tone = far.frame_power[0], far.tone_steps[0] > 0
    tones.loudest = max(tones.loudest, level)
    is_audible = level > _AUDIBLE_SHARE * tones.loudest
    tones.tone_steps += is_audible and is_tone
    tones.rich_steps = tones.rich_steps + 1 if is_audible and not is_tone else 0
    if tones.rich_steps >= _RICH_STEPS:
        if only_tones(tones):
            tones.ended_hop = hop_count - _RICH_STEPS * STEP_HOPS
        tones.loudest_rich = max(tones.loudest_rich, level)
