"""DD-SAF at every sample of every band. docs/how-it-works.md explains the symbols."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Complex,
    Floats,
    Lanes,
    Record,
    Table,
    View,
    clip,
    complex_lanes,
    conj,
    fields,
    forward,
    if_above,
    inline_kernel,
    kernel,
    larger,
    power,
    record,
    records,
    rough_sqrt,
    smaller,
    splat,
    total,
    zeros,
)
from echo_ddsaf.canceller._engines._filterbank import Filterbank, make_filterbank
from echo_ddsaf.canceller._engines._taps import Taps, make_taps
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ, HOP_MS, Layout
from echo_ddsaf.canceller._messages import BAND_SIGNALS

# Treble dies sooner in a room, so the bands above 8 kHz get by with fewer taps.
_TREBLE_TAIL_SHARE = 0.7
_MIN_TREBLE_TAPS = 28

# Neighbouring frames overlap by 80%, which slows learning. The filter adapts on each band's
# signals less this share of their previous sample: 0.7 dB more echo removed, and more voice kept.
_WHITENING = 0.55
_NOISE_DECAY = 0.88  # lam: short enough for R to catch a syllable's start
_MEMORY_DECAY = 0.97  # gamma, as in the paper
_MEMORY_WEIGHT = 4.0  # of |q| against |w| in the dual-domain weight
_CERTAINTY_GAIN = 0.75  # k: below 1, because overlapping frames repeat what they say
_PROCESS_NOISE = 3e-4  # a: how fast a tap is expected to change, as a share of its power
_RECENT_PROCESS_NOISE = 1e-4  # c: the same for its recent power, so that a mute is survived
_RECENT_DECAY = 0.9998  # G fades in 20 s
_MEMORY_TO_UNCERTAINTY = 0.05  # b: more follows a moving device better and damages the voice
_ATTRACTION = 0.2  # rho: more speeds up a sparse room and harms a dense one
# The first uncertainty, for an echo as loud as the far end, decays along the taps like a room.
_PRIOR = 0.3
_PRIOR_DECAY_MS = 40.0

# What changes slowly (attraction, process noise and the foreground filter) is done at every fourth
# hop, four times as strongly. That halves the filter's cost. The groups of bands take turns.
_UPKEEP_HOPS = 4
# A group whose echo must lie 13 dB under its noise is filtered at those hops alone. The noise is
# the least R of late, which rises by 3 dB a second.
_NEGLIGIBLE_ECHO = 0.05
_FLOOR_RISE = 1.003
_FLOOR_START = 1e-4  # of R, so that it soon climbs from zero

# A filter quick enough for music and movement is also shaken by a voice. So the foreground filter
# is its mean over about 0.3 s of clean echo. The leak, R over |y|^2, says what clean is: it falls
# fast and rises by only 0.4 dB a second.
_FOREGROUND_RATE = 0.012
_LEAK_TOLERANCE = 1.5
_LEAK_FALL = 0.97
_LEAK_RISE = 1.0004
_MIN_LEAK = 1e-5
# Sum of |u|^2 over 16 bands and every tap, for a far end near -110 dB of full scale.
_SILENT_POWER = 3e-7
_TINY = 1e-14

# What a hole held is thought to have the spectrum of the far end's peaks in the last 0.3 s.
_SPECTRUM_DECAY = 0.985
# New taps are as uncertain as the last ones are large, on average over this many.
_LAST_TAPS = 8

_FAR = fields(sample=COMPLEX, whitened=COMPLEX)  # x and u
_MIC = fields(
    sample=COMPLEX,  # d
    whitened=COMPLEX,
    noise_power=REAL,  # R
    noise_floor=REAL,
    gain=REAL,  # sum(|w|^2 + P): the echo's power over the far end's, as far as it is known
)


class Track(NamedTuple):
    """The recent input, at one place in the stream: the present, or the past being replayed."""

    far: Table  # ring (groups, speakers, taps), in which older samples come later
    mic: Table  # (mics, groups)
    can_learn: NDArray[np.bool_]  # (mics,), set by the caller
    quiet_hops: NDArray[np.int64]  # (mics, groups): in a row, whose far end has a negligible echo
    far_spectrum: Table  # (groups,): the recent peak power
    missing_power: Floats  # ring (taps,): what holes took from each frame, over all bands
    state: Record


class Subband(NamedTuple):
    layout: Layout
    bank: Filterbank
    taps: Taps
    live: Track
    past: Track
    predictor: Table  # (groups,): a band's phase advance in one hop, times _WHITENING
    spectrum: Table  # scratch
    signals: Table  # (mics, groups)
    leak: Table  # (mics, groups)
    power_scale: float  # from a signal's mean power to the sum over its bands
    mic_state: Record  # (mics,)
    tuning: Record  # the paper's two terms, which the ablation sets to zero
    state: Record


def _make_track(layout: Layout) -> Track:
    mic = Table.zeros(_MIC, layout.mics, layout.groups)
    mic.write(1, "gain")
    return Track(
        far=Table.zeros(_FAR, layout.groups, layout.speakers, layout.max_tail_hops),
        mic=mic,
        can_learn=np.ones(layout.mics, np.bool_),
        quiet_hops=np.zeros((layout.mics, layout.groups), np.int64),
        far_spectrum=Table.zeros(REAL, layout.groups),
        missing_power=zeros(layout.max_tail_hops),
        state=record(
            learning=1.0,  # scales the step; set by the caller
            newest=0,
            hops=0,  # that have been filtered
            hole_hops=0,  # for which a hole is still within the filter
            silent_hops=0,  # of frames in a row that were empty
        ),
    )


def make_subband(layout: Layout) -> Subband:
    prior = _PRIOR * np.exp(-np.arange(layout.max_tail_hops) * HOP_MS / _PRIOR_DECAY_MS)
    filters = layout.mics, layout.groups, layout.speakers
    turns = (np.arange(layout.groups * WIDTH) + 0.5) * layout.hop_samples / layout.frame_samples
    leak = Table.zeros(REAL, layout.mics, layout.groups)
    leak.write(1)
    bank = make_filterbank(layout)
    return Subband(
        layout=layout,
        bank=bank,
        taps=make_taps(COMPLEX, filters, WIDTH, np.repeat(prior, WIDTH)),
        live=_make_track(layout),
        past=_make_track(layout),
        predictor=Table.constant(_WHITENING * np.exp(2j * np.pi * turns)),
        spectrum=Table.zeros(COMPLEX, layout.groups),
        signals=Table.zeros(BAND_SIGNALS, layout.mics, layout.groups),
        leak=leak,
        power_scale=float(np.sum(bank.analysis.read() ** 2)) * layout.frame_samples / 2,
        mic_state=records(layout.mics, extra_process_noise=0.0),
        tuning=record(
            memory_to_uncertainty=_MEMORY_TO_UNCERTAINTY,
            memory_weight=_MEMORY_WEIGHT,
            attraction=_ATTRACTION,
        ),
        state=record(tail_hops=layout.tail_hops, path_hops=0),  # where the last path begins
    )


@kernel
def hear_far(
    s: Subband, track: Track, frames: Floats, missing_power: float, is_silent: bool
) -> None:
    """Add the aligned far end's next frame: a row for each loudspeaker, less what holes took."""
    state = track.state
    before = state.newest
    newest = state.newest = (before - 1) % s.state.tail_hops
    track.missing_power[newest] = missing_power * s.power_scale
    state.hole_hops = s.state.tail_hops if missing_power else max(state.hole_hops - 1, 0)
    state.silent_hops = state.silent_hops + 1 if is_silent and not missing_power else 0
    for speaker in range(s.layout.speakers):
        if not is_silent:
            forward(s.bank.transform, frames[speaker], 0, s.bank.analysis, s.spectrum)
        for group in range(s.layout.groups):
            if is_silent:
                s.spectrum[group] = 0
            ring, x = track.far[group, speaker], s.spectrum[group]
            ring[newest].whitened = x - s.predictor[group] * ring[before].sample
            ring[newest].sample = x
            track.far_spectrum[group] = larger(
                power(x), _SPECTRUM_DECAY * track.far_spectrum[group]
            )


