"""DD-SAF at every audio sample: with the subband engine's step control, or as in the paper."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Floats,
    Record,
    Table,
    clip,
    if_above,
    kernel,
    larger,
    load,
    magnitude,
    padded,
    power,
    rough_sqrt,
    splat,
    store,
    total,
    zeros,
)
from echo_ddsaf.canceller._engines._taps import Taps, make_taps
from echo_ddsaf.canceller._layout import MAX_SAMPLE, Layout

# The subband engine's constants, as times and rates so that they hold at any sample rate.
_NOISE_MS = 8.0  # lam
_MEMORY_MS = 125.0  # gamma
_RECENT_MS = 20_000.0  # G
_MEMORY_WEIGHT = 4.0
_CERTAINTY_GAIN = 0.5  # k
_PROCESS_NOISE_PER_S = 0.016  # a
_MEMORY_TO_UNCERTAINTY_PER_S = 2.4  # b
_RECENT_PROCESS_NOISE_PER_S = 0.008  # c
_ATTRACTION = 0.1  # rho
_PRIOR_PER_S = 50.0
_PRIOR_DECAY_MS = 30.0
# Speech is whitened by its own order-2 predictor, from about the last half second. The added
# noise, 30 dB down, keeps a pure tone from being predicted away altogether.
PREDICTOR_ORDER = 2
_PREDICTOR_DECAY = 0.992
_PREDICTOR_NOISE = 1e-3

# Algorithm 1's fixed step is half the bound 2 / (taps * power) for a far end at -10 dBFS. The
# paper's attraction is for signals of unit power, so it is scaled to speech at -30 dBFS and less.
_PAPER_STEP_TIMES_TAPS = 10.0
_PAPER_ATTRACTION_PER_STEP = 1e-6
_PAPER_BETA_W = 50.0
_PAPER_BETA_Q = 2.0
_PAPER_GAMMA = 0.97
_PAPER_WARMUP_SAMPLES = 200

# The estimate is scaled down where it does not match the microphone.
_GUARD_MS = 12.0
_GUARD_TOLERANCE = 1.3
_SILENT_POWER = 1e-10  # sum(u^2) over every tap
_TINY = 1e-18


class Track(NamedTuple):
    """The recent input, at one place in the stream: the present, or the past being replayed."""

    far: Floats  # x, (speakers, span and spare lanes): the aligned far end, kept up by the caller
    whitened: Floats  # u, likewise
    noise_power: NDArray[np.float64]  # R, (mics,)
    can_learn: NDArray[np.bool_]  # (mics,), set by the caller


class Fullband(NamedTuple):
    layout: Layout
    is_paper: bool
    span_samples: int
    taps: Taps
    live: Track
    past: Track
    correlation: NDArray[np.float64]  # of the far end, at lags 0, 1 and 2
    predictor: NDArray[np.float64]
    echo: Floats  # (mics, hop): the estimate for the samples just filtered
    foreground_echo: Floats
    cross_power: NDArray[np.float64]  # (mics,): decaying sums of d y and y^2, for the guard
    echo_power: NDArray[np.float64]


def far_span_samples(layout: Layout) -> int:
    """The far end that one hop needs: what the taps reach, and the predictor before that."""
    return padded(layout.tail_hops * layout.hop_samples) + layout.hop_samples - 1 + PREDICTOR_ORDER


def make_fullband(layout: Layout, is_paper: bool, live_far: Floats, past_far: Floats) -> Fullband:
    count = padded(layout.tail_hops * layout.hop_samples)
    age_ms = 1000 * np.arange(count)[::-1] / layout.rate_hz
    prior = _PRIOR_PER_S / layout.rate_hz * np.exp(-age_ms / _PRIOR_DECAY_MS)
    live, past = (
        Track(far, zeros(*far.shape), np.zeros(layout.mics), np.ones(layout.mics, np.bool_))
        for far in (live_far, past_far)
    )
    return Fullband(
        layout=layout,
        is_paper=is_paper,
        span_samples=far_span_samples(layout),
        taps=make_taps(REAL, (layout.mics, 1, layout.speakers), -layout.hop_samples, prior),
        live=live,
        past=past,
        correlation=np.zeros(PREDICTOR_ORDER + 1),
        predictor=np.zeros(PREDICTOR_ORDER),
        echo=zeros(layout.mics, layout.hop_samples),
        foreground_echo=zeros(layout.mics, layout.hop_samples),
        cross_power=np.zeros(layout.mics),
        echo_power=np.zeros(layout.mics),
    )


@kernel
def fit_predictor(f: Fullband, starts_again: bool) -> None:
    """Take in the live track's finished hop, and solve the Yule-Walker equations."""
    r = f.correlation
    for lag in range(len(r)):
        r[lag] *= 0.0 if starts_again else _PREDICTOR_DECAY
        for x in f.live.far:
            for n in range(f.span_samples - f.layout.hop_samples, f.span_samples):
                r[lag] += x[n] * x[n - lag]
    r0 = r[0] * (1 + _PREDICTOR_NOISE) + _TINY
    first = min(max(r[1] / r0, _PREDICTOR_NOISE - 1), 1 - _PREDICTOR_NOISE)
    second = min(max((r[2] / r0 - first * first) / (1 - first * first), -1.0), 1.0)
    f.predictor[0], f.predictor[1] = first * (1 - second), second


