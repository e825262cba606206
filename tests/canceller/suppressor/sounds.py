"""Synthetic noises and transports that the training simulator makes in other ways."""

import io

import numpy as np
import soundfile
from scipy import signal

from tests.support import RATE, near_speech, span


def fan(seconds, rate=RATE):
    """Low-passed noise with a blade's hum, swinging to and fro. Its RMS is 1, like the others'."""
    time_s = np.arange(round(seconds * rate)) / rate
    air = np.random.default_rng(1).standard_normal(len(time_s))
    air = signal.lfilter(*signal.butter(1, 900, fs=rate), air)
    noise = (air / air.std() + 0.4 * np.sin(2 * np.pi * 170 * time_s)) * (3 + np.sin(2 * time_s))
    return (noise / noise.std()).astype(np.float32)


def keyboard(seconds, rate=RATE):
    rng = np.random.default_rng(2)
    keys = (rng.random(frames := round(seconds * rate)) < 7 / rate) * rng.uniform(0.4, 1, frames)
    envelope = signal.lfilter([1], [1, -np.exp(-1 / (0.006 * rate))], keys)
    noise = envelope * rng.standard_normal(frames)
    return (noise / noise.std()).astype(np.float32)


def rubbing(seconds, rate=RATE):
    """A device slides to and fro. Each stroke lasts 0.6 s, and has the spectrum of an "s"."""
    time_s = np.arange(round(seconds * rate)) / rate
    grain = np.random.default_rng(4).standard_normal(len(time_s))
    grain = signal.lfilter(*signal.butter(2, [3000, 7000], "bandpass", fs=rate), grain)
    noise = grain * np.sqrt(np.sin(np.pi * time_s / 0.6).clip(0))
    return (noise / noise.std()).astype(np.float32)


def slams(seconds, rate=RATE):
    """Doors and drawers, one a second: each rattles, rings at its own pitches and dies away."""
    rng, age_s, sounds = np.random.default_rng(0), np.arange(rate) / rate, []
    for _ in range(round(seconds)):
        blow = rng.standard_normal(rate) * np.exp(-age_s / rng.uniform(0.03, 0.15))
        modes = (signal.iirpeak(hz, 8, fs=rate) for hz in rng.uniform(150, 3000, 4))
        sounds.append(0.1 * blow + sum(signal.lfilter(*mode, blow) for mode in modes))
    noise = np.concatenate(sounds)
    return (noise / noise.std()).astype(np.float32)


def hiss(seconds, rate=RATE):
    return np.random.default_rng(3).standard_normal(round(seconds * rate), np.float32)


def word(number, seconds, rms):
    """A piece of speech that is loud from its first sample."""
    speech = near_speech(20)[span(3.5 * number)]
    piece = speech[np.argmax(np.abs(speech) > speech.std()) :][: round(seconds * RATE)]
    return piece * rms / piece.std()


def echo_in(room, played):
    return signal.oaconvolve(played, room)[: len(played)].astype(np.float32)


def through_codec(samples, rate, **form):
    soundfile.write(file := io.BytesIO(), samples, rate, **form)
    file.seek(0)
    return soundfile.read(file, frames=len(samples), dtype="float32")[0]
