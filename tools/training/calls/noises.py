"""What a training scene's microphone hears besides voices and echo, at about unit level."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft, ndimage, signal

from tools.training.calls import devices, sources
from tools.training.calls.corpus import Clips, Corpus
from tools.training.calls.sources import RATE_HZ, Audio, at_level, coloured, from_db, log_uniform

_CYCLE_SAMPLES = 8192
_BLOCK_SAMPLES = RATE_HZ // 100


def recorded(rng: Generator, clips: Clips, frames: int) -> Audio:
    """A looped piece of a recording. Another speed and tone make a new noise of an old one."""
    clip, speed = clips[rng.integers(len(clips))], log_uniform(rng, 0.7, 1.4)
    looped = np.resize(np.roll(clip, rng.integers(len(clip))), int(frames * speed) + 8)
    return coloured(rng, soxr.resample(looped, speed, 1, "LQ")[:frames], 4, rng.normal(0, 1.5))


def babble(rng: Generator, clips: Clips, frames: int) -> Audio:
    """So many distant talkers that none can be followed."""
    crowd = np.zeros(frames, np.float32)
    for _ in range(rng.integers(8, 30)):
        talker = np.concatenate([clips[i] for i in rng.integers(len(clips), size=3)])
        crowd += np.roll(np.resize(talker, frames), rng.integers(frames)) * from_db(
            rng.normal(0, 2)
        )
    crowd = devices.convolved(crowd, devices.room(rng, rng.uniform(0.4, 1), rng.uniform(-12, -2)))
    return coloured(rng, crowd, 3, rng.normal(-1, 1))


def typing(rng: Generator, frames: int) -> Audio:
    """Runs of a few kinds of click, some of which ring."""
    noise, age = np.zeros(frames, np.float32), np.arange(RATE_HZ // 8)
    is_typing = sources.wander(rng, frames, 1.0) > rng.uniform(-1.5, 0.5)
    for _ in range(4):
        click = coloured(rng, sources.white(rng, len(age)), 7, rng.uniform(-4, 2))
        ring = np.sin(age * 2 * np.pi * log_uniform(rng, 100, 6000) / RATE_HZ)
        click = click / click.std() + ring * rng.choice([0, 0, 2])
        click *= np.exp(-age / (log_uniform(rng, 0.002, 0.03) * RATE_HZ))
        for at in rng.integers(frames, size=rng.integers(4, 40)):
            noise[at : at + len(age)] += (
                click[: frames - at] * rng.lognormal(0, 0.5) * is_typing[at]
            )
    return noise


def bumps(rng: Generator, frames: int) -> Audio:
    """A case that is struck rings at a few low pitches, much like the start of a vowel."""
    noise, age_s = np.zeros(frames, np.float32), np.arange(RATE_HZ // 2) / RATE_HZ
    for at in rng.integers(frames, size=rng.integers(5, 16)):
        blow = sources.white(rng, len(age_s)) * np.exp(-age_s / log_uniform(rng, 0.002, 0.04))
        bump = blow * from_db(rng.uniform(-50, -18))
        for _ in range(rng.integers(1, 5)):
            mode = signal.iirpeak(log_uniform(rng, 60, 450), log_uniform(rng, 1.5, 12), fs=RATE_HZ)
            bump += signal.lfilter(*mode, blow) * rng.lognormal(0, 0.7)
        bump *= from_db(rng.uniform(-15, 0)) / abs(bump).max()
        noise[at : at + len(bump)] += bump[: frames - at]
    return noise


def rubs(rng: Generator, frames: int) -> Audio:
    """A case slides on a table or against cloth. Each stroke is like an "s" with no word to it."""
    hiss = sources.butter(sources.white(rng, frames), 3, log_uniform(rng, 900, 4500), "highpass")
    hiss = sources.butter(hiss, 2, rng.uniform(4500, 7900), "lowpass")
    size, at = np.zeros(frames, np.float32), int(rng.uniform(0, 3) * RATE_HZ)
    while at < frames:
        stroke = np.hanning(int(log_uniform(rng, 0.15, 1.2) * RATE_HZ)) ** rng.uniform(0.2, 1)
        size[at : at + len(stroke)] = stroke[: frames - at] * from_db(rng.normal(0, 4))
        at += len(stroke) + int(log_uniform(rng, 0.03, 2) * RATE_HZ)
    size *= np.exp(rng.uniform(0, 0.5) * sources.wander(rng, frames, log_uniform(rng, 0.01, 0.1)))
    first, second = (coloured(rng, hiss, 5, 0) for _ in range(2))
    share = (1 + np.tanh(sources.wander(rng, frames, 0.4))) / 2  # the tone changes with the grip
    room = devices.room(rng, log_uniform(rng, 0.1, 0.5), rng.uniform(-3, 15))
    return devices.convolved(size * (share * first + (1 - share) * second), room)


def motor(rng: Generator, frames: int) -> Audio:
    """A servo or a drill. It glides like a voice, but its pitch and loudness follow one speed."""
    speed = sources.wander(rng, frames, log_uniform(rng, 0.15, 2)) + rng.uniform(-0.3, 1.5)
    speed = np.tanh(np.maximum(speed, 0) * log_uniform(rng, 0.5, 4))
    top_hz, idle_share = log_uniform(rng, 90, 1500), rng.uniform(0.2, 0.9)
    turns = np.cumsum(top_hz / RATE_HZ * (idle_share + (1 - idle_share) * speed), dtype=np.float64)
    harmonics = np.arange(1, min(rng.integers(3, 25), RATE_HZ / 2 // top_hz) + 1)
    sizes = rng.lognormal(0, rng.uniform(0, 1), len(harmonics)) / harmonics ** rng.uniform(0.3, 1.5)
    cycle = fft.irfft(np.r_[0, sizes], _CYCLE_SAMPLES).astype(np.float32)
    whine = cycle[(turns * _CYCLE_SAMPLES).astype(int) % _CYCLE_SAMPLES] / cycle.std()
    gears = sources.white(rng, frames) * from_db(rng.uniform(-50, -8))
    return coloured(rng, speed * (whine + gears), 3, 0)


def wails(rng: Generator, frames: int) -> Audio:
    """A synthetic baby: long, high and rough calls on one vowel, with breaths between them."""
    noise, at = np.zeros(frames, np.float32), int(rng.uniform(0, 2) * RATE_HZ)
    usual_hz, usual_s = rng.uniform(340, 580), log_uniform(rng, 0.25, 1.4)
    formants_hz = np.array([1150, 2300, 3400, 5300]) * rng.lognormal(0, 0.13, 4)
    while at < frames:
        place = np.linspace(0, 1, int(usual_s * rng.lognormal(0, 0.5) * RATE_HZ) + 800)
        arch = np.sin(np.pi * place ** rng.uniform(0.4, 1.2)).clip(0)
        glide = rng.uniform(0.05, 0.35) * (arch**0.5 - 0.8) + rng.normal(0, 0.08)
        for period_s, most in ((0.15, 0.06), (0.04, 0.03), (0.003, 0.05)):
            glide += most * rng.random() ** 2 * sources.wander(rng, len(place), period_s)
        turns = np.cumsum(usual_hz * np.exp(glide)) / RATE_HZ
        harmonics = np.arange(1, 0.4 * RATE_HZ // usual_hz)
        cycle = fft.irfft(np.r_[0, harmonics ** -rng.uniform(0, 1)], _CYCLE_SAMPLES)
        call = cycle[(turns * _CYCLE_SAMPLES).astype(int) % _CYCLE_SAMPLES] / cycle.std()
        call *= 1 + rng.choice([0, 0, 0.6]) * rng.random() * np.sin(np.pi * turns)  # subharmonics
        call += sources.white(rng, len(call)) * from_db(rng.uniform(-35, -6))
        call *= arch ** rng.uniform(0.2, 1) * from_db(rng.normal(0, 4))
        breath = sources.white(rng, len(call) // 4) * arch[:-3:4] * from_db(rng.uniform(-40, -10))
        source = np.concatenate([call, np.zeros(rng.integers(2000)), breath])
        sound = 0.1 * source
        for hz in np.minimum(formants_hz * rng.lognormal(0, 0.07, 4), 0.45 * RATE_HZ):
            sound += signal.lfilter(*signal.iirpeak(hz, rng.uniform(3, 8), fs=RATE_HZ), source)
        noise[at : at + len(sound)] = sound[: frames - at]
        at += len(sound) + int(log_uniform(rng, 0.03, 0.9) * RATE_HZ)
    noise = devices.convolved(noise, devices.room(rng, rng.uniform(0.2, 0.7), rng.uniform(-3, 15)))
    return coloured(rng, noise, 4, rng.normal(-1, 2))


def cries(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    """Few babies were recorded, so some are synthetic."""
    if rng.random() < 0.2:
        return wails(rng, frames)
    lengths = np.array([len(clip) for clip in corpus.cries])
    return recorded(rng, [corpus.cries[rng.choice(len(lengths), p=lengths / sum(lengths))]], frames)


def baby(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    """Of all noises this is most like a voice, so its few recordings are heard in many forms.

    Cries differ in level, or the loudest would pass for a voice that speaks over the others.
    """
    if rng.random() < 0.12:
        return wails(rng, frames)
    cry = at_level(recorded(rng, corpus.babies, frames), 0)
    if rng.random() < 0.4:  # a scream is rough: its folds beat unevenly
        cry *= 1 + rng.uniform(0.2, 1) * sources.wander(rng, frames, log_uniform(rng, 0.001, 0.01))
    if rng.random() < 0.3:
        cry = np.tanh(cry * log_uniform(rng, 0.3, 3))
    cry *= np.exp(rng.uniform(0, 0.8) * sources.wander(rng, frames, 1.5))
    room = devices.room(rng, log_uniform(rng, 0.1, 0.7), rng.uniform(-3, 25))
    return devices.convolved(cry, room)


def _one(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    kind = rng.random()
    if kind < 0.62:
        noise = recorded(rng, corpus.noises, frames)
    elif kind < 0.74:
        noise = cries(rng, corpus, frames)
    elif kind < 0.79:
        noise = babble(rng, corpus.voices, frames)
    elif kind < 0.87:
        noise = typing(rng, frames)
    elif kind < 0.91:
        noise = motor(rng, frames)
    elif kind < 0.92:  # or every pure tone would be kept, like a keypad's
        noise = sources.beeps(rng, frames)
    else:
        noise = sources.steady_noise(rng, frames)
    if rng.random() < 0.15:  # it swings to and fro
        noise *= np.exp(rng.uniform(0.1, 0.6) * sources.wander(rng, frames, rng.uniform(0.3, 2)))
    noise = at_level(noise + 1e-9, 0)
    noise /= max(noise.std(), 0.25) ** rng.random()  # sparse noises are louder while they last
    if rng.random() < 0.15:  # it starts or stops
        at = rng.integers(frames)
        noise[slice(at) if rng.random() < 0.7 else slice(at, None)] = 0
    return noise


def surroundings(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    noise = _one(rng, corpus, frames)
    if rng.random() < 0.3:
        noise += _one(rng, corpus, frames) * from_db(rng.uniform(-15, 0))
    return noise


def _reshaped(rng: Generator, clips: Clips, frames: int) -> Audio:
    """A recording at any speed, perhaps backward, in a room, or with another's rhythm."""
    speed = log_uniform(rng, 0.55, 1.8)
    noise = soxr.resample(recorded(rng, clips, int(frames * speed) + 8), speed, 1, "LQ")[:frames]
    if rng.random() < 0.25:
        noise = noise[::-1]
    if rng.random() < 0.25:
        size = ndimage.uniform_filter1d(abs(recorded(rng, clips, frames)), rng.integers(100, 1500))
        noise = noise * size.clip(0)
    if rng.random() < 0.35:
        room = devices.room(rng, log_uniform(rng, 0.1, 1.2), rng.uniform(-10, 10))
        noise = devices.convolved(noise, room)
    noise = coloured(rng, noise, 4, rng.normal(0, 2))
    return noise / (noise.std() + 1e-12)


