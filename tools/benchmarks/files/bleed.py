"""Voice kept and echo removed by the file mode when each side's file may also hold the other.

Two talkers from the data folder converse for 24 s. `both`: each file holds the other talker too.
`copy`: only the far file does. `echo`: only the microphone's does, which is the ordinary case.
Each line sums up every room, with the delays and levels drawn from a seeded shuffle.

    python -m tools.benchmarks.files.bleed DATA
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from echo_ddsaf.offline import cancel_arrays
from tools.benchmarks import command
from tools.benchmarks.data import RATE_HZ, files_in, load_talkers, read_mono

Audio = NDArray[np.float32]

SECONDS = 24
DELAYS_MS = (2, 5, 20, 60, 200, 600)
LEVELS_DB = (-6, -6, -12, -18, -24, -30)
LATE_S = (0, 0, 0, 0.3, -0.3, 2.5)  # by how much the microphone starts after the far end
ROOMS = {"small": (0.2, -8), "live": (0.6, 3)}  # RT60 in seconds, reflections over direct in dB
TALK = {
    "turns": lambda t: (t % 8 >= 4, t % 8 < 4),
    "overlapping": lambda t: ((t + 4) % 8 < 5.5, t % 8 < 5.5),
    "mostly the user": lambda t: (abs(t - 10) > 1.5, abs(t - 10) <= 1.5),
    "mostly the guest": lambda t: (abs(t - 10) <= 1.5, abs(t - 10) > 1.5),
    "both at once": lambda t: (t >= 0, t >= 0),
    "the user alone": lambda t: (t >= 0, t < 0),
    "the guest alone": lambda t: (t < 0, t >= 0),
}
LINES = [
    *(("both", talk) for talk in list(TALK)[:5]),
    *(("copy", talk) for talk in ("turns", "both at once", "the user alone")),
    *(("echo", talk) for talk in ("turns", "the guest alone")),
]
SPEECH_RMS, NOISE_RMS = 0.05, 1e-4


@dataclass(frozen=True)
class Conversation:
    mic: Audio
    far: Audio
    voice: Audio  # the user's, in the microphone
    turns: list[slice]  # the user's
    guest_alone: NDArray[np.bool_]  # from a second after the user stops


def response(room: str | Audio, rng: np.random.Generator) -> Audio:
    """With unit energy: none for "dry", decaying noise for a name in ROOMS, or the one given."""
    if not isinstance(room, str):
        taps = room[np.argmax(np.abs(room) > 0.3 * np.abs(room).max()) :]
    elif room == "dry":
        taps = np.ones(1)
    else:
        rt60_s, reflections_db = ROOMS[room]
        time_s = np.arange(round(rt60_s * RATE_HZ)) / RATE_HZ
        taps = rng.standard_normal(len(time_s)) * 10 ** (-3 * time_s / rt60_s)
        taps *= 10 ** (reflections_db / 20) / np.linalg.norm(taps)
        taps[0] = 1
    return taps / np.linalg.norm(taps)


def conversation(
    user: Audio,
    guest: Audio,
    *,
    delay_ms: float,
    level_db: float,
    room: str | Audio,
    ways: str = "both",
    talk: str = "turns",
    late_s: float = 0,
    seed: int = 0,
) -> Conversation:
    rng = np.random.default_rng(seed)
    mine, theirs = TALK[talk](np.arange(len(user)) / RATE_HZ)
    user, guest = (SPEECH_RMS / x.std() * x * on for x, on in ((user, mine), (guest, theirs)))

    def with_bleed(own: Audio, other: Audio, heard: bool) -> Audio:
        path = np.append(np.zeros(round(delay_ms * RATE_HZ / 1000)), response(room, rng))
        bleed = heard * 10 ** (level_db / 20) * signal.fftconvolve(other, path)[: len(own)]
        return (own + bleed + NOISE_RMS * rng.standard_normal(len(own))).astype(np.float32)

    mic, far = with_bleed(user, guest, ways != "copy"), with_bleed(guest, user, ways != "echo")
    alone = theirs & (signal.fftconvolve(mine, np.ones(RATE_HZ))[: len(mine)] < 0.5)
    start, far_start = (round(max(sign * late_s, 0) * RATE_HZ) for sign in (1, -1))
    alone[: far_start and far_start + RATE_HZ] = False  # the far file lacks what was played then
    edges = np.flatnonzero(np.diff(np.r_[0, mine[start:], 0])).reshape(-1, 2)
    turns = [slice(first, end) for first, end in edges if end - first > RATE_HZ // 2]
    return Conversation(mic[start:], far[far_start:], user[start:], turns, alone[start:])


def worst_turn_lost_db(scene: Conversation, clean: Audio) -> float:
    """How much of the voice's spectrogram the output lacks. Sound that is added earns nothing."""
    losses_db = [0.0]
    for turn in scene.turns:
        kept, said = (np.abs(signal.stft(x[turn], nperseg=512)[2]) for x in (clean, scene.voice))
        losses_db.append(-20 * np.log10(np.sum(np.minimum(kept, said) * said) / np.sum(said**2)))
    return float(max(losses_db))


def sweep(data: Path, seed: int) -> Iterator[tuple[dict[str, Any], Conversation]]:
    """Each run's conditions, and its conversation."""
    rng = np.random.default_rng(seed)
    high_pass = signal.butter(2, 80, "highpass", fs=RATE_HZ, output="sos")
    talkers = [signal.sosfilt(high_pass, x / x.std()) for x in load_talkers(data)]
    paths = [p for p in files_in(data / "rooms", "*.wav") if "g168" not in p.name]
    for (ways, talk), kind in product(LINES, ("dry", *ROOMS, "measured")):
        for values in zip(*map(rng.permutation, (DELAYS_MS, LEVELS_DB, LATE_S)), strict=True):
            user, guest = (
                np.resize(np.concatenate([talkers[k] for k in group]), SECONDS * RATE_HZ)
                for group in np.array_split(rng.permutation(len(talkers)), 2)
            )
            room = read_mono(paths[rng.integers(len(paths))]) if kind == "measured" else kind
            how: dict[str, Any] = {"ways": ways, "talk": talk}
            how.update(zip(("delay_ms", "level_db", "late_s"), map(float, values), strict=True))
            scene = conversation(user, guest, room=room, seed=int(rng.integers(1 << 30)), **how)
            yield {**how, "room": kind}, scene


def _scores(scene: Conversation) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        clean = cancel_arrays(mic=scene.mic, far=scene.far, sample_rate=RATE_HZ)
    before, after = (np.sum(x[scene.guest_alone] ** 2) + 1e-20 for x in (scene.mic, clean))
    return {
        "lost_db": worst_turn_lost_db(scene, clean),
        "removed_db": float(10 * np.log10(before / after)),
    }


def _measure(arguments: argparse.Namespace) -> object:
    records = [{**how, **_scores(scene)} for how, scene in sweep(arguments.data, arguments.seed)]
    rows = []
    for line, runs in groupby(records, lambda run: (run["ways"], run["talk"])):
        lost, removed = np.array([(run["lost_db"], run["removed_db"]) for run in runs]).T
        echo = [f"{np.median(removed):.1f}", f"{removed.min():.1f}"] if removed.any() else ["", ""]
        rows.append([*line, str(len(lost)), f"{np.median(lost):.2f}", f"{lost.max():.2f}", *echo])
    heads = ["voice lost, median", "worst", "echo removed, median", "worst"]
    command.print_table(["bleed", "talk", "runs", *heads], rows)
    return records


def main() -> None:
    parser = command.new_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