@kernel
def hear_mic(s: Subband, track: Track, samples: Floats, start: int) -> None:
    """Add each microphone's next frame, which begins at `start` in its row of `samples`."""
    for mic in range(s.layout.mics):
        forward(s.bank.transform, samples[mic], start, s.bank.analysis, s.spectrum)
        for group in range(s.layout.groups):
            band, d = track.mic[mic, group], s.spectrum[group]
            band.whitened, band.sample = d - s.predictor[group] * band.sample, d


@inline_kernel
def _taps_used(s: Subband, group: int) -> int:
    if group * WIDTH < BINS_TO_8_KHZ:
        return int(s.state.tail_hops)
    room_hops = s.state.tail_hops - s.state.path_hops
    treble_hops = max(_MIN_TREBLE_TAPS, int(_TREBLE_TAIL_SHARE * room_hops))
    return int(min(s.state.tail_hops, s.state.path_hops + treble_hops))


@inline_kernel
def _older(slot: int, tail_hops: int) -> int:
    return slot + 1 if slot + 1 < tail_hops else 0


@inline_kernel
def _estimate(s: Subband, track: Track, mic: int, group: int) -> tuple[Complex, Complex]:
    """y = sum(w x), and the same from the foreground filter."""
    echo = foreground_echo = complex_lanes(0, 0)
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot, tail_hops = track.state.newest, s.state.tail_hops
        for age in range(_taps_used(s, group)):
            tap, x = taps[age], far[slot].sample
            echo += tap.weight * x
            foreground_echo += tap.foreground * x
            slot = _older(slot, tail_hops)
    return echo, foreground_echo


