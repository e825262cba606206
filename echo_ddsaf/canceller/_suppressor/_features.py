"""What the suppressor's network is told, every second hop. Training reads these same arrays.

Powers are in log2, and relative to one another or to a running level, so that the loudness of
either input hardly matters.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Floats,
    Lanes,
    Record,
    Table,
    View,
    clip,
    fields,
    if_above,
    inline_kernel,
    kernel,
    larger,
    power,
    real_product,
    records,
    rough_log2,
    rough_sqrt,
    single,
    smaller,
    splat,
    total,
    zeros,
)
from echo_ddsaf.canceller._layout import HOP_MS, Layout
from echo_ddsaf.canceller._suppressor import _likeness, _pitch
from echo_ddsaf.canceller._suppressor._bands import (
    BANDS,
    GROUPS,
    SPEECH_BANDS,
    SPEECH_GROUPS,
    band_edges,
)

# The network was trained at this step, and every decay and count of this folder is per step.
STEP_MS = 8
STEP_HOPS = STEP_MS // HOP_MS
assert STEP_HOPS * HOP_MS == STEP_MS
BAND_FEATURES = 12
# One group of lanes for the whole signal, then (band groups, BAND_FEATURES, lanes).
FEATURES = WIDTH + BANDS * BAND_FEATURES

_POWERS = fields(
    mic=REAL,
    echo=REAL,
    error=REAL,
    misadjustment=REAL,
    far=REAL,
    error_times_echo=REAL,  # Re((d - y) conj(y))
    foreground_error=REAL,
    missing_echo=REAL,
    periodicity=REAL,
)
_TRACKS = fields(
    far_envelope=REAL,
    far_level=REAL,
    coupling=REAL,  # log2 of the error that the far end usually leaves, over the far end
    error=REAL,  # these three are decaying sums
    echo=REAL,
    error_times_echo=REAL,
)

_FLOOR = 1e-9  # a bin's power at -110 dB of full scale
_UNIT = 1 / 6  # one unit of a feature is 18 dB
_LIMIT = 4.0
_LEVEL_DECAY = 0.998  # 1 dB a second
_FAR_DECAY = 0.8  # 120 dB a second, like a small room
_MATCH_DECAY = 0.9
# The coupling settles on the 25th percentile of error over far end, so double talk barely moves
# it. It learns where the far end is within 20 dB of the band's level.
_COUPLING_RISE = 0.03
_COUPLING_FALL = -0.09
_COUPLING_ACTIVE = 0.01
# It starts from the measured echo level, and falls faster the further off it is.
_FIRST_COUPLING = 2.0
_SETTLING_HOPS = 64
_COUPLING_PULL = 0.01
_TINY = 1e-20


class Features(NamedTuple):
    groups: int  # of bands that hold any bin at this rate
    edges: NDArray[np.uint32]
    band_scale: Table  # turns a sum over bins into a mean
    sums: Table  # (mics, groups of bins)
    powers: Table  # (mics, groups of bands)
    tracks: Table  # (mics, groups of bands)
    likeness: Table  # (mics, groups of bands)
    pitch: _pitch.Pitch
    levels: Record  # (mics,)
    values: Floats  # (FEATURES,), of the microphone described last
    by_band: Table  # (groups of bands, BAND_FEATURES): that part of `values`


def make_features(layout: Layout) -> Features:
    edges, values = band_edges(layout.frame_samples // 2), zeros(FEATURES)
    return Features(
        groups=GROUPS if edges[-1] > edges[SPEECH_BANDS] else SPEECH_GROUPS,
        edges=edges,
        band_scale=Table.constant(1 / np.maximum(np.diff(edges), 1)),
        sums=Table.zeros(_POWERS, layout.mics, layout.groups),
        powers=Table.zeros(_POWERS, layout.mics, GROUPS),
        tracks=Table.zeros(_TRACKS, layout.mics, GROUPS),
        likeness=Table.zeros(_likeness.LIKENESS, layout.mics, GROUPS),
        pitch=_pitch.make_pitch(layout.mics),
        levels=records(layout.mics, mic=0.0, far=0.0),
        values=values,
        by_band=Table.over(values[WIDTH:], REAL, GROUPS, BAND_FEATURES),
    )


@kernel
def forget_levels(f: Features) -> None:
    for mic in range(len(f.levels)):
        f.levels[mic].mic = f.levels[mic].far = 0.0
        for group in range(GROUPS):
            f.tracks[mic, group] = 0


@kernel
def gather(f: Features, signals: Table, error: Table, is_first: bool) -> None:
    """Add this hop to every bin's mean powers over the step."""
    (mics, groups), share = signals.shape, 1 / STEP_HOPS
    for mic in range(mics):
        _pitch.remember(f.pitch, mic, error[mic])
        for group in range(groups):
            if is_first:
                f.sums[mic, group] = 0
            sums, band = f.sums[mic, group], signals[mic, group]
            sums.mic += share * power(band.mic)
            sums.echo += share * power(band.echo)
            sums.error += share * power(error[mic, group])
            sums.misadjustment += share * band.misadjustment
            sums.far += share * band.far_power
            sums.missing_echo += share * band.missing_echo
            sums.error_times_echo += share * real_product(band.mic - band.echo, band.echo)
            sums.foreground_error += share * power(band.mic - band.foreground_echo)


