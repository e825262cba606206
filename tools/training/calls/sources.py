"""What is said, played and heard in the background of a training scene, at 16 kHz.

The ranges here and in devices.py are wide on purpose: the network should meet nothing on a real
device that is far outside them.
"""

from collections.abc import Sequence

import numpy as np
import soxr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

RATE_HZ = 16_000
Audio = NDArray[np.float32]
KEYPAD_ROWS_HZ, KEYPAD_COLUMNS_HZ = (697, 770, 852, 941), (1209, 1336, 1477)


def from_db(level_db: float) -> float:
    return float(10 ** (level_db / 20))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def powers(x: Audio, block_samples: int) -> Audio:
    """The mean square of every whole block."""
    blocks = x[: len(x) // block_samples * block_samples].reshape(-1, block_samples)
    return np.einsum("ij,ij->i", blocks, blocks) / block_samples


def active_rms(x: Audio) -> float:
    """The RMS of the 32 ms frames within 25 dB of the loudest."""
    power = powers(x, 512)
    return float(np.sqrt(np.mean(power[power >= 3e-3 * power.max()]))) + 1e-12


def at_level(x: Audio, level_db: float) -> Audio:
    return (x * (from_db(level_db) / active_rms(x))).astype(np.float32)


def butter(x: Audio, order: int, corner_hz: float | list[float], kind: str) -> Audio:
    sections = signal.butter(order, corner_hz, kind, fs=RATE_HZ, output="sos")
    return signal.sosfilt(sections, x + 1e-15).astype(np.float32)  # the offset avoids denormals


def wander(rng: Generator, frames: int, period_s: float) -> Audio:
    """A random curve of about unit size that turns every `period_s`."""
    knots = rng.standard_normal(int(frames / RATE_HZ / period_s) + 2)
    place = np.arange(frames) / (period_s * RATE_HZ)
    return np.interp(place, np.arange(len(knots)), knots).astype(np.float32)


def tone_curve(rng: Generator, points: int, ripple_db: float, tilt_db: float) -> Audio:
    """A random frequency response from 0 to 8 kHz, with a tilt in dB an octave."""
    stride = 1 + points // 8000  # steps of 1 Hz are fine enough
    octave = np.log2(np.linspace(0, RATE_HZ / 2, points // stride + 1) + 40)
    knots = np.linspace(octave[0], octave[-1], rng.integers(5, 16))
    level_db = np.interp(octave, knots, rng.normal(0, ripple_db, len(knots)))
    gain = 10 ** ((level_db + tilt_db * (octave - 10)) / 20)
    return np.repeat(gain.astype(np.float32), stride)[:points]


def coloured(rng: Generator, x: Audio, ripple_db: float, tilt_db: float) -> Audio:
    size = fft.next_fast_len(len(x), real=True)
    spectrum = fft.rfft(x, size) * tone_curve(rng, size // 2 + 1, ripple_db, tilt_db)
    return fft.irfft(spectrum, size)[: len(x)]


def white(rng: Generator, frames: int) -> Audio:
    return rng.standard_normal(frames, np.float32)


def onsets(speech: Audio) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The samples at which 50 ms or more of sound begin, and those at which an "s" does."""
    block = RATE_HZ // 100
    power = powers(speech, block)
    # A first difference multiplies the power at 3.4 kHz by 1.5, and higher ones by more.
    hisses = powers(np.diff(speech, prepend=speech[:1]), block) > 1.5 * power + 1e-3 * power.mean()
    lasting = (ndimage.binary_opening(x, np.ones(5)) for x in (power > 0.02 * power.mean(), hisses))
    sounds, hisses = (block * np.flatnonzero(x[1:] & ~x[:-1]) for x in lasting)
    return sounds, hisses


def talk(
    rng: Generator,
    clips: Sequence[Audio],
    frames: int,
    start_s: float,
    pause_s: float,
    stretch: int = 1,
    longest_s: float = 7,
    hissing_share: float = 0.3,
) -> Audio:
    """Turns of random length, from one long clip or several short ones. Some open with an "s".

    A change of speed makes a new voice of an old one. `stretch` is the clips' rate over 16 kHz.
    """
    clip = np.zeros(0, np.float32)
    while len(clip) < 9 * RATE_HZ * stretch:
        clip = np.concatenate([clip, clips[rng.integers(len(clips))]])
    clip = clip[rng.integers(max(len(clip) - frames, 1)) :][: frames + frames // 4]
    clip = soxr.resample(clip, 100 + int(rng.integers(-18, 25)), 100)
    sounds, hisses = onsets(clip)
    if rng.random() < 0.3:  # audiobooks are dull, and slowing them empties the top of the band
        hiss = ndimage.uniform_filter1d(np.abs(butter(clip, 4, 4500, "highpass")), 80)
        treble = butter(white(rng, len(clip)), 4, rng.uniform(5000, 7000), "highpass")
        clip = clip + from_db(rng.uniform(-6, 14)) * hiss * treble
    speech = np.zeros(frames, np.float32)
    at = int(start_s * RATE_HZ)
    while at < frames - RATE_HZ // 4:
        length = min(int(rng.uniform(0.25, longest_s) * RATE_HZ * stretch), len(clip), frames - at)
        starts = hisses if rng.random() < hissing_share else sounds
        starts = starts[starts <= len(clip) - length]
        first = rng.choice(starts) if len(starts) else rng.integers(len(clip) - length + 1)
        fade = np.minimum(np.minimum(np.arange(length) / 160, np.arange(length)[::-1] / 640), 1)
        speech[at : at + length] = clip[first : first + length] * fade * from_db(rng.normal(0, 2.5))
        at += length + int(rng.exponential(pause_s) * RATE_HZ)
    return coloured(rng, speech, 3.5, rng.normal(0, 1.5))


def music(rng: Generator, frames: int) -> Audio:
    """Synthetic notes, plucked or held, over drums."""
    mix = np.zeros(frames, np.float32)
    beat = int(rng.uniform(0.15, 0.5) * RATE_HZ)
    for _ in range(rng.integers(2, 5)):
        centre, decay_s = rng.uniform(32, 84), log_uniform(rng, 0.08, 3)
        beats, vibrato = rng.integers(1, 5), rng.choice([0, 0.004])
        time_s = np.arange(2 * beats * beat) / RATE_HZ
        envelope = np.exp(-time_s / decay_s) * signal.get_window(("tukey", 0.05), len(time_s))
        bent_s = time_s + vibrato / 35 * np.sin(35 * time_s)
        timbre = rng.uniform(0.2, 1, 24) / np.arange(1, 25) ** log_uniform(rng, 0.5, 5)
        for at in range(0, frames, beats * beat):
            pitch_hz = 440 * 2 ** ((round(centre + rng.normal(0, 4)) - 69) / 12)
            cycle = fft.irfft(np.r_[0, timbre[: max(int(RATE_HZ / 2 / pitch_hz), 1)]], 2048) * 1024
            note = cycle[(pitch_hz * bent_s * 2048).astype(int) % 2048] * envelope
            mix[at : at + len(note)] += note[: frames - at]
    drum = np.exp(-(np.arange(frames) % beat) / rng.uniform(200, 1500)).astype(np.float32)
    return mix + drum * coloured(rng, white(rng, frames), 5, -2) * max(rng.uniform(-0.3, 0.7), 0)


def beeps(rng: Generator, frames: int) -> Audio:
    """Timers, ringback and chimes: a few pure notes that come round again."""
    period, duty = int(log_uniform(rng, 0.2, 3) * RATE_HZ), rng.uniform(0.3, 1)
    time_s, taper = np.arange(int(duty * period)) / RATE_HZ, ("tukey", log_uniform(rng, 0.01, 0.3))
    pitches_hz = [log_uniform(rng, 200, 3000) for _ in range(rng.integers(1, 9))]
    notes = np.zeros((len(pitches_hz), period), np.float32)
    for note, pitch_hz in zip(notes, pitches_hz, strict=True):
        tone = np.sin(2 * np.pi * pitch_hz * time_s)
        note[: len(tone)] = tone * signal.get_window(taper, len(tone))
    return np.resize(notes, frames)


def melody(rng: Generator, frames: int) -> Audio:
    """Pure notes and chords that never come again, so that a filter has learned none of them."""
    tune, at, mean_s = np.zeros(frames, np.float32), 0, log_uniform(rng, 0.15, 1)
    taper, chord_notes = ("tukey", log_uniform(rng, 0.02, 0.5)), rng.integers(1, 4)
    while at < frames:
        time_s = np.arange(int(mean_s * rng.uniform(0.5, 1.5) * RATE_HZ)) / RATE_HZ
        pitches_hz = [log_uniform(rng, 130, 3500) for _ in range(chord_notes)]
        note = np.sin(2 * np.pi * np.outer(pitches_hz, time_s)).sum(axis=0)
        note *= signal.get_window(taper, len(note)) * np.exp(-time_s * rng.choice([0, 4]))
        tune[at : at + len(note)] = note[: frames - at]
        at += int(len(note) * rng.choice([1, rng.uniform(1, 2)]))
    return tune


def keypad(rng: Generator, frames: int) -> Audio:
    """A run of a telephone's digits, of unit RMS while they sound."""
    tones, at = np.zeros(frames, np.float32), rng.integers(frames - RATE_HZ)
    time_s = np.arange(int(log_uniform(rng, 0.05, 0.3) * RATE_HZ)) / RATE_HZ
    edge = signal.get_window(("tukey", rng.choice([0, 0.1])), len(time_s))
    sizes = np.array([1, from_db(rng.uniform(-4, 4))])
    for _ in range(rng.integers(3, 25)):
        pair_hz = np.array([rng.choice(KEYPAD_ROWS_HZ), rng.choice(KEYPAD_COLUMNS_HZ)])
        turns = np.outer(pair_hz * rng.normal(1, 0.003), time_s) + rng.random((2, 1))
        digit = sizes @ np.sin(2 * np.pi * turns) * edge
        tones[at : at + len(digit)] = digit[: max(frames - at, 0)]
        at += len(digit) + int(log_uniform(rng, 0.04, 0.6) * RATE_HZ)
    return tones


def steady_noise(rng: Generator, frames: int) -> Audio:
    """Fans, hiss, hum and rumble, of unit RMS above the rumble."""
    noise = coloured(rng, white(rng, frames), 4, rng.uniform(-7, 0.5))
    noise /= butter(noise, 2, 80, "highpass").std()
    if rng.random() < 0.3:
        noise *= np.exp(rng.uniform(0, 0.3) * wander(rng, frames, log_uniform(rng, 0.05, 2)))
    if rng.random() < 0.2:
        phase = 2 * np.pi * log_uniform(rng, 50, 400) / RATE_HZ * np.arange(frames)
        for harmonic in rng.integers(1, 8, 3):
            noise += rng.uniform(0, 0.8) * np.sin(harmonic * phase)
    return noise


def knocks(rng: Generator, frames: int) -> Audio:
    """Handling noise of about unit size and less: deep thumps, short clicks and faint rustles."""
    noise = np.zeros(frames, np.float32)
    for kind in rng.choice(["thump", "click", "rustle"], rng.integers(1, 12), p=[0.55, 0.3, 0.15]):
        shortest_s, longest_s = (0.001, 0.01) if kind == "click" else (0.01, 0.12)
        decay = log_uniform(rng, shortest_s, longest_s) * RATE_HZ
        age = np.arange(int(6 * decay) + 256)
        burst = coloured(rng, white(rng, len(age)), 5, rng.uniform(-5, 1))
        if kind == "thump":
            burst = butter(burst, int(rng.integers(1, 4)), log_uniform(rng, 40, 300), "lowpass")
        burst = burst / burst.std() * np.exp(-age / decay)
        burst *= 1 - np.exp(-age / (decay * log_uniform(rng, 0.01, 1)))
        level_db = rng.uniform(-15, 0) - {"thump": 0, "click": 6, "rustle": 20}[kind]
        at = rng.integers(frames)
        noise[at : at + len(age)] += burst[: frames - at] * from_db(level_db)
    return noise
