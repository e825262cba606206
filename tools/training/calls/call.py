"""A random call on a simulated device, with the near-end voice known."""

from dataclasses import dataclass

import numpy as np
import soxr
from numpy.random import Generator
from scipy import ndimage

from tools.training.calls import devices, noises, sources, transport
from tools.training.calls.corpus import Corpus
from tools.training.calls.sources import RATE_HZ, Audio, at_level, butter, from_db, log_uniform

SCENE_S = 12
FRAMES = SCENE_S * RATE_HZ
CODECS = ("opus", "opus", "opus", "GSM610", "GSM610", "ULAW")


@dataclass(frozen=True)
class Call:
    """`voice`, `tones` and `noise` are as they lie in `mic`. The first two are to be kept."""

    rate_hz: int
    far: Audio
    mic: Audio
    voice: Audio
    tones: Audio  # of a keypad
    noise: Audio
    echo: str = "unknown"  # the canceller's setting
    restarts: tuple[int, ...] = ()  # the samples at which a new canceller takes over


@dataclass(frozen=True)
class Playback:
    far: Audio
    echo: Audio | None = None
    is_ideal: bool = False  # no distortion, a sparse room, faint noise
    is_narrow: bool = False  # a telephone's band


def far_end(rng: Generator, corpus: Corpus, is_agent: bool) -> Audio:
    start_s = rng.uniform(0, 6) if rng.random() < 0.15 else rng.uniform(0, 1.5)
    kind = rng.random()
    if is_agent:
        clips = corpus.studio if kind < 0.6 else corpus.read
        far = sources.talk(rng, clips, FRAMES, start_s, rng.uniform(0.5, 2))
        return np.clip(at_level(far, rng.uniform(-32, -14)), -1, 1)
    if kind < 0.1:
        far = sources.music(rng, FRAMES)
    elif kind < 0.12:
        far = sources.beeps(rng, FRAMES)
    elif kind < 0.17:
        far = sources.melody(rng, FRAMES)
    else:
        clips = corpus.singing if kind < 0.19 else corpus.read if kind < 0.5 else corpus.voices
        far = sources.talk(rng, clips, FRAMES, start_s, log_uniform(rng, 0.2, 2))
    if rng.random() < 0.3:
        far = devices.convolved(far, devices.room(rng, rng.uniform(0.2, 0.6), rng.uniform(0, 15)))
    if rng.random() < 0.3:
        far = far * devices.compressor_gain(rng, far)
    far = at_level(far, 0)
    if rng.random() < 0.15:
        far += sources.knocks(rng, FRAMES)
    if rng.random() < 0.7:
        far += sources.steady_noise(rng, FRAMES) * from_db(rng.uniform(-65, -20))
    if rng.random() < 0.2:
        far = butter(far, 8, rng.uniform(3400, 7500), "lowpass")
    level_db = rng.uniform(-56, -34) if rng.random() < 0.1 else rng.uniform(-34, -11)
    return np.clip(at_level(far, level_db), -1, 1)


def random_playback(rng: Generator, corpus: Corpus) -> Playback:
    is_agent, is_ideal = rng.random() < 0.2, rng.random() < 0.17
    is_troubled = rng.random() < 0.25 and not is_ideal
    codec = str(rng.choice(CODECS)) if rng.random() < (0.35 if is_ideal else 0.12) else None
    far = played = far_end(rng, corpus, is_agent)
    if codec:
        played = transport.coded(rng, played, codec)
        played = transport.lossy(rng, played) if rng.random() < 0.6 else played
    if not is_ideal:
        played = devices.loudspeaker(rng, played)
    elif rng.random() < 0.3:
        played = np.tanh(played * log_uniform(rng, 0.05, 0.5) / sources.active_rms(played))
    if rng.random() < (0.4 if is_agent else 0.05):
        played = transport.unsteady(rng, played)
    elif is_agent and rng.random() < 0.7:
        played = transport.jitter_buffer(rng, played, far)
    else:
        played = transport.buffers(rng, played, is_troubled)
    echo = devices.echo_path(rng, played, is_ideal)
    if is_troubled:
        echo = devices.half_cancelled(rng, echo)
    if codec:
        echo = transport.coded(rng, echo, codec)
    if rng.random() < 0.04:
        far = transport.with_holes(rng, far)
    return Playback(far, echo, is_ideal, codec not in (None, "opus"))