@kernel
def predict(s: Subband, track: Track, mic: int, groups: int, echo: Table) -> None:
    """The foreground filter's estimate in the first groups, without learning."""
    for group in range(groups):
        echo[group] = _estimate(s, track, mic, group)[1]


@kernel
def _missing_echo(s: Subband, track: Track, mic: int, group: int) -> Lanes:
    """sum((|w|^2 + P) m), where m is the power that a hole took from each band."""
    heard = spectrum_sum = splat(0)
    for other in range(s.layout.groups):
        spectrum_sum += track.far_spectrum[other]
    for speaker in range(s.layout.speakers):
        slot, tail_hops = track.state.newest, s.state.tail_hops
        for age in range(_taps_used(s, group)):
            if track.missing_power[slot]:
                tap = s.taps.values[mic, group, speaker, age]
                heard += (power(tap.weight) + tap.uncertainty) * track.missing_power[slot]
            slot = _older(slot, tail_hops)
    return heard * track.far_spectrum[group] / (s.layout.speakers * total(spectrum_sum) + _TINY)


@inline_kernel
def _error(s: Subband, track: Track, mic: int, group: int) -> tuple[Complex, Lanes, Lanes]:
    """e = d - sum(w u) on the whitened signals, sum(P |u|^2) and sum(|u|^2)."""
    error, misadjustment, far_power = track.mic[mic, group].whitened, splat(0), splat(0)
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot, tail_hops = track.state.newest, s.state.tail_hops
        for age in range(_taps_used(s, group)):
            tap, u = taps[age], far[slot].whitened
            error -= tap.weight * u
            misadjustment += tap.uncertainty * power(u)
            far_power += power(u)
            slot = _older(slot, tail_hops)
    return error, misadjustment, far_power


