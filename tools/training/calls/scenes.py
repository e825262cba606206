"""The kinds of call that a recipe can ask for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import soxr
from numpy.random import Generator
from scipy import ndimage

from tools.benchmarks.data import FULL_RATE_HZ
from tools.training.calls import devices, noises, sources, transport
from tools.training.calls.call import (
    FRAMES,
    Call,
    Playback,
    far_end,
    motor_beside,
    near_end,
    quiet_room,
    random_call,
    random_playback,
    with_near_end,
)
from tools.training.calls.corpus import Corpus
from tools.training.calls.sources import RATE_HZ, Audio, at_level, from_db, log_uniform

# Training hears a call in chunks of nearly 1 s. A brief call has three.
CHUNK_MS = 992
BRIEF_FRAMES = 3 * CHUNK_MS * RATE_HZ // 1000


def _full_band_call(rng: Generator, corpus: Corpus, has_far: bool) -> Call:
    """A plainer call at 48 kHz. The sources count in samples, so their times are tripled."""
    stretch = FULL_RATE_HZ // RATE_HZ
    frames, level_db = stretch * FRAMES, rng.uniform(-40, -18)
    far, voice = (
        at_level(sources.talk(rng, corpus.full_band_voices, frames, at, 2, stretch), level_db)
        for at in (rng.uniform(0, 3), rng.uniform(0, 20))
    )
    far *= has_far
    drive = log_uniform(rng, 0.05, 0.8) / from_db(level_db)
    response = devices.room(rng, stretch * rng.uniform(0.1, 0.5), rng.uniform(0, 15))
    response = np.pad(response, (int(rng.uniform(0.005, 0.2) * FULL_RATE_HZ), 0))
    echo = devices.convolved(np.tanh(drive * far) / drive, response) * from_db(rng.normal(-2, 7))
    noise = at_level(noises.recorded(rng, corpus.full_band_noises, frames), rng.uniform(-45, -3))
    noise = (noise + sources.white(rng, frames) * from_db(rng.uniform(-65, -30))) * from_db(
        level_db
    )
    return Call(FULL_RATE_HZ, far, echo + voice + noise, voice, np.zeros_like(voice), noise)


def _with_setting(rng: Generator, call: Call, right: str, wrong: str) -> Call:
    """Some callers say whether there will be an echo, and a few of them are mistaken."""
    return replace(call, echo=str(rng.choice(["unknown", right, wrong], p=[0.78, 0.2, 0.02])))


def _echo(rng: Generator, corpus: Corpus) -> list[Call]:
    """An echo is dear to simulate, so each is heard with two near ends."""
    playback = random_playback(rng, corpus)
    calls = [
        random_call(rng, corpus, playback, has_voice) for has_voice in (True, rng.random() < 0.65)
    ]
    return [_with_setting(rng, call, "likely", "unlikely") for call in calls]


def _headset(rng: Generator, corpus: Corpus) -> list[Call]:
    """The far end is not heard. The user talks from the first seconds on, before that is known."""
    far = far_end(rng, corpus, is_agent=rng.random() < 0.5)
    if rng.random() < 0.2:  # a greeting, and no more
        far[int(rng.uniform(0.6, 3) * RATE_HZ) :] = 0
    call = random_call(rng, corpus, Playback(far), has_voice=True)
    return [_with_setting(rng, call, "unlikely", "likely")]


def _first_words(rng: Generator, corpus: Corpus) -> list[Call]:
    """A headset's user speaks just after the far end has begun, when an echo might begin too."""
    far = far_end(rng, corpus, is_agent=rng.random() < 0.6)
    start_s = np.argmax(abs(far) > sources.active_rms(far)) / RATE_HZ + log_uniform(rng, 0.3, 2)
    clips = (corpus.read, corpus.studio, corpus.voices)[rng.integers(3)]
    voice = sources.talk(rng, clips, FRAMES, start_s, 1, longest_s=rng.choice([0.8, 4]))
    return [with_near_end(rng, far, at_level(voice, 0), quiet_room(rng))]


