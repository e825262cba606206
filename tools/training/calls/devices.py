"""What loudspeakers, rooms and microphones do to a training scene's sound."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from echo_ddsaf.simulation import sparse_room
from tools.training.calls.sources import (
    RATE_HZ,
    Audio,
    active_rms,
    butter,
    coloured,
    from_db,
    log_uniform,
    wander,
    white,
)

_ENVELOPE_HOP = 32


def compressor_gain(rng: Generator, x: Audio, lowest: float = -1) -> Audio:
    """The gain of a compressor or limiter with random threshold, ratio and release.

    The threshold is at least exp(`lowest`) times the sound's RMS.
    """
    peaks = np.abs(x[: len(x) // _ENVELOPE_HOP * _ENVELOPE_HOP]).reshape(-1, _ENVELOPE_HOP).max(1)
    fall = _ENVELOPE_HOP / RATE_HZ / log_uniform(rng, 0.02, 1) * np.arange(len(peaks))
    held = np.maximum.accumulate(np.log(peaks / active_rms(x) + 1e-6) + fall) - fall
    over = np.maximum(held - rng.uniform(lowest, 1.2), 0)
    gain = np.exp(-rng.uniform(0.3, 1) * ndimage.uniform_filter1d(over, 3))
    return np.interp(np.arange(len(x)) / _ENVELOPE_HOP, np.arange(len(gain)), gain).astype("f4")


def _saturate(rng: Generator, x: Audio) -> Audio:
    upper = active_rms(x) * log_uniform(rng, 0.6, 8)
    limit = np.where(x > 0, np.float32(upper), np.float32(upper * log_uniform(rng, 0.5, 2)))
    return np.clip(x, -limit, limit) if rng.random() < 0.35 else limit * np.tanh(x / limit)


def enhanced(rng: Generator, x: Audio) -> Audio:
    """A laptop's effects: overtones in place of the bass, a new tone, and a hard compressor."""
    corner_hz, size = log_uniform(rng, 150, 400), active_rms(x)
    bass = butter(x, 2, corner_hz, "lowpass")
    bent = (np.abs(bass), np.tanh(4 * bass / size) * size, bass * bass / size)[rng.integers(3)]
    overtones = butter(bent, 2, [corner_hz, corner_hz * rng.uniform(2, 5)], "bandpass")
    x = butter(x, 2, corner_hz, "highpass") + overtones * log_uniform(rng, 0.5, 3)
    x = coloured(rng, x, 3, rng.uniform(0, 2))
    x = x * compressor_gain(rng, x, lowest=-2.5)
    ceiling = active_rms(x) * rng.uniform(2.5, 6)
    return np.clip(x, -ceiling, ceiling)


def loudspeaker(rng: Generator, x: Audio) -> Audio:
    """A small driver behind the processing that protects it."""
    if rng.random() < 0.2:
        x = enhanced(rng, x)
    elif rng.random() < 0.35:
        x = x * compressor_gain(rng, x)
    if rng.random() < 0.15:  # bass and treble limited apart
        bass = butter(x, 2, log_uniform(rng, 300, 2000), "lowpass")
        x = bass * compressor_gain(rng, bass) + (x - bass) * compressor_gain(rng, x - bass)
    if rng.random() < 0.55:
        x = _saturate(rng, x)
    excursion = butter(x, 2, log_uniform(rng, 200, 900), "lowpass")
    excursion = np.tanh(excursion / (4 * active_rms(excursion)))
    if rng.random() < 0.4:  # the cone's travel modulates everything else
        x = x * (1 + rng.normal(0, 0.3) * excursion - rng.uniform(0, 0.5) * excursion**2)
    if rng.random() < 0.25:  # the case rattles on the bass peaks
        buzz = np.maximum(np.abs(excursion) - rng.uniform(0, 0.4), 0)
        buzz = coloured(rng, buzz * (white(rng, len(x)) + rng.uniform(0, 2)), 8, 2)
        x = x + buzz * (active_rms(x) / active_rms(buzz) * from_db(rng.uniform(-35, -10)))
    return butter(x, int(rng.integers(1, 5)), log_uniform(rng, 70, 900), "highpass")