@inline_kernel
def _foreground_rate(s: Subband, band: View, mic: int, group: int) -> Lanes:
    """The foreground filter follows only while the band leaks no more than it does at its best."""
    leak, echo_power = s.leak[mic, group], power(s.signals[mic, group].echo)
    change = if_above(leak * echo_power, band.noise_power, _LEAK_FALL, _LEAK_RISE)
    s.leak[mic, group] = clip(leak * change, _MIN_LEAK, 1)
    cleanness = _LEAK_TOLERANCE * leak * echo_power / (band.noise_power + _TINY)
    return _FOREGROUND_RATE * smaller(cleanness, 1)


@inline_kernel
def _learn(s: Subband, track: Track, mic: int, group: int, error: Complex, norm: Lanes) -> None:
    """One update of every tap, with the step mu = P norm.

    w = w + mu e conj(u)
    q = gamma q + mu e conj(u)
    P = P (1 - k mu |u|^2)
    """
    scaled_error, scaled_gain = error * norm, _CERTAINTY_GAIN * norm
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot, tail_hops = track.state.newest, s.state.tail_hops
        for age in range(_taps_used(s, group)):
            tap, u = taps[age], far[slot].whitened
            p = tap.uncertainty
            step = p * (scaled_error * conj(u))
            tap.weight += step
            tap.memory = _MEMORY_DECAY * tap.memory + step
            tap.uncertainty = p - p * p * (scaled_gain * power(u))
            slot = _older(slot, tail_hops)


@kernel
def _keep_up(s: Subband, track: Track, mic: int, group: int, norm: Lanes, rate: Lanes) -> None:
    """The slow terms of n = 4 hops at once.

    s = 1 / (1 + (|w| + 4 |q|) / sqrt(P))
    w = shrink(w, n rho mu |u|^2 sqrt(P) s)
    G = max(0.9998^n G, |w|^2)
    P = P + n (a |w|^2 + b |q|^2 + c G)
    v = v + n rate (w - v)
    """
    n, tuning, gain = _UPKEEP_HOPS, s.tuning, splat(0)
    a = np.float32(n * (_PROCESS_NOISE + s.mic_state[mic].extra_process_noise))
    b, memory_weight = (
        np.float32(n * tuning.memory_to_uncertainty),
        np.float32(tuning.memory_weight),
    )
    pull, rate = n * tuning.attraction * norm, n * rate
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot, tail_hops = track.state.newest, s.state.tail_hops
        for age in range(_taps_used(s, group)):
            tap, u = taps[age], far[slot].whitened
            w, q, p = tap.weight, tap.memory, tap.uncertainty
            size = rough_sqrt(power(w))
            activity = rough_sqrt(p) + size + memory_weight * rough_sqrt(power(q))  # sqrt(P) / s
            shrunk = w * larger(1 - pull * power(u) * p * p / (size * activity + _TINY), 0)
            recent = larger(_RECENT_DECAY**_UPKEEP_HOPS * tap.recent_power, power(w))
            p += a * power(w) + b * power(q) + (n * _RECENT_PROCESS_NOISE) * recent
            tap.weight, tap.uncertainty, tap.recent_power = shrunk, p, recent
            tap.foreground += rate * (shrunk - tap.foreground)
            gain += power(w) + p
            slot = _older(slot, tail_hops)
    track.mic[mic, group].gain = gain


@inline_kernel
def _follow_noise(band: View, error: Complex) -> None:
    """R = lam R + (1 - lam) |e|^2."""
    band.noise_power = power(error) + _NOISE_DECAY * (band.noise_power - power(error))
    band.noise_floor = smaller(
        _FLOOR_RISE * band.noise_floor + _FLOOR_START * band.noise_power, band.noise_power
    )


@inline_kernel
def _is_quiet(s: Subband, track: Track, mic: int, group: int, far_power: Lanes) -> bool:
    """Take in the newest far end. Returns whether all that the taps see has a negligible echo."""
    band = track.mic[mic, group]
    is_heard = total(larger(band.gain * far_power - _NEGLIGIBLE_ECHO * band.noise_floor, 0)) > 0
    track.quiet_hops[mic, group] = 0 if is_heard else track.quiet_hops[mic, group] + 1
    return bool(track.quiet_hops[mic, group] > s.state.tail_hops and not track.state.hole_hops)


