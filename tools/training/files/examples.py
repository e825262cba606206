"""Simulated recordings, as the file mode's suppressor meets them, with what it should keep."""

import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import soxr
from numpy.random import Generator
from numpy.typing import NDArray

from echo_ddsaf.offline import cancel_arrays
from echo_ddsaf.offline._fit import windows
from echo_ddsaf.offline._fit.features import Evidence, describe
from echo_ddsaf.offline._fit.frames import Frames
from echo_ddsaf.offline._spectra import Spectra, power_of
from tools.training.calls import devices, noises, sources
from tools.training.calls.call import FRAMES, near_end, random_playback
from tools.training.calls.corpus import Corpus
from tools.training.calls.sources import RATE_HZ, Audio, at_level, butter, from_db

# Steady noise this far under the echo cannot be told from what the echo leaves. It may go with
# that, down to this share of its power, and the suppressor gives it back.
_BURIED_SHARE, _LEAST_TONE = 0.03, 0.1
_UNGUIDED_SHARE = 0.15  # several far ends and `tracks` have no first pass


class Recording(NamedTuple):
    far: Audio
    echo: Audio
    near: Audio
    tone: Audio


class Example(NamedTuple):
    """Every array has the frames as its first axis."""

    by_band: NDArray[np.float16]
    by_bin: NDArray[np.float16]
    # The error's size, the wanted sound's, and the cosine between the two. Sizes are square roots.
    target: NDArray[np.float16]


def _performance(rng: Generator, corpus: Corpus) -> Audio:
    """A sound that is no talker, and may never pause."""
    kind = rng.random()
    if kind < 0.45:
        sound = (sources.music if kind < 0.3 else sources.melody)(rng, FRAMES)
    elif kind < 0.85:
        sound = noises.recorded(rng, corpus.noises, FRAMES)
    else:
        sound = sources.talk(
            rng, corpus.singing if kind < 0.93 else corpus.laughter, FRAMES, 0, 0.3
        )
    return devices.convolved(sound, devices.room(rng, rng.uniform(0.2, 1), rng.uniform(-3, 15)))


def _near_end(rng: Generator, corpus: Corpus) -> Audio:
    kind = rng.random()
    if kind < 0.08:
        return np.zeros(FRAMES, np.float32)
    if kind < 0.27:
        return at_level(_performance(rng, corpus), 0)
    if kind < 0.55:
        return at_level(near_end(rng, corpus, is_alone=False), 0)
    clips = corpus.read if kind < 0.85 else corpus.studio
    return at_level(sources.talk(rng, clips, FRAMES, rng.uniform(0, 6), 0.4), 0)


def make_call(rng: Generator, corpus: Corpus) -> Recording:
    playback = random_playback(rng, corpus)
    far, echo = playback.far, playback.echo
    if echo is None or rng.random() < 0.2:  # a studio: a good loudspeaker, and nothing moves
        far = at_level(_performance(rng, corpus), -26) if rng.random() < 0.5 else far
        room = devices.room(rng, rng.uniform(0.1, 0.5), rng.uniform(-3, 15))
        echo = devices.convolved(far, np.pad(room, (int(rng.integers(50, 2000)), 0)))
    if rng.random() < 0.08:  # a reference that lacks the top of its echo
        rate_hz = rng.uniform(8000, 16000)
        far = np.resize(
            soxr.resample(soxr.resample(far, RATE_HZ, rate_hz), rate_hz, RATE_HZ), FRAMES
        )
    level_db = rng.uniform(-40, -22)
    near = _near_end(rng, corpus) * from_db(level_db + np.clip(rng.normal(1, 6), -15, 15))
    if rng.random() < 0.2:
        near += noises.surroundings(rng, corpus, FRAMES) * from_db(level_db - rng.uniform(20, 45))
    tone = sources.steady_noise(rng, FRAMES) * from_db(level_db - rng.uniform(16, 60))
    heard = (butter(x, 2, 55, "highpass") for x in (at_level(echo, level_db), near, tone))
    return Recording(far.astype(np.float32), *heard)


def make_duet(rng: Generator, corpus: Corpus) -> Recording:
    """A player with the backing's own notes, a little out of tune. A quick filter cancels those."""
    far = at_level(
        _performance(rng, corpus) if rng.random() < 0.3 else sources.music(rng, FRAMES), -24
    )
    near = np.roll(far[:: rng.choice([-1, 1])], rng.integers(FRAMES // 4, FRAMES * 3 // 4))
    near = np.resize(soxr.resample(near, 1000, rng.uniform(992, 1008)), FRAMES)
    room = devices.room(rng, rng.uniform(0.1, 0.5), rng.uniform(-3, 15))
    echo = at_level(devices.convolved(far, np.pad(room, (int(rng.integers(50, 2000)), 0))), -30)
    tone = sources.steady_noise(rng, FRAMES) * from_db(rng.uniform(-90, -60))
    return Recording(far, echo, at_level(near, rng.uniform(-36, -24)), tone)


def make_example(rng: Generator, recording: Recording) -> Example | None:
    """None if the search finds no echo."""
    far, echo, near, tone = recording
    seen: list[tuple[Spectra, Evidence]] = []

    def note(error: Spectra, evidence: Evidence, *_: Any) -> NDArray[np.bool_]:
        seen.append((error, evidence))
        return np.zeros(len(error), bool)

    with mock.patch.object(windows, "suppress", note), warnings.catch_warnings(action="ignore"):
        cancel_arrays(mic=echo + near + tone, far=far, sample_rate=RATE_HZ, high_pass=False)
    if not seen:
        return None
    error, evidence = seen[-1]
    if rng.random() < _UNGUIDED_SHARE:
        evidence = evidence._replace(first=None)
    heard, wanted, steady = map(Frames(RATE_HZ).analyse, (echo, near, tone))
    mean = power_of(steady).mean(axis=0) + 1e-20
    wanted += steady * np.sqrt(
        np.maximum(mean / (mean + _BURIED_SHARE * power_of(heard)), _LEAST_TONE)
    )
    level = np.sqrt(power_of(heard).mean() + power_of(wanted).mean())
    sizes = (np.sqrt(np.abs(each) / level) for each in (error, wanted))
    target = np.stack([*sizes, np.cos(np.angle(error * wanted.conj()))], axis=1)
    by_band, by_bin = describe(error, evidence)
    return Example(*(each.astype(np.float16) for each in (by_band, by_bin.swapaxes(0, 1), target)))