def room(rng: Generator, decay_s: float, direct_db: float) -> Audio:
    """A direct path, a few early reflections, and a diffuse tail whose treble dies first."""
    age_s = np.arange(int(decay_s * RATE_HZ) + 800) / RATE_HZ
    noise = white(rng, len(age_s))
    bass = butter(noise, 1, 1500, "lowpass")
    tail = bass * 10 ** (-3 * age_s / decay_s)
    tail += (noise - bass) * 10 ** (-3 * age_s / (decay_s * rng.uniform(0.5, 1)))
    tail *= np.minimum(age_s / rng.uniform(0.001, 0.02), 1)
    tail /= np.linalg.norm(tail)
    tail[rng.integers(8, 500, 6)] += rng.normal(0, 0.3, 6)
    tail *= from_db(-direct_db) / np.linalg.norm(tail)
    tail[0] = 1
    return tail.astype(np.float32)


def convolved(x: Audio, response: Audio) -> Audio:
    return signal.oaconvolve(x, response)[: len(x)]


def half_cancelled(rng: Generator, x: Audio) -> Audio:
    """What a device's own echo control leaves: patches of the spectrum, and sudden lapses."""
    stft = signal.ShortTimeFFT(np.sqrt(signal.get_window("hann", 512)), 256, RATE_HZ)
    spectrum = stft.stft(x)
    patches = ndimage.gaussian_filter(rng.standard_normal(spectrum.shape), rng.uniform(1, 8, 2))
    depth = rng.uniform(0.3, 1.5) / patches.std()
    left = stft.istft(spectrum * np.exp(np.minimum(depth * patches, 1)), k1=len(x)).astype("f4")
    for at in rng.integers(len(x), size=rng.integers(4)):
        recovery = np.exp(-np.arange(len(x) - at) / (log_uniform(rng, 0.1, 1) * RATE_HZ))
        left[at:] += from_db(rng.uniform(5, 22)) * recovery * x[at:]
    return left


def echo_path(rng: Generator, x: Audio, is_ideal: bool) -> Audio:
    """From the loudspeaker to the microphone, through a room that may move, change or mute."""
    frames = len(x)
    decay_s, direct_db = log_uniform(rng, 0.1, 0.9), rng.uniform(-6, 22)

    def heard() -> Audio:
        if is_ideal:
            return convolved(x, sparse_room(RATE_HZ, seed=int(rng.integers(2**31))).astype("f4"))
        return convolved(x, room(rng, decay_s, direct_db))

    echo = heard()
    kind = rng.random()
    if kind < 0.35 and not is_ideal:  # someone moves, or carries the device about
        other = np.roll(heard(), rng.integers(4)) - echo
        motion = wander(rng, frames, log_uniform(rng, 0.2, 3)) * log_uniform(rng, 0.05, 0.8)
        echo += np.tanh(motion) * other
        echo *= np.exp(rng.uniform(0, 0.4) * wander(rng, frames, rng.uniform(0.5, 3)))
    elif kind > 0.85:
        at = rng.integers(frames)
        echo[at:] = np.roll(heard(), rng.integers(300))[at:]
    if rng.random() < (0.35 if is_ideal else 0.12):  # the volume is changed, or muted
        gain = np.ones(frames, np.float32)
        first, last = np.sort(rng.integers(-frames // 3, frames, 2).clip(0))
        gain[first:last] = from_db(rng.choice([-80, rng.uniform(-30, 10)]))
        echo *= ndimage.uniform_filter1d(gain, 64)
    if is_ideal:
        return echo
    return coloured(rng, echo, 5, rng.normal(0, 1.5))


def microphone_gain(rng: Generator, x: Audio) -> Audio:
    """Gain control, clipping and a late start, as one gain for every sample."""
    gain = np.ones(len(x), np.float32)
    if rng.random() < 0.15:
        gain *= compressor_gain(rng, x)
    if rng.random() < 0.18:  # overdriven
        gain *= from_db(rng.uniform(-16, 3)) / active_rms(x * gain)
    gain /= np.maximum(np.abs(x * gain), 1)
    if rng.random() < 0.1:
        gain[: rng.integers(RATE_HZ)] = 0
    return gain
