"""The room's steady noise in each band: the least power of the last few seconds.

This is minimum statistics, with two windows.
"""

from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    REAL,
    Record,
    Table,
    fields,
    if_above,
    kernel,
    larger,
    record,
    smaller,
)

# Per step. The minimum of a power smoothed like this lies about 4 dB under its mean.
_SMOOTHING = 0.88
# Two windows of 2 s: long enough to hold a pause in speech.
_WINDOW_STEPS = 250
# The first frames after a mute are partly zeros, and the next few are too few for a minimum.
_PARTIAL_STEPS = 3
_SETTLED_STEPS = 16
# Until the filter works, a floor under the echo that it expects may be that echo: follow it up at
# 8 dB a second, from -110 dB of full scale.
_ECHO_DECAY = 0.8
_RISE_UNDER_ECHO = 1.015
_FIRST_STEP = 1e-9
# Below this a band is muted, not quiet, and says nothing about the room.
_MUTED = 1e-12

_BAND = fields(
    age=REAL,  # steps since the band was muted
    smoothed=REAL,
    this_window=REAL,
    last_window=REAL,
    echo=REAL,
    power=REAL,  # the result
)


class NoiseFloor(NamedTuple):
    bands: Table  # (mics, groups)
    state: Record


def make_noise_floor(mics: int, groups: int) -> NoiseFloor:
    bands = Table.zeros(_BAND, mics, groups)
    bands.write(np.inf, "this_window")
    bands.write(np.inf, "last_window")
    return NoiseFloor(bands, record(steps=0))


def start_from(n: NoiseFloor, known: NoiseFloor) -> None:
    """Drop what `n` has measured, and take `known`'s floor as its last window."""
    floor = known.bands.read("power")
    n.bands.write(0, "age")
    n.bands.write(np.inf, "this_window")
    n.bands.write(np.where(floor > _MUTED, floor, np.inf), "last_window")
    n.bands.write(floor, "power")


@kernel
def track(n: NoiseFloor, mic: int, powers: Table, is_converged: bool) -> None:
    """Take in one step of a microphone's band powers, as the features pool them."""
    n.state.steps += mic == 0
    for group in range(len(powers)):
        band, p = n.bands[mic, group], powers[group]
        band.age = if_above(p.error, _MUTED, smaller(band.age + 1, _SETTLED_STEPS + 1), 0)
        # At first a plain mean, since a smoother that climbs from zero would be the minimum.
        weight = larger(1 / larger(band.age - _PARTIAL_STEPS, 1), 1 - _SMOOTHING)
        band.smoothed += weight * (p.error - band.smoothed)
        least = smaller(band.this_window, band.smoothed)
        band.this_window = if_above(band.age, _SETTLED_STEPS, least, band.this_window)
        floor = smaller(least, band.last_window)
        band.echo = larger(p.echo + p.misadjustment, _ECHO_DECAY * band.echo)
        if not is_converged:
            slowly = smaller(floor, _RISE_UNDER_ECHO * band.power + _FIRST_STEP)
            floor = if_above(band.echo, floor, slowly, floor)
        band.power = floor
        if n.state.steps % _WINDOW_STEPS == 0:
            band.last_window, band.this_window = band.this_window, np.inf
