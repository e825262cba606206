"""The far end as a filter sees it: delayed by any fraction of a sample, which also undoes drift."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    WIDTH,
    Floats,
    constant,
    kernel,
    load,
    power,
    splat,
    store,
    total,
    zeros,
)
from echo_ddsaf.canceller._alignment._history import History, locate_far
from echo_ddsaf.canceller._layout import SILENT_FAR_POWER, Layout

# The interpolator reads this far ahead, so a shorter delay is rounded to whole samples.
REACH_SAMPLES = 16
# With these the interpolation errs by under -48 dB up to 0.88 of the Nyquist frequency.
_PHASES = 256
_KAISER_BETA = 5.5


def _sinc_table() -> Floats:
    offset = np.arange(-REACH_SAMPLES, REACH_SAMPLES) + np.arange(_PHASES)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (offset / REACH_SAMPLES) ** 2))
    return constant(np.sinc(offset) * window / np.i0(_KAISER_BETA))


_SINC = _sinc_table()


class Reference(NamedTuple):
    """A sliding stretch of the delayed far end, whose last hop is the current one."""

    span_samples: int
    hop_samples: int
    samples: Floats  # (speakers, span + room for the last lanes)


def make_reference(layout: Layout, span_samples: int) -> Reference:
    samples = zeros(layout.speakers, span_samples + 2 * WIDTH)
    return Reference(span_samples, layout.hop_samples, samples)


@kernel
def _split(delay: float) -> tuple[int, int]:
    """Whole samples, and the interpolator's phase."""
    steps = math.floor(delay * _PHASES + 0.5)
    if steps < REACH_SAMPLES * _PHASES:
        return math.floor(max(delay, 0.0) + 0.5), 0
    return steps // _PHASES, steps % _PHASES


def delayed(response: NDArray[np.float64], delay: float) -> NDArray[np.float64]:
    """A response along its last axis, delayed exactly as `advance` delays the far end."""
    whole, phase = _split(delay)
    if phase:
        response = np.apply_along_axis(np.convolve, -1, response, _SINC[phase, ::-1])
        whole -= REACH_SAMPLES - 1
    return np.pad(response, ((0, 0), (0, 0), (whole, 0)))


@kernel
def advance(r: Reference, history: History, sample: int, frames: int, delay: float) -> None:
    """Bring in the far end for `frames` frames of the stream from `sample` on, within one hop."""
    within_hop = sample % r.hop_samples
    kept = r.span_samples - r.hop_samples
    whole, phase = _split(delay)
    first = locate_far(history, sample - whole - REACH_SAMPLES)
    for speaker in range(len(r.samples)):
        if within_hop == 0:
            for n in range(0, kept, WIDTH):
                store(r.samples, speaker, n, load(r.samples, speaker, n + r.hop_samples))
        for n in range(0, frames, WIDTH):
            if phase == 0:
                delayed = load(history.far, speaker, first + n + REACH_SAMPLES)
            else:
                delayed = splat(0)
                for tap in range(2 * REACH_SAMPLES):
                    delayed += load(history.far, speaker, first + n + tap) * _SINC[phase, tap]
            store(r.samples, speaker, kept + within_hop + n, delayed)


@kernel
def _mean_power(r: Reference, samples: int) -> float:
    """Of about this many of the last samples, summed over the loudspeakers."""
    count, energy = samples // WIDTH * WIDTH, splat(0)
    for speaker in range(len(r.samples)):
        for n in range(r.span_samples - count, r.span_samples, WIDTH):
            energy += power(load(r.samples, speaker, n))
    return total(energy) / count


@kernel
def hop_power(r: Reference) -> float:
    return _mean_power(r, r.hop_samples)


@kernel
def is_silent(r: Reference) -> bool:
    return _mean_power(r, r.span_samples) < SILENT_FAR_POWER
