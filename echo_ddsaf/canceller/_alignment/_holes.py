"""Holes in the reference: short runs of zeros within sound, played but never given to us."""

import math

from echo_ddsaf._kernels import kernel
from echo_ddsaf.canceller._alignment._history import History, far_power
from echo_ddsaf.canceller._layout import HOP_MS, HOPS_PER_FRAME

# A longer run of zeros is a pause.
_LONGEST_HOLE_HOPS = 140 // HOP_MS
# Zeros next to sound under -65 dB of full scale are a noise gate at work, or hide nothing.
_AUDIBLE_POWER = 3e-7
# A whole syllable can hide in a hole, so it holds at least this share of the recent peak.
_PEAK_SHARE = 0.03
# For this long after a hole, zeros count as another before their end is known.
_WARY_HOPS = 5000 // HOP_MS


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
    hop = (end + state.ahead_samples) // h.hop_samples - 1
    is_blank, state.has_far_sound = not state.has_far_sound, False
    state.wary_hops = max(state.wary_hops - 1, 0)
    h.missing_power[hop % len(h.missing_power)] = 0
    level = state.far_power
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
    last = math.floor((end + h.state.ahead_samples - max(delay, 0.0)) / h.hop_samples + 0.5) - 1
    summed = 0.0
    for hop in range(last - HOPS_PER_FRAME + 1, last + 1):
        summed += h.missing_power[hop % len(h.missing_power)]
    return summed / HOPS_PER_FRAME
