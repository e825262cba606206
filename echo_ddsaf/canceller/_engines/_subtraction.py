"""Two-path filtering: how much of which of the subband engine's estimates to subtract."""

import math
from typing import NamedTuple

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    Record,
    Table,
    clip,
    fields,
    if_above,
    kernel,
    power,
    real_product,
    records,
    splat,
    total,
)
from echo_ddsaf.canceller._engines._subband import Subband
from echo_ddsaf.canceller._layout import Layout

# The background filter takes over as the foreground's error grows from 1.1 to 1.6 times its own.
# In double talk the two are alike, so the foreground serves.
_CHOICE_DECAY = 0.8
_CHOICE_START = 1.1
_CHOICE_SLOPE = 2.0
# The estimate is scaled down where it does not match the microphone over the last 25 ms.
_GUARD_DECAY = 0.85
_GUARD_TOLERANCE = 1.2
_MUTED_RATIO = 10.0
# When the estimate is right in shape but too small over all bands for 0.1 s, the volume was turned
# up, and the process noise is raised. A loud voice fits a faint estimate a little by chance.
_SHORTFALL_DECAY = 0.96
_ALLOWED_SHORTFALL = 0.25
_CHANCE_FIT = 0.15
_MAX_EXTRA_PROCESS_NOISE = 0.1
_TINY = 1e-14

# Decaying sums: both errors' powers, Re(d conj(y)) and |y|^2.
_SUMS = fields(background_error=REAL, foreground_error=REAL, cross_power=REAL, echo_power=REAL)


class Subtraction(NamedTuple):
    sums: Table  # (mics, groups)
    error: Table  # (mics, groups): the result
    totals: Record  # (mics,): decaying sums over all bands


def make_subtraction(layout: Layout) -> Subtraction:
    return Subtraction(
        sums=Table.zeros(_SUMS, layout.mics, layout.groups),
        error=Table.zeros(COMPLEX, layout.mics, layout.groups),
        totals=records(layout.mics, cross_power=0.0, echo_power=0.0, mic_power=0.0),
    )


@kernel
def _extra_process_noise(sums: Record, energies: Record, cross_power: float) -> float:
    sums.cross_power = _SHORTFALL_DECAY * sums.cross_power + cross_power
    sums.echo_power = _SHORTFALL_DECAY * sums.echo_power + energies.echo
    sums.mic_power = _SHORTFALL_DECAY * sums.mic_power + energies.mic
    by_chance = _CHANCE_FIT * math.sqrt(sums.mic_power * sums.echo_power)
    shortfall = sums.cross_power - (1 + _ALLOWED_SHORTFALL) * sums.echo_power - by_chance
    return float(
        _MAX_EXTRA_PROCESS_NOISE * min(max(shortfall, 0.0) / (sums.echo_power + _TINY), 1.0)
    )


@kernel
def _subtract(t: Subtraction, s: Subband, mic: int, has_echo: bool, energies: Record) -> None:
    mic_sum = echo_sum = cross_sum = error_sum = foreground_sum = splat(0)
    for group in range(s.layout.groups):
        signals, sums = s.signals[mic, group], t.sums[mic, group]
        d, y, z = signals.mic, signals.echo, signals.foreground_echo
        sums.background_error = _CHOICE_DECAY * sums.background_error + power(d - y)
        sums.foreground_error = _CHOICE_DECAY * sums.foreground_error + power(d - z)
        advantage = sums.foreground_error / (sums.background_error + _TINY)
        y = signals.echo = z + clip(_CHOICE_SLOPE * (advantage - _CHOICE_START), 0, 1) * (y - z)

        sums.cross_power = _GUARD_DECAY * sums.cross_power + real_product(d, y)
        sums.echo_power = _GUARD_DECAY * sums.echo_power + power(y)
        share = clip(_GUARD_TOLERANCE * sums.cross_power / (sums.echo_power + _TINY), 0, 1)
        # A muted microphone must fall silent at once, not over the guard's 25 ms.
        share = if_above(total(power(y)), _MUTED_RATIO * total(power(d)), 0, share)
        error = d - share * y
        t.error[mic, group] = error if has_echo else d

        mic_sum, echo_sum = mic_sum + power(d), echo_sum + power(y)
        cross_sum, error_sum = cross_sum + real_product(d, y), error_sum + power(error)
        foreground_sum += power(d - z)
    energies.mic, energies.echo, energies.error = total(mic_sum), total(echo_sum), total(error_sum)
    energies.foreground_error = total(foreground_sum)
    energies.clean = energies.error if has_echo else energies.mic
    extra = _extra_process_noise(t.totals[mic], energies, total(cross_sum))
    s.mic_state[mic].extra_process_noise = extra


@kernel
def subtract(t: Subtraction, s: Subband, has_echo: bool, energies: Record) -> None:
    """Leave the chosen estimate as the signals' `echo`, the `error`, and their energies."""
    for mic in range(s.layout.mics):
        _subtract(t, s, mic, has_echo, energies[mic])