@kernel
def pool(f: Features, mic: int) -> None:
    """Average the gathered powers into bands."""
    sums, powers = f.sums[mic], f.powers[mic]
    _pitch.search(f.pitch, mic)
    for group in range(len(sums)):
        sums[group].periodicity = _pitch.periodicity(f.pitch, mic, group)
    powers[0] = sums[0]  # these bands are single bins
    for band in range(WIDTH, f.groups * WIDTH):
        mic_power = echo = error = misadjustment = far = np.float32(0)
        error_times_echo = foreground_error = missing_echo = periodicity = np.float32(0)
        for k in range(f.edges[band], f.edges[band + 1]):
            s = sums[single(k)]
            mic_power, echo, error = mic_power + s.mic, echo + s.echo, error + s.error
            misadjustment, far = misadjustment + s.misadjustment, far + s.far
            error_times_echo += s.error_times_echo
            foreground_error += s.foreground_error
            missing_echo, periodicity = missing_echo + s.missing_echo, periodicity + s.periodicity
        p, scale = powers[single(band)], f.band_scale[single(band)]
        p.mic, p.echo, p.error = scale * mic_power, scale * echo, scale * error
        p.misadjustment, p.far = scale * misadjustment, scale * far
        p.error_times_echo, p.foreground_error = scale * error_times_echo, scale * foreground_error
        p.missing_echo, p.periodicity = scale * missing_echo, scale * periodicity


@inline_kernel
def _log(band_power: Lanes) -> Lanes:
    return rough_log2(band_power + _FLOOR)


@inline_kernel
def _follow_coupling(p: View, track: View, can_learn: bool) -> Lanes:
    """Returns log2 of the error over what this much far end usually leaves behind."""
    track.far_envelope = larger(p.far, _FAR_DECAY * track.far_envelope)
    track.far_level = larger(p.far, _LEVEL_DECAY * track.far_level)
    surplus = _log(p.error) - _log(track.far_envelope) - track.coupling
    step = if_above(surplus, 0, _COUPLING_RISE, _COUPLING_FALL)
    step += _COUPLING_PULL * smaller(surplus, 0)
    least_active = _COUPLING_ACTIVE * track.far_level + 1e3 * _FLOOR
    if can_learn:
        track.coupling += if_above(track.far_envelope, least_active, step, 0)
    return surplus