def _brief_call(rng: Generator, corpus: Corpus) -> tuple[Audio, Audio, Audio]:
    """The far end, its echo and a voice. The first sound is echo if it follows the far end soon."""
    clips = corpus.read, corpus.studio, corpus.voices
    kind, start_s, silence = rng.random(), rng.uniform(0, 0.7), np.zeros(BRIEF_FRAMES, np.float32)
    far = sources.talk(rng, clips[rng.integers(3)], BRIEF_FRAMES, start_s, 0.3)
    far, echo, voice_s = at_level(far, rng.uniform(-34, -13)), silence, log_uniform(rng, 0.4, 1.6)
    if kind < 0.17:  # nothing plays but the line's hiss
        far, voice_s = silence, rng.uniform(0.1, 1.5)
    elif kind < 0.5:
        played = np.pad(far, (int(rng.uniform(0.002, 0.33) * RATE_HZ), 0))[:BRIEF_FRAMES]
        played = devices.loudspeaker(rng, played + 1e-9) if rng.random() < 0.6 else played
        room = devices.room(rng, log_uniform(rng, 0.1, 0.7), rng.uniform(-3, 18))
        echo = at_level(devices.convolved(played, room), rng.normal(0, 6))
    if kind < 0.17 or rng.random() < 0.4:
        far = far + sources.steady_noise(rng, BRIEF_FRAMES) * from_db(rng.uniform(-80, -45))
    voice = sources.talk(
        rng, clips[rng.integers(3)], BRIEF_FRAMES, start_s + voice_s, 0.5, 1, rng.choice([0.5, 3])
    )
    return far, echo, at_level(voice, 0) * (not echo.any() or rng.random() < 0.4)