@kernel
def adapt(s: Subband, track: Track, rests: bool) -> None:
    """Filter one sample of every band and learn from it. Leaves the `signals`."""
    state = track.state
    state.hops += 1
    is_silent = rests or state.silent_hops > s.state.tail_hops  # or every tap sees zeros
    for mic in range(s.layout.mics):
        for group in range(s.layout.groups):
            s.signals[mic, group] = 0
            band, signals = track.mic[mic, group], s.signals[mic, group]
            signals.mic = band.sample
            for speaker in range(s.layout.speakers):
                signals.far_power += power(track.far[group, speaker, state.newest].sample)
            is_due = (state.hops + group) % _UPKEEP_HOPS == 0
            if is_silent or (_is_quiet(s, track, mic, group, signals.far_power) and not is_due):
                _follow_noise(band, band.whitened)
                continue
            signals.echo, signals.foreground_echo = _estimate(s, track, mic, group)
            if state.hole_hops:
                signals.missing_echo = _missing_echo(s, track, mic, group)
            error, signals.misadjustment, far_power = _error(s, track, mic, group)
            _follow_noise(band, error)
            if not (track.can_learn[mic] and state.learning) or total(far_power) < _SILENT_POWER:
                continue  # nothing to learn, and no reason to forget
            unexplained = signals.misadjustment + band.noise_power + signals.missing_echo
            norm = state.learning / (unexplained + _TINY)
            rate = state.learning * _foreground_rate(s, band, mic, group)
            _learn(s, track, mic, group, error, norm)
            if is_due:
                _keep_up(s, track, mic, group, norm, rate)


@kernel
def warm(s: Subband) -> None:
    """Read the first filter once from end to end, which is the quickest way back into the cache."""
    seen = splat(0)
    for group in range(s.layout.groups * (s.live.state.silent_hops <= s.state.tail_hops)):
        taps, far = s.taps.values[0, group, 0], s.live.far[group, 0]
        for age in range(_taps_used(s, group)):
            tap, x = taps[age], far[age]
            z = tap.weight + tap.foreground + tap.memory + x.sample + x.whitened
            seen += z.real + z.imag + tap.uncertainty + tap.recent_power
    s.spectrum[0] = complex_lanes(seen, 0)


@kernel
def reset_leak(s: Subband) -> None:
    """Let the foreground filter follow at once, because the echo path is a new one."""
    for mic in range(s.layout.mics):
        for group in range(s.layout.groups):
            s.leak[mic, group] = 1


@kernel
def forget_levels(s: Subband) -> None:
    for group in range(s.layout.groups):
        s.live.far_spectrum[group] = s.past.far_spectrum[group] = splat(0)


@kernel
def resize(s: Subband, tail_hops: int) -> None:
    """Use this many taps from now on. Both tracks must then hear the far end again."""
    before, s.state.tail_hops = s.state.tail_hops, tail_hops
    s.state.path_hops = max(min(s.state.path_hops, tail_hops - s.layout.tail_hops), 0)
    for track in (s.live, s.past):
        track.state.newest = track.state.silent_hops = 0
    for mic in range(s.layout.mics):
        for group in range(s.layout.groups):
            for speaker in range(s.layout.speakers):
                taps, last_power = s.taps.values[mic, group, speaker], splat(0)
                first_new = min(_taps_used(s, group) * before // tail_hops, before)
                for age in range(first_new - _LAST_TAPS, first_new):
                    last_power += power(taps[age].foreground) + taps[age].uncertainty
                for age in range(first_new if tail_hops > before else tail_hops, tail_hops):
                    taps[age] = 0
                    taps[age].uncertainty = last_power / _LAST_TAPS