@kernel
def describe(
    f: Features, mic: int, noise: Table, status: Record, health: Record, can_learn: bool
) -> None:
    """Fill `values` from a microphone's pooled powers and the noise floor of each band."""
    powers, levels, pitch = f.powers[mic], f.levels[mic], f.pitch.state[mic]
    mic_sum = far_sum = splat(0)
    for group in range(SPEECH_GROUPS):
        mic_sum, far_sum = mic_sum + powers[group].mic, far_sum + powers[group].far
    levels.mic = max(total(mic_sum) / BANDS, _LEVEL_DECAY * levels.mic)
    levels.far = max(total(far_sum) / BANDS, _LEVEL_DECAY * levels.far)
    mic_level, far_level = math.log2(levels.mic + _FLOOR), math.log2(levels.far + _FLOOR)

    for group in range(f.groups):
        p, track = powers[group], f.tracks[mic, group]
        surplus, log_error = _follow_coupling(p, track, can_learn), _log(p.error)
        if not status.found and status.hops_without_echo < _SETTLING_HOPS:
            track.coupling = max(math.log2(status.gain + _TINY), -8.0) + _FIRST_COUPLING
        likeness = _likeness.over_time(
            f.likeness[mic, group], log_error, _log(track.far_envelope), _log(p.echo)
        )
        # An error that lines up with the estimate is echo which the filter has mis-sized.
        unguarded_error = larger(p.mic - p.echo - 2 * p.error_times_echo, 0)
        track.error = _MATCH_DECAY * track.error + unguarded_error
        track.echo = _MATCH_DECAY * track.echo + p.echo
        track.error_times_echo = _MATCH_DECAY * track.error_times_echo + p.error_times_echo
        for index, feature in enumerate(
            (
                (log_error - mic_level) * _UNIT + 1.5,
                (_log(p.mic) - log_error) * (2 * _UNIT),
                (_log(p.echo) - log_error) * _UNIT,
                (_log(p.misadjustment) - log_error) * _UNIT,
                (_log(p.far) - far_level) * _UNIT + 1.5,
                (log_error - _log(noise[group].power)) * _UNIT,
                surplus * _UNIT,
                (_log(track.echo) - _log(track.error)) * _UNIT,
                2
                * track.error_times_echo
                / (rough_sqrt(track.error) * rough_sqrt(track.echo) + _FLOOR),
                # A changed room leaves the foreground filter behind. A voice adds to both errors.
                (_log(p.foreground_error) - log_error) * (3 * _UNIT),
                2 * p.periodicity,
                2 * likeness,
            )
        ):
            f.by_band[group, index] = clip(feature, -_LIMIT, _LIMIT)

    # Before the delay is known, the echo may be of anything that was played lately.
    played_lately = math.log2(status.recent_far_power / BANDS + _FLOOR) - mic_level
    for index, value in enumerate(
        (
            1.0 if status.found else -1.0,
            min(status.significance / 8 + 2 * status.confidence, 2.0) - 1,
            math.log2((health.mic_energy + _TINY) / (health.error_energy + _TINY)) / 4,
            min(mic_level * _UNIT, 1.5),
            min(far_level * _UNIT, 1.5),
            (math.log2(total(mic_sum) / BANDS + _FLOOR) - mic_level) * _UNIT + 1,
            0.0 if status.found else played_lately * _UNIT,
            min(status.hops_without_echo / 250, 3.0),
            1.0 if status.has_echo else -1.0,
            1.0 if health.far_active else -1.0,
            5 * pitch.strength - 2.5,
            pitch.period - 0.8,
            min(10 * pitch.glide, 2.0) - 1,
            3 * _likeness.over_bands(f.likeness[mic], 0, SPEECH_GROUPS // 2, False),
            3 * _likeness.over_bands(f.likeness[mic], SPEECH_GROUPS // 2, SPEECH_GROUPS, False),
            3 * _likeness.over_bands(f.likeness[mic], 0, SPEECH_GROUPS, True),
        )
    ):
        f.values[index] = min(max(value, -_LIMIT), _LIMIT)