def _cold_starts(rng: Generator, corpus: Corpus) -> list[Call]:
    """Four brief calls in a row. A long call shows but once whether its first sound is echo."""
    pieces = [_brief_call(rng, corpus) for _ in range(FRAMES // BRIEF_FRAMES)]
    far, echo, voice = (
        np.pad(np.concatenate(part), (0, FRAMES % BRIEF_FRAMES))
        for part in zip(*pieces, strict=True)
    )
    call = with_near_end(rng, far, voice, quiet_room(rng), echo)
    return [replace(call, restarts=tuple(BRIEF_FRAMES * k for k in range(1, len(pieces))))]


def _clean_voice(rng: Generator, corpus: Corpus) -> list[Call]:
    """A recording with nothing added must come back as it is."""
    clips, silence = (corpus.read, corpus.studio)[rng.random() < 0.3], np.zeros(FRAMES, np.float32)
    voice = sources.talk(rng, clips, FRAMES, rng.uniform(0, 2), 0.3, longest_s=10)
    return [with_near_end(rng, silence, at_level(voice, 0), silence)]


def _cries(
    rng: Generator,
    corpus: Corpus,
    crier: Callable[[Generator, Corpus, int], Audio] = noises.cries,
    talking_share: float = 0.5,
) -> list[Call]:
    """Babies and animals in a quiet room. Somebody talks in a share of the calls."""
    cries = at_level(crier(rng, corpus, FRAMES), rng.uniform(-16, 0))
    voice = at_level(near_end(rng, corpus, is_alone=False), 0) * (rng.random() < talking_share)
    return [with_near_end(rng, np.zeros_like(voice), voice, cries + quiet_room(rng))]


def _openings(rng: Generator, corpus: Corpus) -> list[Call]:
    """Single words that open with an "s", which is easily taken for a part of the noise."""
    clips = (corpus.read, corpus.studio, corpus.voices)[rng.integers(3)]
    voice = sources.talk(rng, clips, FRAMES, rng.uniform(0.5, 2), 0.7, 1, 0.7, hissing_share=0.9)
    is_typing = rng.random() < 0.4
    noise = noises.typing(rng, FRAMES) if is_typing else noises.surroundings(rng, corpus, FRAMES)
    noise = at_level(noise + 1e-9, rng.uniform(-22, -4)) + quiet_room(rng)
    return [with_near_end(rng, np.zeros_like(voice), at_level(voice, 0), noise)]


def _keypad(rng: Generator, corpus: Corpus) -> list[Call]:
    """Digits in a quiet room, with or without a prompt."""
    silent = Playback(np.zeros(FRAMES, np.float32), is_ideal=True)
    call = random_call(
        rng, corpus, random_playback(rng, corpus) if rng.random() < 0.4 else silent, False
    )
    tones = sources.keypad(rng, FRAMES) * from_db(rng.uniform(-36, -16))
    tones = soxr.resample(tones, RATE_HZ, call.rate_hz)
    return [replace(call, mic=call.mic + tones, tones=call.tones + tones)]


def _odd_echo(rng: Generator, corpus: Corpus) -> list[Call]:
    """A client plays at a wrong rate, or the sound moves to a loudspeaker in mid-call."""
    far = played = far_end(rng, corpus, is_agent=True)
    if rng.random() < 0.4:
        ratio = 1 + rng.choice([-1, 1]) * rng.uniform(0.002, 0.015)
        played = np.pad(soxr.resample(far, 1, ratio), (0, FRAMES))[:FRAMES]
    else:
        played = far * (np.arange(FRAMES) > rng.uniform(2, 8) * RATE_HZ)
    played = np.pad(played, (int(rng.uniform(0.2, 0.35) * RATE_HZ), 0))[:FRAMES]
    playback = Playback(far, devices.echo_path(rng, played + 1e-9, True), is_ideal=True)
    call = random_call(rng, corpus, playback, has_voice=rng.random() < 0.6)
    return [replace(call, echo=str(rng.choice(["unknown", "likely"])))]


def _rough_echo(rng: Generator, corpus: Corpus) -> list[Call]:
    """An agent in a quiet room, over a bad network. The filter does well between the faults."""
    far = played = far_end(rng, corpus, is_agent=True)
    kind = rng.random()
    if kind < 0.25:
        played = transport.jitter_buffer(rng, played, far, least_s=0.001)
    elif kind < 0.4:
        played, far = transport.buffers(rng, played, False), transport.with_holes(rng, far)
    for _ in range(rng.integers(1, 3) * (kind >= 0.4)):
        played = transport.unsteady(rng, played)
    response = devices.room(rng, log_uniform(rng, 0.1, 0.4), rng.uniform(2, 15))
    playback = Playback(far, devices.convolved(played, response), is_ideal=True)
    calls = [random_call(rng, corpus, playback, has_voice) for has_voice in (True, False)]
    return [calls[0], _gated(calls[1]) if rng.random() < 0.2 else calls[1]]


def _gated(call: Call) -> Call:
    """The client sends digital silence while its microphone is quiet."""
    is_open = abs(call.mic) > 0.05 * sources.active_rms(call.mic)
    is_open = ndimage.maximum_filter1d(is_open, 2401, origin=1200)
    parts = {name: getattr(call, name) * is_open for name in ("mic", "voice", "tones", "noise")}
    return replace(call, **parts)


def _gated_replies(rng: Generator, corpus: Corpus) -> list[Call]:
    """Each reply has a delay of its own, and what opens the gate may be its echo or a voice."""
    far = at_level(sources.talk(rng, corpus.read, FRAMES, 0.2, 1.2, 1, 2.5), rng.uniform(-30, -16))
    room = devices.room(rng, log_uniform(rng, 0.1, 0.4), rng.uniform(0, 15))
    echo = devices.convolved(transport.jitter_buffer(rng, far, far), room)
    playback = Playback(far, echo, is_ideal=True)
    return [_gated(random_call(rng, corpus, playback, has_voice=rng.random() < 0.2))]


def _music(rng: Generator, corpus: Corpus) -> list[Call]:
    """Each new note excites the room where the filter has learned nothing, and sounds voiced."""
    far = (sources.music if rng.random() < 0.8 else sources.melody)(rng, FRAMES)
    far = at_level(far, rng.uniform(-30, -16))
    room = devices.room(rng, log_uniform(rng, 0.1, 0.7), rng.uniform(-5, 12))
    echo = devices.convolved(transport.buffers(rng, far, False), room)
    playback = Playback(far, echo, is_ideal=True)
    return [random_call(rng, corpus, playback, has_voice=rng.random() < 0.45)]


def _talk_over_splices(rng: Generator, corpus: Corpus) -> list[Call]:
    """A voice as loud as the echo must pass, however rough the call or broken the reference."""
    far = played = far_end(rng, corpus, is_agent=True)
    if rng.random() < 0.4:
        played, far = transport.buffers(rng, played, False), transport.with_holes(rng, far)
    else:
        played = transport.unsteady(rng, played, ("splice",))
    echo = devices.convolved(played, devices.room(rng, rng.uniform(0.1, 0.4), rng.uniform(2, 15)))
    voice = sources.talk(rng, corpus.read, FRAMES, rng.uniform(2, 5), 2, longest_s=2)
    call = with_near_end(rng, far, at_level(voice, 0), quiet_room(rng))
    echo *= sources.active_rms(call.voice) * from_db(rng.normal(-2, 4)) / sources.active_rms(echo)
    return [replace(call, mic=call.mic + echo)]


def _harsh_echo(rng: Generator, corpus: Corpus) -> list[Call]:
    """An overdriven device, most often with echo control of its own. The filter models little."""
    far = far_end(rng, corpus, is_agent=False)
    played = devices.loudspeaker(rng, devices.enhanced(rng, far))
    echo = devices.echo_path(rng, transport.buffers(rng, played, rng.random() < 0.5), False)
    playback = Playback(far, devices.half_cancelled(rng, echo) if rng.random() < 0.7 else echo)
    return [random_call(rng, corpus, playback, has_voice) for has_voice in (True, False)]


def _phone_agent(rng: Generator, corpus: Corpus) -> list[Call]:
    """A telephone line that loses packets, and plays each reply with a delay of its own."""
    far = far_end(rng, corpus, is_agent=True)
    played = transport.jitter_buffer(rng, transport.coded(rng, far, "ULAW"), far, least_s=0.06)
    room = devices.room(rng, log_uniform(rng, 0.1, 0.4), rng.uniform(2, 15))
    echo = devices.convolved(transport.with_holes(rng, played, 0.005, 0.04), room)
    playback = Playback(far, transport.coded(rng, echo, "ULAW"), is_ideal=True, is_narrow=True)
    return [random_call(rng, corpus, playback, has_voice=rng.random() < 0.5)]


def _strange_noise(rng: Generator, corpus: Corpus) -> list[Call]:
    """A long run learns the recorded noises by heart, unless many are changed beyond knowing."""
    clips = (corpus.read, corpus.studio, corpus.voices)[rng.choice(3, p=[0.5, 0.25, 0.25])]
    voice = sources.talk(rng, clips, FRAMES, rng.uniform(0.5, 3), 0.4, longest_s=10)
    noise = noises.strange(rng, corpus, FRAMES) * from_db(rng.uniform(-20, 3))
    return [with_near_end(rng, np.zeros_like(voice), at_level(voice, 0), noise)]


def _sudden_noise(rng: Generator, corpus: Corpus) -> list[Call]:
    """In a quiet room, or a network learns that whatever is loud and new is a voice."""
    clips = (corpus.read, corpus.studio, corpus.voices)[rng.choice(3, p=[0.6, 0.2, 0.2])]
    pause_s, longest_s = (0.3, 10) if rng.random() < 0.6 else (1.2, 0.8)
    voice = sources.talk(rng, clips, FRAMES, rng.uniform(0.5, 4), pause_s, 1, longest_s, 0.5)
    if rng.random() < 0.5:
        noise = noises.events(rng, corpus, FRAMES) * from_db(rng.uniform(-12, 8))
    else:
        noise = noises.clatter(rng, corpus, FRAMES) * from_db(rng.uniform(-20, 0))
    return [with_near_end(rng, np.zeros_like(voice), at_level(voice, 0), noise)]


def _words_in_clatter(rng: Generator, corpus: Corpus) -> list[Call]:
    """Between single words, any click may be the next word's start. The loudest outdo the voice."""
    clips = (corpus.read, corpus.studio, corpus.voices)[rng.choice(3, p=[0.6, 0.2, 0.2])]
    voice = sources.talk(rng, clips, FRAMES, rng.uniform(0.3, 2), 1.3, 1, 0.8, hissing_share=0.6)
    noise = (
        noises.typing(rng, FRAMES) if rng.random() < 0.3 else noises.clatter(rng, corpus, FRAMES)
    )
    noise = at_level(noise + 1e-9, rng.uniform(-14, 3))
    return [with_near_end(rng, np.zeros_like(voice), at_level(voice, 0), noise)]


def _robot(rng: Generator, corpus: Corpus) -> list[Call]:
    """A head that holds the microphone turns while it talks, and its motor is heard."""
    far = far_end(rng, corpus, is_agent=True)
    room = devices.room(rng, rng.uniform(0.1, 0.5), rng.uniform(0, 15))
    echo = at_level(devices.convolved(transport.swaying(rng, far), room), rng.normal(0, 4))
    noise = at_level(motor_beside(rng, echo) + 1e-9, rng.uniform(-32, -8)) + quiet_room(rng)
    voice = at_level(sources.talk(rng, corpus.read, FRAMES, rng.uniform(2, 8), 3, longest_s=2), 0)
    return [with_near_end(rng, far, voice * (rng.random() < 0.6), noise, echo)]


def _handling(rng: Generator, corpus: Corpus) -> list[Call]:
    """The device is bumped in the middle of a call, which can overdrive its microphone."""
    calls = _echo(rng, corpus)
    for place, call in enumerate(calls):
        peak = sources.active_rms(call.mic) * from_db(rng.uniform(12, 38))
        mic = call.mic + noises.bumps(rng, len(call.mic)) * peak
        gain = 1 / np.maximum(abs(mic), 1)
        calls[place] = replace(
            call, mic=mic * gain, voice=call.voice * gain, tones=call.tones * gain
        )
    return calls


def _disturbed(rng: Generator, corpus: Corpus, make_noise: Callable[[], Audio]) -> list[Call]:
    """Something sounds beside the device in the middle of a call."""
    calls = (_echo, _harsh_echo)[rng.integers(2)](rng, corpus)
    for place, call in enumerate(calls):
        noise = soxr.resample(at_level(make_noise(), 0), RATE_HZ, call.rate_hz)
        noise *= sources.active_rms(call.mic) * from_db(rng.uniform(-20, 3))
        calls[place] = replace(call, mic=call.mic + noise)
    return calls


def _idle_far_end(rng: Generator, corpus: Corpus) -> list[Call]:
    far = at_level(sources.steady_noise(rng, FRAMES), rng.uniform(-80, -45))
    return [random_call(rng, corpus, Playback(far), has_voice=rng.random() < 0.95)]


def _silent_far_end(rng: Generator, corpus: Corpus) -> list[Call]:
    far = np.zeros(FRAMES, np.float32)
    return [random_call(rng, corpus, Playback(far), has_voice=rng.random() < 0.93)]


SCENES: dict[str, Callable[[Generator, Corpus], list[Call]]] = {
    "echo": _echo,
    "headset": _headset,
    "first_words": _first_words,
    "cold_starts": _cold_starts,
    "odd_echo": _odd_echo,
    "rough_echo": _rough_echo,
    "talk_over_splices": _talk_over_splices,
    "harsh_echo": _harsh_echo,
    "phone_agent": _phone_agent,
    "gated_replies": _gated_replies,
    "music": _music,
    "robot": _robot,
    "handling": _handling,
    "rubbing": lambda rng, corpus: _disturbed(rng, corpus, lambda: noises.rubs(rng, FRAMES)),
    "events_in_call": lambda rng, corpus: _disturbed(
        rng, corpus, lambda: noises.events(rng, corpus, FRAMES)
    ),
    "sudden_noise": _sudden_noise,
    "words_in_clatter": _words_in_clatter,
    "keypad": _keypad,
    "cries": _cries,
    "baby": lambda rng, corpus: _cries(rng, corpus, noises.baby),
    "lone_baby": lambda rng, corpus: _cries(rng, corpus, noises.baby, talking_share=0),
    "strange_noise": _strange_noise,
    "openings": _openings,
    "clean_voice": _clean_voice,
    "idle_far_end": _idle_far_end,
    "silent_far_end": _silent_far_end,
    "full_band_echo": lambda rng, corpus: [_full_band_call(rng, corpus, has_far=True)],
    "full_band_silent_far_end": lambda rng, corpus: [_full_band_call(rng, corpus, has_far=False)],
}


def make_calls(rng: Generator, corpus: Corpus, counts: Mapping[str, int]) -> Iterator[Call]:
    """The calls of so many of each of the SCENES."""
    for name, count in counts.items():
        for _ in range(count):
            yield from SCENES[name](rng, corpus)