@kernel
def _estimate(taps: Table, far: Floats, whitened: Floats, start: int) -> tuple[float, ...]:
    """sum(w x), sum(v x), sum(w u), sum(P u^2) and sum(u^2)."""
    echo = foreground_echo = whitened_echo = misadjustment = far_power = splat(0)
    for row in range(len(taps)):
        tap, n = taps[row], start + row * WIDTH
        x, u = load(far, n), load(whitened, n)
        echo += tap.weight * x
        foreground_echo += tap.foreground * x
        whitened_echo += tap.weight * u
        misadjustment += tap.uncertainty * power(u)
        far_power += power(u)
    return (
        total(echo),
        total(foreground_echo),
        total(whitened_echo),
        total(misadjustment),
        total(far_power),
    )


@kernel
def _learn(
    taps: Table, whitened: Floats, start: int, error: float, norm: float, rate_hz: int
) -> None:
    """The subband engine's update, for real taps; `norm` is 1 / (sum(P u^2) + R)."""
    gamma, fade = splat(1 - 1000 / (_MEMORY_MS * rate_hz)), splat(1 - 1000 / (_RECENT_MS * rate_hz))
    a, c = splat(_PROCESS_NOISE_PER_S / rate_hz), splat(_RECENT_PROCESS_NOISE_PER_S / rate_hz)
    b = splat(_MEMORY_TO_UNCERTAINTY_PER_S / rate_hz)
    scaled_error, scale = splat(error * norm), splat(norm)
    for row in range(len(taps)):
        tap, u = taps[row], load(whitened, start + row * WIDTH)
        p = tap.uncertainty
        gain = p * u
        q, w = gamma * tap.memory + scaled_error * gain, tap.weight + scaled_error * gain
        learned = gain * (gain * scale)  # P mu u^2
        activity = rough_sqrt(p) + magnitude(w) + _MEMORY_WEIGHT * magnitude(q)
        pull = _ATTRACTION * learned / activity
        recent = larger(fade * tap.recent_power, power(w))
        tap.uncertainty = p - _CERTAINTY_GAIN * learned + a * power(w) + b * power(q) + c * recent
        tap.weight, tap.memory, tap.recent_power = w - clip(w, 0 - pull, pull), q, recent


@kernel
def _learn_as_in_paper(
    taps: Table, far: Floats, start: int, e: float, mu: float, rho: float
) -> None:
    """Algorithm 1, as `filters.DDSAF` has it."""
    is_stable = abs(e) < 4 * MAX_SAMPLE  # or else the fixed step was too long for this far end
    for row in range(len(taps)):
        tap, gradient = taps[row], e * load(far, start + row * WIDTH)
        w, q = tap.weight, tap.memory
        sign = if_above(w, 0, 1, if_above(0, w, -1, 0))
        attraction = rho * sign / (1 + _PAPER_BETA_W * magnitude(w) + _PAPER_BETA_Q * magnitude(q))
        tap.memory = _PAPER_GAMMA * q + gradient if is_stable else splat(0)
        tap.weight = w + mu * gradient - attraction if is_stable else splat(0)


