"""Rooms for the canceller's tests, and a run that keeps all there is to see."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from echo_ddsaf import EchoCanceller
from tests.support import RATE, removed_db, span

STATS_PER_S = 20


def dense_room(delay_ms, *, decay_s=0.15, reverberation_db=-6, rate=RATE, seed=0):
    """A small loudspeaker's direct sound, and reverberation that falls by 60 dB in `decay_s`."""
    age_s = np.arange(round(decay_s * rate)) / rate
    room = np.random.default_rng(seed).standard_normal(len(age_s)) * 1000 ** (-age_s / decay_s)
    room *= 10 ** (reverberation_db / 20) / np.linalg.norm(room)
    room[0] = 1
    room = signal.lfilter(*signal.butter(2, [200, 0.4 * rate], "bandpass", fs=rate), room)
    return np.pad(0.5 * room / np.linalg.norm(room), (round(delay_ms * rate / 1000), 0))


def later(samples, delay_ms, rate=RATE):
    return np.pad(samples, (round(delay_ms * rate / 1000), 0))[: len(samples)]


def silence(seconds, rate=RATE):
    return np.zeros(round(seconds * rate), np.float32)


def voice_kept_db(voice, clean):
    """0 for all of it. Spectra are compared by size, so the high-pass's phase does not count."""
    said, kept = (np.abs(signal.stft(x, nperseg=256)[2]) for x in (voice, clean))
    return float(20 * np.log10(np.sum(np.minimum(said, kept) * said) / np.sum(said**2)))


@dataclass(frozen=True)
class Run:
    aec: EchoCanceller
    mic: np.ndarray
    clean: np.ndarray  # in step with `mic`
    stats: list

    def removed_db(self, start_s, end_s=None):
        frames = span(start_s, end_s, self.aec.sample_rate)
        return removed_db(self.mic[frames], self.clean[frames])

    def seen(self, name, start_s=0, end_s=None):
        """One field of the stats, after every block in that time."""
        return [getattr(stats, name) for stats in self.stats[span(start_s, end_s, STATS_PER_S)]]


def cancel(mic, far, rate=RATE, *, suppress=False, **settings):
    """With no suppressor unless asked, because it would hide most faults of the other stages."""
    aec, clean, stats = EchoCanceller(rate, suppress=suppress, **settings), [], []
    for start in range(0, len(mic), size := rate // STATS_PER_S):
        clean.append(aec.process(mic=mic[start : start + size], far=far[start : start + size]))
        stats.append(aec.stats)
    return Run(aec, mic, np.concatenate([*clean, aec.flush()])[aec.latency_samples :], stats)


def cancel_scene(scene, **settings):
    return cancel(scene.mic, scene.far, scene.sample_rate, **settings)
