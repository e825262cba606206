"""The taps of any engine, and how they follow the alignment's changes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import REAL, WIDTH, Record, Table, fields, kernel, larger, power, single

# After a jump, this share of the restored weights' power counts as uncertain.
_RESTORED_UNCERTAINTY = 0.1


class Taps(NamedTuple):
    # (mics, band groups, speakers, rows). A subband row is one tap of 16 bands. A fullband row is
    # 16 taps of the only band, and later taps come first.
    values: Table
    lanes_per_hop: int  # negative where later taps come first
    prior: Table  # (rows,): P at the start, for an echo as loud as the far end


def make_taps(
    kind: int, filters: tuple[int, int, int], lanes_per_hop: int, prior: NDArray[np.float64]
) -> Taps:
    """`kind` is REAL or COMPLEX."""
    tap = fields(
        weight=kind,  # w, the background filter, which adapts
        foreground=kind,  # v, a copy that takes over w only while w does well
        uncertainty=REAL,  # P
        recent_power=REAL,  # G, the fading peak of |w|^2
        memory=kind,  # q, the error memory
    )
    values = Table.zeros(tap, *filters, prior.size // WIDTH)
    return Taps(values, lanes_per_hop, Table.constant(prior))


@kernel
def _shift(taps: Table, rows: int, by_lanes: int) -> None:
    """Every lane takes what the one `by_lanes` further on held, or zero."""
    is_by_rows = by_lanes % WIDTH == 0
    count = rows if is_by_rows else rows * WIDTH
    by = by_lanes // WIDTH if is_by_rows else by_lanes
    for step in range(count):
        i = step if by > 0 else count - 1 - step
        if is_by_rows and 0 <= i + by < count:
            taps[i] = taps[i + by]
        elif is_by_rows:
            taps[i] = 0
        elif 0 <= i + by < count:
            taps[single(i)] = taps[single(i + by)]
        else:
            taps[single(i)] = 0


@kernel
def _change(t: Taps, taps: Table, rows: int, changes: Record, gain: float) -> None:
    by_lanes = changes.shift_hops * t.lanes_per_hop
    if changes.restore or changes.clear:
        for row in range(rows):
            tap = taps[row]
            if changes.clear:
                tap.foreground = 0
            tap.weight, tap.memory = tap.foreground, 0
            tap.recent_power = power(tap.weight)
            tap.uncertainty = _RESTORED_UNCERTAINTY * tap.recent_power
    if by_lanes:
        _shift(taps, rows, by_lanes)
    for row in range(rows):
        is_new = not 0 <= row * WIDTH + by_lanes <= (rows - 1) * WIDTH
        if row >= changes.path_hops and (changes.raise_uncertainty or is_new):
            prior = gain * t.prior[row - changes.path_hops]
            taps[row].uncertainty = larger(taps[row].uncertainty, prior)


@kernel
def apply_changes(t: Taps, rows: int, changes: Record, gain: float) -> None:
    """Change the first `rows` of every filter, which are those in use."""
    if not (changes.raise_uncertainty or changes.shift_hops):
        return
    mics, groups, speakers, _ = t.values.shape
    for mic in range(mics):
        for group in range(groups):
            for speaker in range(speakers):
                _change(t, t.values[mic, group, speaker], rows, changes, gain)


@kernel
def save(t: Taps) -> None:
    """Copy the fullband filter to the foreground. The subband engine does that gradually."""
    mics, _, speakers, rows = t.values.shape
    for mic in range(mics):
        for speaker in range(speakers):
            for row in range(rows):
                tap = t.values[mic, 0, speaker, row]
                tap.foreground = tap.weight
