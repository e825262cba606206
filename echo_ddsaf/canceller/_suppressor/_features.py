"""What the network is told at each step. Training reads these same arrays.

Powers are in log2. No feature needs a tracker of the peak level, so none is wrong for long after a
wild sample. Every feature about the echo is exactly zero while the far end is silent.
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
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ, HOPS_PER_FRAME, Layout
from echo_ddsaf.canceller._suppressor import _likeness, _pitch
from echo_ddsaf.canceller._suppressor._bands import (
    SINGLE_BINS,
    SPEECH_BANDS,
    STEP_HOPS,
    STEP_MS,
    band_edges,
    band_groups,
)

# For each band and for the whole signal: how many features there are, and how many of them, at
# the start, are not about the echo.
BAND_FEATURES, BAND_SOUND_FEATURES = 16, 7
WHOLE_FEATURES, WHOLE_SOUND_FEATURES = 11, 3
LOG_POWER = 0  # the only feature that changes with the microphone's level and tone
LOG2_PER_UNIT = 6  # 18 dB
LIMIT = 4.0

# Means over a step.
_POWERS = fields(
    error=REAL,
    newest=REAL,  # the error's, in the last hop alone
    turn=COMPLEX,  # e(now) conj(e(a step ago)), less a bin's own rotation
    turn_size=REAL,
    periodicity=REAL,
    mic=REAL,
    echo=REAL,
    misadjustment=REAL,
    missing_echo=REAL,  # of holes, and over all likely delays but the filter's
    far=REAL,
    error_times_echo=REAL,  # Re((d - y) conj(y))
    foreground_error=REAL,
)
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
QUIET_FAR = 1e-5  # -70 dB of full scale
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


class Features(NamedTuple):
    edges: NDArray[np.uint32]
    band_scale: Table  # (groups,): turns a sum over bins into a mean
    rotation: Table  # (groups of bins,): of a tone at each bin's centre, over a step
    past: Table  # (mics, hops of a step, groups of bins): the error, a step ago
    by_bin: Table  # (mics, groups of bins)
    tracks: Table  # (mics, groups)
    likeness: Table  # (mics, groups)
    pitch: _pitch.Pitch
    powers: Table  # (groups,): of the microphone described last, like the next two
    of_bands: Table  # (BAND_FEATURES, groups)
    of_whole: Floats  # (WHOLE_FEATURES,)


def make_features(layout: Layout) -> Features:
    edges, groups = band_edges(layout.frame_samples // 2), band_groups(layout)
    turns = (np.arange(layout.groups * WIDTH) + 0.5) * STEP_HOPS / HOPS_PER_FRAME
    return Features(
        edges=edges,
        band_scale=Table.constant(1 / np.maximum(np.diff(edges), 1)),
        rotation=Table.constant(np.exp(2j * np.pi * turns)),
        past=Table.zeros(COMPLEX, layout.mics, STEP_HOPS, layout.groups),
        by_bin=Table.zeros(_POWERS, layout.mics, layout.groups),
        tracks=Table.zeros(_TRACKS, layout.mics, groups),
        likeness=Table.zeros(_likeness.LIKENESS, layout.mics, groups),
        pitch=_pitch.make_pitch(layout.mics),
        powers=Table.zeros(_POWERS, groups),
        of_bands=Table.zeros(REAL, BAND_FEATURES, groups),
        of_whole=zeros(WHOLE_FEATURES),
    )


@kernel
def gather(f: Features, mic: int, signals: Table, error: Table, hop_of_step: int) -> None:
    """Add a microphone's hop to every bin's means over the step."""
    _pitch.remember(f.pitch, mic, error)
    share = 1 / STEP_HOPS
    for group in range(len(f.rotation)):
        if hop_of_step == 0:
            f.by_bin[mic, group] = 0
        means, s, now = f.by_bin[mic, group], signals[group], error[group]
        expected = f.past[mic, hop_of_step, group] * f.rotation[group]
        f.past[mic, hop_of_step, group] = now
        means.newest = power(now)
        means.error += share * power(now)
        means.turn += share * (now * conj(expected))
        means.turn_size += share * rough_sqrt(power(now)) * rough_sqrt(power(expected))
        means.mic += share * power(s.mic)
        means.echo += share * power(s.echo)
        means.misadjustment += share * s.misadjustment
        means.missing_echo += share * s.missing_echo
        means.far += share * s.far_power
        means.error_times_echo += share * real_product(s.mic - s.echo, s.echo)
        means.foreground_error += share * power(s.mic - s.foreground_echo)


@kernel
def _pool(f: Features, mic: int) -> None:
    bins = f.by_bin[mic]
    _pitch.search(f.pitch, mic)
    for group in range(len(bins)):
        bins[group].periodicity = _pitch.periodicity(f.pitch, mic, group)
    for group in range(SINGLE_BINS // WIDTH):
        f.powers[group] = bins[group]
    for band in range(SINGLE_BINS, len(f.powers) * WIDTH):
        error = newest = turn_size = periodicity = mic_power = echo = np.float32(0)
        misadjustment = missing_echo = far = error_times_echo = foreground_error = np.float32(0)
        turn = np.complex64(0)
        for k in range(f.edges[band], f.edges[band + 1]):
            s = bins[single(k)]
            error, newest, turn = error + s.error, newest + s.newest, turn + s.turn
            turn_size, periodicity = turn_size + s.turn_size, periodicity + s.periodicity
            mic_power, echo, far = mic_power + s.mic, echo + s.echo, far + s.far
            misadjustment += s.misadjustment
            missing_echo += s.missing_echo
            error_times_echo += s.error_times_echo
            foreground_error += s.foreground_error
        p, scale = f.powers[single(band)], f.band_scale[single(band)]
        p.error, p.newest, p.turn = scale * error, scale * newest, scale * turn
        p.turn_size, p.periodicity = scale * turn_size, scale * periodicity
        p.mic, p.echo, p.far = scale * mic_power, scale * echo, scale * far
        p.misadjustment, p.missing_echo = scale * misadjustment, scale * missing_echo
        p.error_times_echo, p.foreground_error = scale * error_times_echo, scale * foreground_error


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
    log_far = _log_over(track.far_envelope, QUIET_FAR)
    track.far_mean += (log_far - track.far_mean) * (1 / _MEAN_STEPS)
    surplus = _log(error) - _log(track.far_envelope) - track.coupling
    change = if_above(surplus, 0, _COUPLING_RISE, _COUPLING_FALL)
    change += _COUPLING_PULL * smaller(surplus, 0)
    is_heard = if_above(error, _SILENT * 1e-3, 1, 0)
    track.coupling += is_heard * if_above(log_far, larger(track.far_mean, 1), change, 0)
    return larger(math.log2(1 / _FAINT_ECHO) - surplus, 0) * smaller(log_far, 1)


@kernel
def _describe_bands(f: Features, mic: int) -> None:
    unit = 1 / LOG2_PER_UNIT
    for group in range(len(f.powers)):
        p, track = f.powers[group], f.tracks[mic, group]
        error, echo = p.error, p.echo
        _follow_error(track, error)
        usual_echo = _usual_echo(track, p.far, error)
        log_error, faint = _log(error), _FAINT_ECHO * (error + _SILENT)
        log_far, log_echo = _log_over(track.far_envelope, _SILENT), _log_over(echo, _SILENT)
        # An error that lines up with the estimate is echo which the filter has mis-sized.
        unguarded_error = larger(p.mic - echo - 2 * p.error_times_echo, 0)
        track.error = _MATCH_DECAY * track.error + unguarded_error
        track.echo = _MATCH_DECAY * track.echo + echo
        track.error_times_echo = _MATCH_DECAY * track.error_times_echo + p.error_times_echo
        sizes = rough_sqrt(track.error) * rough_sqrt(track.echo) + _SILENT
        for index, feature in enumerate(
            (
                (log_error - _USUAL_LOG_POWER) * unit,
                (log_error - track.mean) * (1.5 * unit),
                (log_error - track.floor) * (1.5 * unit) - 0.5,
                _log(p.newest) - log_error,
                # A steady partial turns evenly, which places it more finely than the bins do.
                p.turn.real / (p.turn_size + _TINY),
                p.turn.imag / (p.turn_size + _TINY),
                2 * p.periodicity,
                (_log(p.mic) - log_error) * (2 * unit),
                _log_over(echo, faint) * unit,
                _log_over(p.misadjustment, faint) * unit,
                _log_over(p.missing_echo, faint) * unit,
                _log_over(p.far, QUIET_FAR) * (0.5 * unit),
                usual_echo * unit,
                2 * track.error_times_echo / sizes,
                # A changed room leaves the foreground filter behind. A voice adds to both errors.
                (_log(p.foreground_error) - log_error) * (3 * unit),
                2 * _likeness.over_time(f.likeness[mic, group], log_error, log_far, log_echo),
            )
        ):
            f.of_bands[index, group] = clip(feature, -LIMIT, LIMIT)


@kernel
def _describe_whole(f: Features, mic: int, status: Record, health: Record) -> None:
    pitch, likeness = f.pitch.state[mic], f.likeness[mic]
    low, all_speech = 2, SPEECH_BANDS // WIDTH  # groups: up to 1.6 kHz, and up to 8 kHz
    # Before the delay is known, the echo may be of anything that was played lately.
    unplaced_far = 0.0 if status.found else status.recent_far_power
    for index, value in enumerate(
        (
            5 * pitch.strength - 2.5,
            pitch.period - 0.8,
            min(10 * pitch.glide, 2.0) - 1,
            3 * _likeness.over_bands(likeness, 0, low, False),
            3 * _likeness.over_bands(likeness, low, all_speech, False),
            3 * _likeness.over_bands(likeness, 0, all_speech, True),
            math.log2(health.ratio) / 4,
            math.log2(1 + unplaced_far / (BINS_TO_8_KHZ * QUIET_FAR)) * (0.5 / LOG2_PER_UNIT),
            2 * status.echo_probability if status.found or unplaced_far > 0 else 0.0,
            2 * status.confidence if status.found else 0.0,
            math.log2(1 + 3 * status.recent_jumps) / 2,
        )
    ):
        f.of_whole[index] = min(max(value, -LIMIT), LIMIT)


@kernel
def describe(f: Features, mic: int, status: Record, health: Record) -> None:
    """At the end of a step, fill `powers`, `of_bands` and `of_whole` for one microphone."""
    _pool(f, mic)
    _describe_bands(f, mic)
    _describe_whole(f, mic, status, health)