def strange(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    """Up to three reshaped recordings at once."""
    sizes = [1, *(from_db(rng.uniform(-18, 0)) for _ in range(rng.integers(3)))]
    return sum(size * _reshaped(rng, corpus.noises, frames) for size in sizes)


def clatter(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    """Keys, doors, steps and dishes: the most fitful of a few recordings."""

    def steadiness(clip: Audio) -> float:
        power = sources.powers(clip[: 2 * frames], _BLOCK_SAMPLES)
        return float(np.median(power) / (power.mean() + 1e-12))

    clip = min((corpus.noises[i] for i in rng.integers(len(corpus.noises), size=5)), key=steadiness)
    noise = (recorded if rng.random() < 0.6 else _reshaped)(rng, [clip], frames)
    return noise / (noise.std() + 1e-12)


def events(rng: Generator, corpus: Corpus, frames: int) -> Audio:
    """Pieces of a few recordings, each sudden and of about unit level, as a word would be."""
    noise = np.zeros(frames, np.float32)
    for _ in range(rng.integers(2, 5)):
        source = _reshaped(rng, corpus.noises, frames // 2)
        rises = np.diff(np.sqrt(sources.powers(source, _BLOCK_SAMPLES))).clip(0) + 1e-9
        for block in rng.choice(len(rises), rng.integers(1, 7), p=rises / rises.sum()):
            piece = source[block * _BLOCK_SAMPLES :][: int(log_uniform(rng, 0.06, 2) * RATE_HZ)]
            age = np.arange(len(piece), dtype=np.float32)
            piece = piece * np.minimum(age / log_uniform(rng, 8, 1500), 1)
            piece *= (1 - age / len(piece)) ** log_uniform(rng, 0.2, 6)
            piece *= from_db(rng.normal(0, 4)) / (piece.std() + 1e-9)
            at = rng.integers(frames)
            noise[at : at + len(piece)] += piece[: frames - at]
    room = devices.room(rng, log_uniform(rng, 0.1, 0.7), rng.uniform(-3, 20))
    return at_level(devices.convolved(noise, room), 0)