def near_end(rng: Generator, corpus: Corpus, is_alone: bool) -> Audio:
    start_s = rng.uniform(0, 3) if is_alone or rng.random() < 0.3 else rng.uniform(1, SCENE_S - 3)
    kinds = corpus.read, corpus.studio, corpus.voices, corpus.singing, corpus.laughter
    clips = kinds[rng.choice(len(kinds), p=[0.35, 0.27, 0.33, 0.03, 0.02])]
    pause_s = log_uniform(rng, 0.2, 1.5 if is_alone else 3)
    longest_s = 0.8 if rng.random() < 0.15 else 7  # single words, or sentences
    voice = sources.talk(rng, clips, FRAMES, start_s, pause_s, longest_s=longest_s)
    if rng.random() < (0.35 if is_alone else 0.6):
        response = devices.room(rng, log_uniform(rng, 0.15, 0.7), rng.uniform(-2, 18))
        voice = devices.convolved(voice, response)
    if rng.random() < 0.4:
        voice = butter(voice, 2, log_uniform(rng, 60, 350), "highpass")
    return voice


def _ducked(rng: Generator, echo: Audio, voice: Audio) -> Audio:
    """The system lowers the loudspeaker around the voice, after the reference is taken."""
    is_low = ndimage.maximum_filter1d(abs(voice) > sources.active_rms(voice), RATE_HZ * 3 // 4)
    is_low = np.roll(is_low, int(rng.uniform(0, 0.6) * RATE_HZ))
    depth = ndimage.uniform_filter1d(is_low.astype(np.float32), int(log_uniform(rng, 16, 3000)))
    return echo * (1 - depth * (1 - from_db(rng.uniform(-20, -6))))


def motor_beside(rng: Generator, echo: Audio) -> Audio:
    is_talking = ndimage.maximum_filter1d(abs(echo) > sources.active_rms(echo), RATE_HZ // 2)
    return noises.motor(rng, FRAMES) * is_talking


def random_call(rng: Generator, corpus: Corpus, playback: Playback, has_voice: bool) -> Call:
    level_db, is_alone = rng.uniform(-44, -14), playback.echo is None
    echo = voice = tones = np.zeros(FRAMES, np.float32)
    if has_voice:
        voice = at_level(near_end(rng, corpus, is_alone), level_db)
    if rng.random() < 0.08:
        tones = sources.keypad(rng, FRAMES) * from_db(level_db + rng.uniform(-12, 6))
    if playback.echo is not None:
        over_voice_db = np.clip(rng.normal(0, 8), -25, 22) + 4 * playback.is_ideal
        echo = at_level(playback.echo, level_db + over_voice_db * has_voice)
        echo = _ducked(rng, echo, voice) if has_voice and rng.random() < 0.07 else echo
    noise_db = rng.uniform(40, 60) if playback.is_ideal else rng.uniform(14 + 16 * is_alone, 60)
    noise = sources.steady_noise(rng, FRAMES) * from_db(level_db - noise_db)
    if rng.random() < (0.85 if is_alone else 0.2 if playback.is_ideal else 0.4):
        noise_db = rng.uniform(-7, 22) if is_alone else rng.uniform(3, 35)
        noise += noises.surroundings(rng, corpus, FRAMES) * from_db(level_db - noise_db)
    if not is_alone and rng.random() < 0.04:  # a robot moves while it talks
        noise += motor_beside(rng, echo) * from_db(level_db - rng.uniform(3, 30))
    mic = echo + voice + tones + noise
    if rng.random() < (0.1 if is_alone else 0.25) and not playback.is_ideal:
        mic += sources.knocks(rng, FRAMES) * from_db(level_db + rng.uniform(-10, 28))
    gain = devices.microphone_gain(rng, mic)
    heard = [mic * gain, voice * gain, tones * gain, noise * gain]
    if rng.random() < (0.7 if playback.is_narrow else 0.04):
        return Call(RATE_HZ // 2, *(soxr.resample(x, 2, 1) for x in (playback.far, *heard)))
    if playback.is_narrow or rng.random() < 0.2:
        corner_hz = 3700 if playback.is_narrow else rng.uniform(3600, 7800)
        heard = [butter(x, 10, corner_hz, "lowpass") for x in heard]
    return Call(RATE_HZ, playback.far, *heard)


def with_near_end(
    rng: Generator, far: Audio, voice: Audio, noise: Audio, echo: Audio | float = 0
) -> Call:
    """All but `far` are given around unit level."""
    gain = from_db(rng.uniform(-40, -16))
    voice, noise = voice * gain, noise * gain
    return Call(RATE_HZ, far, voice + noise + echo * gain, voice, np.zeros_like(voice), noise)


def quiet_room(rng: Generator) -> Audio:
    return sources.steady_noise(rng, FRAMES) * from_db(rng.uniform(-62, -28))
