"""Echo removed and voice kept when real far-end recordings come over an ordinary network.

The far-end clips run as in `quality`, but the microphone's sound is changed from 2 s on:

  stalls   every 2 s or so it stands still for 30 to 150 ms, as when the client runs dry
  splices  three times a second 3 to 15 ms are dropped or repeated, as a jitter buffer does
  loss     2% of its 20 ms packets are left out, and nobody says so
  all      the three together

The echo starts 300 ms later than it was recorded, which is the network's round trip. ERLE is over
the whole clip. PESQ is for a known voice that is added afterwards, as in `quality`.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from tools.benchmarks import command
from tools.benchmarks.data import RATE_HZ, load_clips, load_talkers
from tools.benchmarks.peers import Audio
from tools.benchmarks.quality import evaluate, means
from tools.benchmarks.systems import SYSTEMS

ROUND_TRIP_FRAMES = 300 * RATE_HZ // 1000
FIRST_FRAME = 2 * RATE_HZ
PACKET_FRAMES = 20 * RATE_HZ // 1000
FADE_FRAMES = 2 * RATE_HZ // 1000


def _moments(rng: Generator, sound: Audio, per_s: float) -> list[int]:
    """Last first, so that an edit leaves the others' places as they are."""
    last = len(sound) - RATE_HZ // 2
    count = round(per_s * (last - FIRST_FRAME) / RATE_HZ)
    return sorted(rng.integers(FIRST_FRAME, last, count).tolist(), reverse=True)


def stalled(rng: Generator, sound: Audio) -> Audio:
    """The room's own noise, taken from its quietest moment, fills each stall."""
    longest = 150 * RATE_HZ // 1000
    pieces = sound[FIRST_FRAME:][: (len(sound) - FIRST_FRAME) // longest * longest]
    pieces = pieces.reshape(-1, longest)
    noise = pieces[pieces.std(axis=1).argmin()]
    for at in _moments(rng, sound, 0.5):
        sound = np.insert(sound, at, noise[: rng.integers(longest // 5, longest)])
    return sound


def spliced(rng: Generator, sound: Audio) -> Audio:
    rise = np.linspace(0, 1, FADE_FRAMES, dtype=sound.dtype)
    for at in _moments(rng, sound, 3):
        to = at + int(rng.choice([-1, 1]) * rng.uniform(0.003, 0.015) * RATE_HZ)
        joint = (1 - rise) * sound[at : at + FADE_FRAMES] + rise * sound[to : to + FADE_FRAMES]
        sound = np.concatenate([sound[:at], joint, sound[to + FADE_FRAMES :]])
    return sound


def thinned(rng: Generator, sound: Audio) -> Audio:
    is_lost = np.repeat(rng.random(len(sound) // PACKET_FRAMES + 1) < 0.02, PACKET_FRAMES)
    is_lost[:FIRST_FRAME] = False
    return sound[~is_lost[: len(sound)]]


FAULTS: dict[str, list[Callable[[Generator, Audio], Audio]]] = {
    "none": [],
    "stalls": [stalled],
    "splices": [spliced],
    "loss": [thinned],
    "all": [stalled, spliced, thinned],
}


def over_network(fault: str, mic: Audio, far: Audio, seed: int) -> tuple[Audio, Audio]:
    """Both at 16 kHz, cut to the shorter."""
    rng, mic = np.random.default_rng(seed), np.pad(mic, (ROUND_TRIP_FRAMES, 0))
    for change in FAULTS[fault]:
        mic = change(rng, mic)
    return mic[: len(far)], far[: len(mic)]


def _measure(arguments: argparse.Namespace) -> object:
    recorded, talkers = load_clips(arguments.data, talk="far"), load_talkers(arguments.data)
    result, rows = {}, []
    for fault in FAULTS:
        pairs = (over_network(fault, c.mic, c.far, seed) for seed, c in enumerate(recorded))
        clips = [
            replace(c, mic=mic, far=far) for c, (mic, far) in zip(recorded, pairs, strict=True)
        ]
        result[fault] = {
            name: means(evaluate(SYSTEMS[name], clips, talkers, ("erle", "pesq")))
            for name in arguments.systems
        }
        rows.append(
            [fault, *(f"{m['erle']:.1f} / {m['pesq']:.2f}" for m in result[fault].values())]
        )
    command.print_table(["ERLE, dB / PESQ", *arguments.systems], rows)
    return result


def main() -> None:
    parser = command.new_parser(__doc__)
    command.add_choice_list(parser, "--systems", SYSTEMS, ["default", "aec3"])
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
