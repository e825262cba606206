"""Measures clock drift as the slope of the echo's delay over time.

Four times a second the newest cross-spectrum is matched against a template of the earlier ones,
which places the echo to a few microseconds. The measurement does not depend on the correction,
so with one clock it finds no slope and the reference is never touched.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import COMPLEX, Record, Table, conj, kernel, record, single, unpack
from echo_ddsaf.canceller._alignment._correlator import Correlator, partition_of, source_slot
from echo_ddsaf.canceller._alignment._peaks import summit
from echo_ddsaf.canceller._alignment._whitening import BINS, GROUPS, Whitening

_STEPS_PER_POINT = 16
# Ten seconds of points outvote a device that is being moved; two seconds give a first estimate.
_POINTS = 40
_MIN_POINTS = 7
# A match weaker than this is noise or another room. After this many, the template starts afresh.
_MIN_MATCH = 0.3
_MAX_MISSES = 12
_TEMPLATE_DECAY = 0.9
# Trial shifts, a sixteenth of a millisecond apart: 0.4 ms either way is 2 s at 200 ppm.
_TRIALS = 6
# The filter follows a smaller drift by itself. Past the upper limit it is movement, not a clock.
_MIN_DRIFT = 2e-6
_MAX_DRIFT = 400e-6
# A slope counts once it is this many times the typical deviation among the slopes.
_MIN_SLOPE_TO_SCATTER = 4.0


class Drift(NamedTuple):
    recent: Table  # (groups,): the cross-spectrum since the last point
    shifted: NDArray[np.complex128]  # scratch
    template: NDArray[np.complex128]
    times: NDArray[np.float64]  # ring of the points, in samples
    lags: NDArray[np.float64]
    slopes: NDArray[np.float64]  # scratch
    state: Record  # ratio: samples of delay gained per sample


def make_drift() -> Drift:
    return Drift(
        recent=Table.zeros(COMPLEX, GROUPS),
        shifted=np.zeros(BINS, np.complex128),
        template=np.zeros(BINS, np.complex128),
        times=np.zeros(_POINTS),
        lags=np.zeros(_POINTS),
        slopes=np.zeros(_POINTS),
        state=record(ratio=0.0, lag=0.0, partition=0, steps=0, points=0, misses=0),
    )


@kernel
def restart(d: Drift, lag_samples: float) -> None:
    """Follow an echo at a new lag. The estimate stands meanwhile: the clocks are the same."""
    d.state.lag = lag_samples
    d.state.steps = d.state.points = d.state.misses = 0
    for k in range(BINS):
        d.template[k] = d.recent[single(k)] = 0


@kernel
def _median(values: NDArray[np.float64], count: int) -> float:
    for i in range(1, count):
        for j in range(i, 0, -1):
            if values[j - 1] > values[j]:
                values[j - 1], values[j] = values[j], values[j - 1]
    return np.float64(values[count // 2] + values[(count - 1) // 2]) / 2


@kernel
def _fit_slope(d: Drift) -> None:
    """The median slope between points half the record apart."""
    count = min(d.state.points, _POINTS)
    gap = count // 2
    pairs = count - gap
    for i in range(pairs):
        a, b = (d.state.points - count + i) % _POINTS, (d.state.points - count + i + gap) % _POINTS
        d.slopes[i] = (d.lags[b] - d.lags[a]) / (d.times[b] - d.times[a])
    slope = _median(d.slopes, pairs)
    for i in range(pairs):
        d.slopes[i] = abs(d.slopes[i] - slope)
    scatter = _MIN_SLOPE_TO_SCATTER * _median(d.slopes, pairs)
    # Few points can line up by chance, so they must show a steeper slope.
    if max(scatter, _MIN_DRIFT * (_POINTS / count) ** 1.5) < abs(slope) < _MAX_DRIFT:
        d.state.ratio = slope
    elif abs(slope) + scatter < abs(d.state.ratio) or abs(slope) < _MIN_DRIFT:
        d.state.ratio = 0.0


@kernel
def _match(d: Drift, radians_per_bin: float) -> float:
    """How well `shifted`, advanced by this phase slope, agrees with the template."""
    turn, step = cmath.rect(1.0, radians_per_bin / 2), cmath.rect(1.0, radians_per_bin)
    agreement = 0.0
    for k in range(BINS):
        agreement += (d.shifted[k] * d.template[k].conjugate() * turn).real
        turn *= step
    return agreement


@kernel
def _advance_phase(d: Drift, radians_per_bin: float) -> None:
    turn, step = cmath.rect(1.0, radians_per_bin / 2), cmath.rect(1.0, radians_per_bin)
    for k in range(BINS):
        d.shifted[k] *= turn
        turn *= step


@kernel
def _add_point(d: Drift, c: Correlator, frame_samples: int, sample: int) -> None:
    radians_per_sample = 2 * math.pi / frame_samples  # for each bin
    energy = template_energy = 0.0
    for k in range(BINS):
        d.shifted[k] = d.recent[single(k)]
        energy += d.shifted[k].real ** 2 + d.shifted[k].imag ** 2
        template_energy += d.template[k].real ** 2 + d.template[k].imag ** 2
        d.recent[single(k)] = 0
    if energy < BINS:  # a pause
        return
    _advance_phase(d, radians_per_sample * (d.state.lag - d.state.partition * c.step_samples))
    if d.state.points > 0:
        spacing = radians_per_sample * c.samples_per_point
        shift, match = 0.0, -math.inf
        for trial in range(-_TRIALS, _TRIALS + 1):
            agreement = _match(d, trial * spacing)
            if agreement > match:
                shift, match = trial * spacing, agreement
        before, after = _match(d, shift - spacing), _match(d, shift + spacing)
        if match <= max(before, after, _MIN_MATCH * math.sqrt(energy * template_energy)):
            d.state.misses += 1
            if d.state.misses > _MAX_MISSES:
                restart(d, d.state.lag)
            return
        shift += spacing * summit(before, match, after)
        _advance_phase(d, shift)
        d.state.lag += shift / radians_per_sample
    for k in range(BINS):
        d.template[k] = _TEMPLATE_DECAY * d.template[k] + d.shifted[k]
    d.times[d.state.points % _POINTS], d.lags[d.state.points % _POINTS] = sample, d.state.lag
    d.state.points += 1
    d.state.misses = 0
    if d.state.points >= _MIN_POINTS:
        _fit_slope(d)


@kernel
def follow(d: Drift, c: Correlator, w: Whitening, sample: int) -> None:
    """Take in the correlator's newest step."""
    if d.state.steps % _STEPS_PER_POINT == 0:
        d.state.partition = partition_of(c, d.state.lag)
    far = c.source[source_slot(c, d.state.partition)]
    for group in range(GROUPS):
        d.recent[group] += w.mic.whitened[c.state.channel, group] * conj(unpack(far[group]))
    d.state.steps += 1
    if d.state.steps % _STEPS_PER_POINT == 0:
        _add_point(d, c, w.transform.size, sample)
