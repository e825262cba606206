"""How often a wake word is found over the device's own music, after each canceller.

The engine is microWakeWord with its model "okay nabu", both from PyPI's pymicro-wakeword. The
phrase is synthetic: three Piper voices say it, and a take is used only if the engine finds it in
the quiet room. The suppressor was trained with these voices, though not with this phrase.

Each call is one clip of DATA/music, mixed to mono, through one measured room, 20 ms late, with
white noise at -70 dBFS. After 6 s the phrase comes every 4 s, four times, with no room of its own.
A try counts if the engine fires between the phrase's start and 1 s after its end. The music's
level at the microphone is given over the voice's. The loudspeaker does not distort.

Run it from the root of the checkout: python -m tools.benchmarks.live.wake_words DATA
"""

import argparse
from collections.abc import Iterator
from itertools import cycle, islice, product

import numpy as np
import soxr
from scipy.signal import fftconvolve

from echo_ddsaf import EchoError
from tools.benchmarks.command import Records, add_choice_list, new_parser, print_records, run
from tools.benchmarks.data import RATE_HZ, files_in, read_mono
from tools.benchmarks.peers import Audio
from tools.benchmarks.systems import SYSTEMS

PHRASE = "Okay Nabu."
VOICES = "en_US-john-medium", "en_GB-cori-high", "en_US-ljspeech-medium"
COMPARED = "untouched", "speex", "speex-pre", "aec3", "default"
MUSIC_OVER_VOICE_DB = 0, 10, 20
VOICE_RMS, FAR_RMS, NOISE_RMS = 0.01, 0.1, 10 ** (-70 / 20)
ROOMS = 6
TRIES = 4  # in each call
LEARNING_S, EVERY_S, GRACE_S = 6, 4, 1
DELAY_FRAMES = RATE_HZ // 50
STEP_FRAMES = RATE_HZ // 100
MOST_TAKES = 60


def firings(audio: Audio) -> list[int]:
    """The frames at which the engine says that it has heard the phrase."""
    from pymicro_wakeword import MicroWakeWord, MicroWakeWordFeatures, Model

    engine, features = MicroWakeWord.from_builtin(Model.OKAY_NABU), MicroWakeWordFeatures()
    samples = np.rint(32767 * audio.clip(-1, 1)).astype("<i2")
    return [
        at
        for at in range(0, len(samples), STEP_FRAMES)
        for step in features.process_streaming(samples[at : at + STEP_FRAMES].tobytes())
        if engine.process_streaming(step)
    ]


def at_level(sound: Audio, rms: float) -> Audio:
    return sound * np.float32(rms / sound.std())


def noise(frames: int) -> Audio:
    return NOISE_RMS * np.random.default_rng(0).standard_normal(frames, np.float32)


def takes() -> Iterator[Audio]:
    import onnxruntime

    from tools.make_recordings import load_voice

    onnxruntime.set_seed(1)  # Piper draws its noise inside the model
    for name in islice(cycle(VOICES), MOST_TAKES):
        (spoken,) = load_voice(name).synthesize(PHRASE)
        take = at_level(
            soxr.resample(spoken.audio_float_array, spoken.sample_rate, RATE_HZ), VOICE_RMS
        )
        quiet = np.pad(take, (3 * RATE_HZ, GRACE_S * RATE_HZ))
        if firings(quiet + noise(len(quiet))):
            yield take


def measure(arguments: argparse.Namespace) -> Records:
    frames = (LEARNING_S + TRIES * EVERY_S) * RATE_HZ
    clips = [read_mono(path) for path in files_in(arguments.data / "music", "*.flac")]
    rooms = [it for it in files_in(arguments.data / "rooms", "*.wav") if "g168" not in it.name]
    rooms = rooms[:: max(1, len(rooms) // ROOMS)][:ROOMS]
    if not (usable := list(islice(takes(), 3 * TRIES))):
        raise EchoError("the engine finds the phrase in none of the takes")
    phrases, starts = cycle(usable), range(LEARNING_S * RATE_HZ, frames, EVERY_S * RATE_HZ)
    found = dict.fromkeys(product(arguments.systems, MUSIC_OVER_VOICE_DB), 0)
    for clip, room in product(clips, rooms):
        far = at_level(np.resize(clip, frames), FAR_RMS)
        echo = fftconvolve(far, np.pad(read_mono(room), (DELAY_FRAMES, 0)))[:frames]
        near, windows = noise(frames), []
        for start, take in zip(starts, phrases, strict=False):
            near[start : start + len(take)] += take
            windows.append(range(start, start + len(take) + GRACE_S * RATE_HZ))
        for system, over_db in found:
            mic = near + at_level(echo, VOICE_RMS * 10 ** (over_db / 20))
            fired = firings(SYSTEMS[system](mic, far, RATE_HZ))
            found[system, over_db] += sum(any(at in it for at in fired) for it in windows)
    records = [
        {"system": system, "tries": len(clips) * len(rooms) * TRIES}
        | {f"music +{over_db} dB": found[system, over_db] for over_db in MUSIC_OVER_VOICE_DB}
        for system in arguments.systems
    ]
    print_records(records)
    return records


def main() -> None:
    parser = new_parser(__doc__)
    add_choice_list(parser, "--systems", SYSTEMS, COMPARED)
    run(parser, measure)


if __name__ == "__main__":
    main()
