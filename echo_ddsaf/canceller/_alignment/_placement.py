"""Where the filter lies on the delay axis, and the changes that an engine must make to follow."""

import math
from typing import NamedTuple

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment import _drift
from echo_ddsaf.canceller._alignment._reference import REACH_SAMPLES
from echo_ddsaf.canceller._alignment._slip import LEAST_SLIP, MOST_SLIP
from echo_ddsaf.canceller._layout import HOPS_PER_FRAME, Layout
from echo_ddsaf.canceller._messages import make_filter_changes

# Taps before the direct path: a subband filter needs them to place an echo between two hops.
LEAD_HOPS = 3
# Each hop's phases give a fine step of the delay. Steps are averaged over this many hops, and
# taken for twice as long after a jump.
_FINE_HOPS = 40
_SLIP_HOPS = 200  # their mean over this many corrects the slip


class Placement(NamedTuple):
    layout: Layout
    drift: _drift.Drift
    state: Record
    changes: Record


def make_placement(layout: Layout) -> Placement:
    state = record(
        position=0.0,  # the reference's delay, in samples like the next three
        peak=0.0,  # the strongest path
        onset=0.0,  # the earliest one that matters
        arrival=0.0,  # the earliest strong one
        jumped_hops=2**31,  # since the last jump
        grown_hops=2**31,  # since a path was added
        last_jump=0.0,  # the last that was longer than half the filter
        precision=0.0,  # of the fine steps so far
        slip=0.0,  # the client's error of rate, in samples of delay for each sample
    )
    return Placement(layout, _drift.make_drift(), state, make_filter_changes())


@kernel
def slip_of(p: Placement) -> float:
    """By how much the client plays too slowly, or zero."""
    return float(p.state.slip * (abs(p.state.slip) > LEAST_SLIP))


@kernel
def rate(p: Placement) -> float:
    """Samples of delay gained for each sample."""
    return float(p.drift.state.ratio + slip_of(p))


@kernel
def place(p: Placement) -> None:
    """Move by whole hops, which loses nothing, until the onset is just inside the filter."""
    state, hop = p.state, p.layout.hop_samples
    lead_hops = min(LEAD_HOPS, p.layout.tail_hops // 4)
    # Undoing drift needs room to interpolate, even at the cost of the lead.
    lowest = REACH_SAMPLES if p.drift.state.ratio and state.onset > 2 * hop else 0
    wanted = math.floor((state.onset - state.position) / hop + 0.5) - lead_hops
    shift = max(wanted, math.ceil((lowest - state.position) / hop))
    is_off = not -1 <= shift <= lead_hops + 1 or state.position < lowest
    if shift and (is_off or p.changes.raise_uncertainty):
        state.position += shift * hop
        p.changes.shift_hops += shift
        p.changes.moved = True


@kernel
def can_reach(p: Placement, lag: float, tail_hops: int) -> bool:
    """Whether the filter can grow to cover a path that lies outside it."""
    hops = (lag - p.state.position) / p.layout.hop_samples
    return bool(max(hops, tail_hops - hops) < p.layout.max_tail_hops - LEAD_HOPS)


@kernel
def add_path(p: Placement, lag: float, tail_hops: int) -> None:
    changes = p.changes
    p.state.onset, p.state.grown_hops, changes.raise_uncertainty = min(p.state.onset, lag), 0, True
    place(p)
    changes.path_hops = max(int((lag - p.state.position) / p.layout.hop_samples) - LEAD_HOPS, 0)
    changes.tail_hops = max(tail_hops - changes.shift_hops, changes.path_hops + p.layout.tail_hops)


@kernel
def slide(p: Placement, samples: float) -> None:
    """Move everything that lies on the delay axis, unless that would leave the searched range."""
    state, margin = p.state, HOPS_PER_FRAME * p.layout.hop_samples
    samples = min(samples, max(p.layout.max_delay_samples + margin - state.peak, 0.0))
    samples = max(samples, min(-margin - state.peak, 0.0))
    state.position += samples
    state.peak += samples
    state.onset += samples
    state.arrival += samples
    p.drift.state.lag += samples


@kernel
def jump(p: Placement, samples: float) -> None:
    """The same room has another delay from now on."""
    slide(p, samples)
    p.changes.moved, p.state.jumped_hops, p.state.precision = True, 0, 0.0
    if p.state.position < 0:
        p.changes.raise_uncertainty = True  # the first taps are about to be cut off
        place(p)


@kernel
def refine(p: Placement, seen: Record, knows_room: bool) -> None:
    """A phase-locked loop on the matcher's offsets. On a steady call it never moves the delay."""
    state, hop = p.state, p.layout.hop_samples
    is_slipping = slip_of(p) != 0
    is_settled = not is_slipping and state.jumped_hops > 2 * _FINE_HOPS
    if seen.offset and not is_settled and (seen.fit > 0 or (is_slipping and not knows_room)):
        state.precision = (1 - 4 / _FINE_HOPS) * state.precision + seen.precision
        step = seen.offset * seen.precision / state.precision
        state.slip = min(max(slip_of(p) + step / hop / _SLIP_HOPS, -MOST_SLIP), MOST_SLIP)
        slide(p, step)
        p.changes.moved |= not is_slipping and abs(step) > LEAST_SLIP * hop
    if is_slipping:  # the correlator's peaks are smeared, as after a jump
        state.jumped_hops = min(state.jumped_hops, 2 * _FINE_HOPS)
        slide(p, state.slip * hop)
    if state.position < 0:
        place(p)
