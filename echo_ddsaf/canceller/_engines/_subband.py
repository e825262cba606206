"""DD-SAF at every sample of every band. docs/how-it-works.md explains the symbols."""

from typing import NamedTuple

import numpy as np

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
    rough_sqrt,
    smaller,
    splat,
    total,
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

_FAR = fields(sample=COMPLEX, whitened=COMPLEX)  # x and u
_MIC = fields(sample=COMPLEX, whitened=COMPLEX, noise_power=REAL)  # d, the same whitened, and R


class Track(NamedTuple):
    """The recent input, at one place in the stream: the present, or the past being replayed."""

    far: Table  # ring (groups, speakers, taps), in which older samples come later
    mic: Table  # (mics, groups)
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
    tuning: Record  # the paper's two terms, which the ablation sets to zero
    state: Record


def _make_track(layout: Layout) -> Track:
    return Track(
        far=Table.zeros(_FAR, layout.groups, layout.speakers, layout.tail_hops),
        mic=Table.zeros(_MIC, layout.mics, layout.groups),
        state=record(newest=0),
    )


def make_subband(layout: Layout) -> Subband:
    prior = _PRIOR * np.exp(-np.arange(layout.tail_hops) * HOP_MS / _PRIOR_DECAY_MS)
    filters = layout.mics, layout.groups, layout.speakers
    turns = (np.arange(layout.groups * WIDTH) + 0.5) * layout.hop_samples / layout.frame_samples
    leak = Table.zeros(REAL, layout.mics, layout.groups)
    leak.write(1)
    return Subband(
        layout=layout,
        bank=make_filterbank(layout),
        taps=make_taps(COMPLEX, filters, WIDTH, np.repeat(prior, WIDTH)),
        live=_make_track(layout),
        past=_make_track(layout),
        predictor=Table.constant(_WHITENING * np.exp(2j * np.pi * turns)),
        spectrum=Table.zeros(COMPLEX, layout.groups),
        signals=Table.zeros(BAND_SIGNALS, layout.mics, layout.groups),
        leak=leak,
        tuning=record(
            memory_to_uncertainty=_MEMORY_TO_UNCERTAINTY,
            memory_weight=_MEMORY_WEIGHT,
            attraction=_ATTRACTION,
        ),
        state=record(extra_process_noise=0.0),
    )


@kernel
def hear_far(s: Subband, track: Track, frames: Floats) -> None:
    """Add the next frame of the aligned far end, one row for each loudspeaker."""
    before = track.state.newest
    newest = track.state.newest = (before - 1) % s.layout.tail_hops
    for speaker in range(s.layout.speakers):
        forward(s.bank.transform, frames[speaker], 0, s.bank.analysis, s.spectrum)
        for group in range(s.layout.groups):
            ring, x = track.far[group, speaker], s.spectrum[group]
            ring[newest].whitened = x - s.predictor[group] * ring[before].sample
            ring[newest].sample = x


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
    taps = s.layout.tail_hops
    if group * WIDTH < BINS_TO_8_KHZ:
        return taps
    return min(taps, max(_MIN_TREBLE_TAPS, int(_TREBLE_TAIL_SHARE * taps)))


@inline_kernel
def _older(s: Subband, slot: int) -> int:
    return slot + 1 if slot + 1 < s.layout.tail_hops else 0


@inline_kernel
def _estimate(s: Subband, track: Track, mic: int, group: int) -> None:
    """y = sum(w x), and the same from the foreground filter."""
    echo = foreground_echo = complex_lanes(0, 0)
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot = track.state.newest
        for age in range(_taps_used(s, group)):
            tap, x = taps[age], far[slot].sample
            echo += tap.weight * x
            foreground_echo += tap.foreground * x
            slot = _older(s, slot)
    signals = s.signals[mic, group]
    signals.echo, signals.foreground_echo = echo, foreground_echo


@inline_kernel
def _error(s: Subband, track: Track, mic: int, group: int) -> tuple[Complex, Lanes, Lanes]:
    """e = d - sum(w u) on the whitened signals, sum(P |u|^2) and sum(|u|^2)."""
    error, misadjustment, far_power = track.mic[mic, group].whitened, splat(0), splat(0)
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot = track.state.newest
        for age in range(_taps_used(s, group)):
            tap, u = taps[age], far[slot].whitened
            error -= tap.weight * u
            misadjustment += tap.uncertainty * power(u)
            far_power += power(u)
            slot = _older(s, slot)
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
def _learn(
    s: Subband, track: Track, mic: int, group: int, error: Complex, norm: Lanes, rate: Lanes
) -> None:
    """One update of every tap, with the step mu = P norm.

    q = gamma q + mu e conj(u)
    s = 1 / (1 + (|w| + 4 |q|) / sqrt(P))
    w = shrink(w + mu e conj(u), rho mu |u|^2 sqrt(P) s)
    G = max(0.9998 G, |w|^2)
    P = P (1 - k mu |u|^2) + a |w|^2 + b |q|^2 + c G
    """
    a, b = (
        splat(_PROCESS_NOISE + s.state.extra_process_noise),
        splat(s.tuning.memory_to_uncertainty),
    )
    rho, memory_weight = splat(s.tuning.attraction), splat(s.tuning.memory_weight)
    scaled_error = error * norm
    for speaker in range(s.layout.speakers):
        taps, far = s.taps.values[mic, group, speaker], track.far[group, speaker]
        slot = track.state.newest
        for age in range(_taps_used(s, group)):
            tap, u = taps[age], far[slot].whitened
            p = tap.uncertainty
            step = p * (scaled_error * conj(u))
            q, w = _MEMORY_DECAY * tap.memory + step, tap.weight + step
            learned = p * (p * (norm * power(u)))  # P mu |u|^2
            size = rough_sqrt(power(w))
            activity = rough_sqrt(p) + size + memory_weight * rough_sqrt(power(q))  # sqrt(P) / s
            shrunk = w * larger(1 - rho * learned / (size * activity + _TINY), 0)
            recent = larger(_RECENT_DECAY * tap.recent_power, power(w))
            p = p - _CERTAINTY_GAIN * learned + a * power(w)
            tap.uncertainty = p + b * power(q) + _RECENT_PROCESS_NOISE * recent
            tap.weight, tap.memory, tap.recent_power = shrunk, q, recent
            tap.foreground += rate * (shrunk - tap.foreground)
            slot = _older(s, slot)


@kernel
def adapt(s: Subband, track: Track) -> None:
    """Filter one sample of every band and learn from it. Leaves the `signals`."""
    for mic in range(s.layout.mics):
        for group in range(s.layout.groups):
            band, signals = track.mic[mic, group], s.signals[mic, group]
            _estimate(s, track, mic, group)
            error, misadjustment, far_power = _error(s, track, mic, group)
            signals.mic, signals.misadjustment, signals.far_power = band.sample, misadjustment, 0
            for speaker in range(s.layout.speakers):
                signals.far_power += power(track.far[group, speaker, track.state.newest].sample)
            # R = lam R + (1 - lam) |e|^2
            band.noise_power = power(error) + _NOISE_DECAY * (band.noise_power - power(error))
            if total(far_power) < _SILENT_POWER:  # nothing to learn, and no reason to forget
                continue
            norm = 1 / (misadjustment + band.noise_power + _TINY)
            _learn(s, track, mic, group, error, norm, _foreground_rate(s, band, mic, group))


@kernel
def reset_leak(s: Subband) -> None:
    """Let the foreground filter follow at once, because the echo path is a new one."""
    for mic in range(s.layout.mics):
        for group in range(s.layout.groups):
            s.leak[mic, group] = 1
