"""What the next networks are told, every second hop, in kernels that the product can take over.

Powers are in log2. No feature needs a tracker of the peak level, so none is wrong for long after a
wild sample. Every feature about the echo is exactly zero while the far end is silent, so a network
that has learned noise alone does not depend on them, nor on the model of the delay.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Lanes,
    Record,
    Table,
    View,
    clip,
    conj,
    fields,
    if_above,
    inline_kernel,
    kernel,
    larger,
    power,
    real_product,
    rough_log2,
    rough_sqrt,
    single,
    smaller,
    zeros,
)
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ, HOP_MS, HOPS_PER_FRAME, Layout
from echo_ddsaf.canceller._suppressor import _likeness, _pitch

STEP_HOPS = 2
STEP_MS = STEP_HOPS * HOP_MS
# Single bins of 50 Hz up to 3.2 kHz, 32 bands from there to 8 kHz, and 32 more to 24 kHz.
SINGLE_BINS, SPEECH_BANDS, BANDS = 64, 96, 128
# For each band and for the whole signal: how many features there are, and how many of them, at
# the start, are not about the echo.
BAND_FEATURES, BAND_SOUND_FEATURES = 16, 7
WHOLE_FEATURES, WHOLE_SOUND_FEATURES = 10, 3
LOG_POWER = 0  # the only feature that changes with the microphone's level and tone
LOG2_PER_UNIT = 6  # 18 dB
LIMIT = 4.0

# The rows of means over a step. TURN is e(now) conj(e(a step ago)), less a bin's own rotation.
# UNPLACED_ECHO is what is expected over all likely delays but the filter's, and of holes.
_ROWS = 13
_ERROR, _NEWEST, _TURN_REAL, _TURN_IMAG, _TURN_SIZE, _PERIODICITY = range(6)
_MIC, _ECHO, _MISADJUSTMENT, _UNPLACED_ECHO, _FAR, _ERROR_TIMES_ECHO, _FOREGROUND = range(6, _ROWS)
_TRACKS = fields(
    heard_steps=REAL,
    mean=REAL,  # these two are of the error's log power
    floor=REAL,
    far_envelope=REAL,
    far_mean=REAL,  # of its log
    coupling=REAL,  # log2 of the error that the far end usually leaves, over the far end
    error=REAL,  # these three are decaying sums
    echo=REAL,
    error_times_echo=REAL,
)

_SILENT = 1e-9  # a bin's power at -110 dB of full scale
_USUAL_LOG_POWER = -10.0
_QUIET_FAR = 1e-5  # -70 dB of full scale
_MEAN_STEPS = 1000 // STEP_MS
# The floor follows the log power down within 0.1 s, and up within 2 s.
_FLOOR_FALL, _FLOOR_RISE = 0.08, 0.004
# An echo's power is told from 24 dB under the error's on.
_FAINT_ECHO = 2.0**-8
_FAR_DECAY = 0.8  # 120 dB a second, like a small room
_MATCH_DECAY = 0.87  # 75 dB a second
# The coupling settles on the 25th percentile of error over far end, so double talk barely moves
# it. It falls faster the further off it is, and learns while the far end is above its own mean.
_COUPLING_RISE, _COUPLING_FALL, _COUPLING_PULL = 0.03, -0.09, 0.01
_TINY = 1e-20


def band_edges(bins: int) -> NDArray[np.uint32]:
    """BANDS + 1 bin numbers. Bands above the Nyquist frequency are empty."""
    middle = np.geomspace(SINGLE_BINS, BINS_TO_8_KHZ, SPEECH_BANDS - SINGLE_BINS + 1)
    top = np.geomspace(BINS_TO_8_KHZ, 3 * BINS_TO_8_KHZ, BANDS - SPEECH_BANDS + 1)
    edges = np.concatenate([np.arange(SINGLE_BINS), middle, top[1:-1], [bins]])
    return np.array(np.minimum(np.round(edges), bins), np.uint32)


class Features(NamedTuple):
    """Of one microphone."""

    signals: Table  # these four are the canceller's own
    error: Table
    status: Record
    health: Record
    groups: int  # of 16 bands, that hold any bin at this rate
    edges: NDArray[np.uint32]
    rotation: Table  # (groups of bins,): of a tone at each bin's centre, over a step
    past: Table  # (hops of a step, groups of bins): the error, a step ago
    by_bin: Table  # (_ROWS, groups of bins)
    by_band: Table  # (_ROWS, groups)
    tracks: Table  # (groups,)
    likeness: Table  # (groups,)
    pitch: _pitch.Pitch
    of_bands: Table  # (BAND_FEATURES, groups): the result, with the next
    of_whole: Floats  # (WHOLE_FEATURES,)


def make_features(
    layout: Layout, signals: Table, error: Table, status: Record, health: Record
) -> Features:
    edges = band_edges(layout.frame_samples // 2)
    groups = (BANDS if edges[-1] > edges[SPEECH_BANDS] else SPEECH_BANDS) // WIDTH
    turns = (np.arange(layout.groups * WIDTH) + 0.5) * STEP_HOPS / HOPS_PER_FRAME
    return Features(
        signals=signals,
        error=error,
        status=status,
        health=health,
        groups=groups,
        edges=edges,
        rotation=Table.constant(np.exp(2j * np.pi * turns)),
        past=Table.zeros(COMPLEX, STEP_HOPS, layout.groups),
        by_bin=Table.zeros(REAL, _ROWS, layout.groups),
        by_band=Table.zeros(REAL, _ROWS, groups),
        tracks=Table.zeros(_TRACKS, groups),
        likeness=Table.zeros(_likeness.LIKENESS, groups),
        pitch=_pitch.make_pitch(1),
        of_bands=Table.zeros(REAL, BAND_FEATURES, groups),
        of_whole=zeros(WHOLE_FEATURES),
    )


@kernel
def _gather(f: Features, hop_of_step: int) -> None:
    _pitch.remember(f.pitch, 0, f.error[0])
    means, share = f.by_bin, 1 / STEP_HOPS
    for group in range(len(f.rotation)):
        if hop_of_step == 0:
            for row in range(_ROWS):
                means[row, group] = 0
        s, now = f.signals[0, group], f.error[0, group]
        expected = f.past[hop_of_step, group] * f.rotation[group]
        f.past[hop_of_step, group], turn = now, now * conj(expected)
        means[_NEWEST, group] = power(now)
        means[_ERROR, group] += share * power(now)
        means[_TURN_REAL, group] += share * turn.real
        means[_TURN_IMAG, group] += share * turn.imag
        means[_TURN_SIZE, group] += share * rough_sqrt(power(now)) * rough_sqrt(power(expected))
        means[_MIC, group] += share * power(s.mic)
        means[_ECHO, group] += share * power(s.echo)
        means[_MISADJUSTMENT, group] += share * s.misadjustment
        means[_UNPLACED_ECHO, group] += share * s.missing_echo
        means[_FAR, group] += share * s.far_power
        means[_ERROR_TIMES_ECHO, group] += share * real_product(s.mic - s.echo, s.echo)
        means[_FOREGROUND, group] += share * power(s.mic - s.foreground_echo)


@kernel
def _pool(f: Features) -> None:
    _pitch.search(f.pitch, 0)
    for group in range(len(f.rotation)):
        f.by_bin[_PERIODICITY, group] = _pitch.periodicity(f.pitch, 0, group)
    for row in range(_ROWS):
        bins, bands = f.by_bin[row], f.by_band[row]
        for group in range(SINGLE_BINS // WIDTH):
            bands[group] = bins[group]
        for band in range(SINGLE_BINS, f.groups * WIDTH):
            total, first, end = np.float32(0), f.edges[band], f.edges[band + 1]
            for k in range(first, end):
                total += bins[single(k)]
            bands[single(band)] = total / max(np.float32(end - first), np.float32(1))


@inline_kernel
def _log(band_power: Lanes) -> Lanes:
    return rough_log2(band_power + _SILENT)


@inline_kernel
def _log_over(band_power: Lanes, least: Lanes) -> Lanes:
    """log2 of their ratio where that is large, and zero where the power is."""
    return rough_log2(1 + band_power / least)


@inline_kernel
def _follow_error(track: View, error: Lanes) -> None:
    """Plain means at first. A muted band says nothing about the room."""
    is_heard, log_error = if_above(error, _SILENT * 1e-3, 1, 0), _log(error)
    track.heard_steps = smaller(track.heard_steps + is_heard, 1 / _FLOOR_RISE)
    share = 1 / larger(track.heard_steps, 1)
    track.mean += is_heard * larger(share, 1 / _MEAN_STEPS) * (log_error - track.mean)
    share = larger(share, if_above(log_error, track.floor, _FLOOR_RISE, _FLOOR_FALL))
    track.floor += is_heard * share * (log_error - track.floor)


@inline_kernel
def _usual_echo(track: View, far: Lanes, error: Lanes) -> Lanes:
    """log2 of what this much far end usually leaves in the error, over a faint share of that."""
    track.far_envelope = larger(far, _FAR_DECAY * track.far_envelope)
    log_far = _log_over(track.far_envelope, _QUIET_FAR)
    track.far_mean += (log_far - track.far_mean) * (1 / _MEAN_STEPS)
    surplus = _log(error) - _log(track.far_envelope) - track.coupling
    change = if_above(surplus, 0, _COUPLING_RISE, _COUPLING_FALL)
    change += _COUPLING_PULL * smaller(surplus, 0)
    is_heard = if_above(error, _SILENT * 1e-3, 1, 0)
    track.coupling += is_heard * if_above(log_far, larger(track.far_mean, 1), change, 0)
    return larger(math.log2(1 / _FAINT_ECHO) - surplus, 0) * smaller(log_far, 1)


@kernel
def _describe_bands(f: Features) -> None:
    p, unit = f.by_band, 1 / LOG2_PER_UNIT
    for group in range(f.groups):
        track, error, echo = f.tracks[group], p[_ERROR, group], p[_ECHO, group]
        _follow_error(track, error)
        usual_echo = _usual_echo(track, p[_FAR, group], error)
        log_error, faint = _log(error), _FAINT_ECHO * (error + _SILENT)
        log_far, log_echo = _log_over(track.far_envelope, _SILENT), _log_over(echo, _SILENT)
        # An error that lines up with the estimate is echo which the filter has mis-sized.
        unguarded_error = larger(p[_MIC, group] - echo - 2 * p[_ERROR_TIMES_ECHO, group], 0)
        track.error = _MATCH_DECAY * track.error + unguarded_error
        track.echo = _MATCH_DECAY * track.echo + echo
        track.error_times_echo = _MATCH_DECAY * track.error_times_echo + p[_ERROR_TIMES_ECHO, group]
        sizes = rough_sqrt(track.error) * rough_sqrt(track.echo) + _SILENT
        for index, feature in enumerate(
            (
                (log_error - _USUAL_LOG_POWER) * unit,
                (log_error - track.mean) * (1.5 * unit),
                (log_error - track.floor) * (1.5 * unit) - 0.5,
                _log(p[_NEWEST, group]) - log_error,
                # A steady partial turns evenly, which places it more finely than the bins do.
                p[_TURN_REAL, group] / (p[_TURN_SIZE, group] + _TINY),
                p[_TURN_IMAG, group] / (p[_TURN_SIZE, group] + _TINY),
                2 * p[_PERIODICITY, group],
                (_log(p[_MIC, group]) - log_error) * (2 * unit),
                _log_over(echo, faint) * unit,
                _log_over(p[_MISADJUSTMENT, group], faint) * unit,
                _log_over(p[_UNPLACED_ECHO, group], faint) * unit,
                _log_over(p[_FAR, group], _QUIET_FAR) * (0.5 * unit),
                usual_echo * unit,
                2 * track.error_times_echo / sizes,
                # A changed room leaves the foreground filter behind. A voice adds to both errors.
                (_log(p[_FOREGROUND, group]) - log_error) * (3 * unit),
                2 * _likeness.over_time(f.likeness[group], log_error, log_far, log_echo),
            )
        ):
            f.of_bands[index, group] = clip(feature, -LIMIT, LIMIT)


@kernel
def _describe_whole(f: Features) -> None:
    status, health, pitch = f.status, f.health, f.pitch.state[0]
    low, all_speech = 2, SPEECH_BANDS // WIDTH  # groups: up to 1.6 kHz, and up to 8 kHz
    # Before the delay is known, the echo may be of anything that was played lately.
    unplaced_far = 0.0 if status.found else status.recent_far_power
    for index, value in enumerate(
        (
            5 * pitch.strength - 2.5,
            pitch.period - 0.8,
            min(10 * pitch.glide, 2.0) - 1,
            3 * _likeness.over_bands(f.likeness, 0, low, False),
            3 * _likeness.over_bands(f.likeness, low, all_speech, False),
            3 * _likeness.over_bands(f.likeness, 0, all_speech, True),
            math.log2((health.mic_energy + _TINY) / (health.error_energy + _TINY)) / 4,
            math.log2(1 + unplaced_far / (BINS_TO_8_KHZ * _QUIET_FAR)) * (0.5 / LOG2_PER_UNIT),
            2 * status.echo_probability if status.found or unplaced_far > 0 else 0.0,
            2 * status.confidence if status.found else 0.0,
        )
    ):
        f.of_whole[index] = min(max(value, -LIMIT), LIMIT)


@kernel
def take_hop(f: Features, hop_of_step: int) -> None:
    """Read the canceller's latest hop. A step's last hop fills `of_bands` and `of_whole`."""
    _gather(f, hop_of_step)
    if hop_of_step == STEP_HOPS - 1:
        _pool(f)
        _describe_bands(f)
        _describe_whole(f)