@kernel
def _whiten(f: Fullband, track: Track) -> None:
    a1, a2, x = f.predictor[0], f.predictor[1], track.far
    for speaker in range(f.layout.speakers):
        for n in range(PREDICTOR_ORDER, f.span_samples, WIDTH):
            u = load(x, speaker, n) - a1 * load(x, speaker, n - 1) - a2 * load(x, speaker, n - 2)
            store(track.whitened, speaker, n, u)


@kernel
def adapt(f: Fullband, track: Track, heard: Floats, first: int, sample: int, frames: int) -> None:
    """Filter and learn from `frames` samples within one hop, leaving their `echo`.

    They begin at `sample` of the stream, and at `first` in each microphone's row of `heard`.
    """
    _whiten(f, track)
    a1, a2, speakers = f.predictor[0], f.predictor[1], f.layout.speakers
    lam = 1 - 1000 / (_NOISE_MS * f.layout.rate_hz)
    mu = _PAPER_STEP_TIMES_TAPS / (len(f.taps.prior) * WIDTH * speakers)
    for mic in range(f.layout.mics):
        filters = f.taps.values[mic, 0]
        for n in range(frames):
            start = PREDICTOR_ORDER + sample % f.layout.hop_samples + n
            d = np.float64(heard[mic, first + n])
            error = d - a1 * heard[mic, first + n - 1] - a2 * heard[mic, first + n - 2]
            echo = foreground_echo = misadjustment = far_power = 0.0
            for speaker in range(speakers):
                y, z, whitened_y, missed, input_power = _estimate(
                    filters[speaker], track.far[speaker], track.whitened[speaker], start
                )
                echo, foreground_echo, error = echo + y, foreground_echo + z, error - whitened_y
                misadjustment, far_power = misadjustment + missed, far_power + input_power
            f.echo[mic, n] = echo if math.isfinite(echo) else 0.0
            f.foreground_echo[mic, n] = foreground_echo
            track.noise_power[mic] = lam * track.noise_power[mic] + (1 - lam) * error * error
            norm = 1 / (misadjustment + track.noise_power[mic] + _TINY)
            rho = mu * _PAPER_ATTRACTION_PER_STEP if sample + n > _PAPER_WARMUP_SAMPLES else 0.0
            for speaker in range(speakers):
                if f.is_paper:
                    _learn_as_in_paper(
                        filters[speaker], track.far[speaker], start, d - echo, mu, rho
                    )
                elif track.can_learn[mic] and far_power > _SILENT_POWER:
                    _learn(
                        filters[speaker],
                        track.whitened[speaker],
                        start,
                        error,
                        norm,
                        f.layout.rate_hz,
                    )


@kernel
def subtract(
    f: Fullband, heard: Floats, first: int, has_echo: bool, clean: Floats, energies: Record
) -> None:
    """Fill the interleaved `clean` from what `adapt` has just filtered, and add up the energies."""
    decay, mics = 1 - 1000 / (_GUARD_MS * f.layout.rate_hz), f.layout.mics
    for n in range(len(clean) // mics):
        for mic in range(mics):
            d, y = np.float64(heard[mic, first + n]), np.float64(f.echo[mic, n])
            f.cross_power[mic] = decay * f.cross_power[mic] + d * y
            f.echo_power[mic] = decay * f.echo_power[mic] + y * y
            share = _GUARD_TOLERANCE * f.cross_power[mic] / (f.echo_power[mic] + _TINY)
            e = d - min(max(share, 0.0), 1.0) * y
            clean[n * mics + mic] = e if has_echo else d
            hop = energies[mic]
            hop.mic += d * d
            hop.echo += y * y
            hop.error += e * e
            hop.foreground_error += (d - f.foreground_echo[mic, n]) ** 2
            hop.clean = hop.error if has_echo else hop.mic
