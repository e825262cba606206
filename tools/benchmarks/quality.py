"""Echo removed and voice kept on recordings from real devices.

Every pair goes at 16 kHz through a fresh canceller in 10 ms blocks, with no delay hint.
Each figure is a mean over clips:

  erle                       far-end clips: microphone over output energy, cold start included
  far_echo                   far-end clips: AECMOS echo score
  double_echo, double_voice  double-talk clips: AECMOS echo and degradation scores
  near_voice                 near-end clips: AECMOS degradation score
  stoi, pesq                 far-end clips with a known voice added from the midpoint

From Python, for any function `(mic, far, rate) -> clean`:

    means(evaluate(system, load_clips(data), load_talkers(data), figures=CHEAP))
"""

import argparse
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

import numpy as np

from tools.benchmarks import command, scores
from tools.benchmarks.data import FULL_RATE_HZ, RATE_HZ, Clip, high_passed, load_clips, load_talkers
from tools.benchmarks.peers import Audio
from tools.benchmarks.systems import STREAMS, SYSTEMS, System

# Each figure with its number of decimals.
FIGURES = {
    "erle": 1,
    "far_echo": 2,
    "double_echo": 2,
    "double_voice": 2,
    "near_voice": 2,
    "stoi": 3,
    "pesq": 2,
}
CHEAP = ("erle", "stoi", "pesq")
# What AECMOS's echo and degradation scores are called for each kind of clip.
AECMOS_FIGURES = {
    "far": ("far_echo", None),
    "double": ("double_echo", "double_voice"),
    "near": (None, "near_voice"),
}
# A voice cannot be added to a recording that is already clipped: it would have been clipped too.
CLIPPED_RECORDING = "QFkrZZ"
MIX_PEAK = 0.99

ClipScores = dict[str, dict[str, float]]


@dataclass(frozen=True)
class VoiceOverEcho:
    """A far-end recording whose microphone has `voice` added over `span`."""

    clip: Clip
    voice: Audio
    span: slice


def add_voice(clip: Clip, talker: Audio, voice_to_echo_db: float = 0.0) -> VoiceOverEcho:
    """Add the talker from the clip's midpoint, at the microphone's RMS unless told otherwise."""
    start = len(clip.mic) // 2
    voice = high_passed(talker, clip.rate)[: len(clip.mic) - start]
    voice *= np.sqrt(np.mean(clip.mic**2) / np.mean(voice**2)) * 10 ** (voice_to_echo_db / 20)
    span = slice(start, start + len(voice))
    mic = clip.mic.copy()
    mic[span] += voice
    gain = min(1.0, MIX_PEAK / float(np.abs(mic).max()))
    return VoiceOverEcho(replace(clip, mic=mic * gain), voice * gain, span)


def unclipped_echoes(clips: Sequence[Clip]) -> Iterator[Clip]:
    return (clip for clip in clips if clip.talk == "far" and CLIPPED_RECORDING not in clip.name)


def evaluate(
    system: System,
    clips: Sequence[Clip],
    talkers: Sequence[Audio],
    figures: Collection[str] = tuple(FIGURES),
) -> ClipScores:
    """Each clip's figures. Clips that none of `figures` needs are not run."""
    result: ClipScores = {}
    for clip in clips:
        wants_erle = clip.talk == "far" and "erle" in figures
        wants_aecmos = any(name in figures for name in AECMOS_FIGURES[clip.talk])
        if not (wants_erle or wants_aecmos):
            continue
        clean = system(clip.mic, clip.far, clip.rate)
        row = result[clip.name] = {"erle": scores.removed_db(clip.mic, clean)} if wants_erle else {}
        if wants_aecmos:
            ratings = zip(AECMOS_FIGURES[clip.talk], scores.aecmos(clip, clean), strict=True)
            row.update({name: rating for name, rating in ratings if name and name in figures})
    scorers = {n: f for n, f in (("stoi", scores.stoi), ("pesq", scores.pesq)) if n in figures}
    if scorers:
        for clip, talker in zip(unclipped_echoes(clips), cycle(talkers)):
            mix = add_voice(clip, talker)
            clean = system(mix.clip.mic, clip.far, clip.rate)[mix.span]
            row = result.setdefault(clip.name, {})
            row.update({name: score(mix.voice, clean) for name, score in scorers.items()})
    return result


def means(by_clip: ClipScores) -> dict[str, float]:
    columns = {name: [row[name] for row in by_clip.values() if name in row] for name in FIGURES}
    return {name: float(np.mean(values)) for name, values in columns.items() if values}


class _Timed:
    """A system that adds up its own CPU time."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.audio_s = self.cpu_s = 0.0
        silence = np.zeros(RATE_HZ, np.float32)
        system(silence, silence, RATE_HZ)  # compiling and loading are not timed

    def __call__(self, mic: Audio, far: Audio, rate: int) -> Audio:
        start = time.process_time()
        clean = self._system(mic, far, rate)
        self.cpu_s += time.process_time() - start
        self.audio_s += len(mic) / rate
        return clean


def _cells(row: Mapping[str, float], figures: Sequence[str]) -> list[str]:
    return [f"{row[name]:.{FIGURES[name]}f}" if name in row else "" for name in figures]


def _compare_rates(data: Path, systems: Sequence[str]) -> dict[str, ClipScores]:
    """ERLE of the far-end clips that were recorded at 48 kHz, run at 16 kHz and at 48 kHz."""
    clips = {
        f"erle_{rate // 1000}k": load_clips(data, talk="far", rate=rate, recorded_at=FULL_RATE_HZ)
        for rate in (RATE_HZ, FULL_RATE_HZ)
    }
    result: dict[str, ClipScores] = {name: {} for name in systems}
    rows = []
    for name, by_clip in result.items():
        for key, at_rate in clips.items():
            for clip, row in evaluate(SYSTEMS[name], at_rate, [], ["erle"]).items():
                by_clip.setdefault(clip, {})[key] = row["erle"]
        pairs = {clip: list(row.values()) for clip, row in by_clip.items()}
        pairs["mean"] = list(np.mean(list(pairs.values()), axis=0))
        for clip, (low, high) in pairs.items():
            rows.append([name, clip, f"{low:.1f}", f"{high:.1f}", f"{high - low:+.1f}"])
    command.print_table(["system", "clip", *clips, "change"], rows)
    return result


def _measure(arguments: argparse.Namespace) -> object:
    if arguments.full_rate:
        return _compare_rates(arguments.data, arguments.systems)
    figures = CHEAP if arguments.cheap else arguments.figures
    needs_all = any(name.startswith(("double", "near")) for name in figures)
    clips = load_clips(arguments.data, talk=None if needs_all else "far")
    talkers = load_talkers(arguments.data)
    result, rows = {}, []
    for name in arguments.systems:
        system = _Timed(SYSTEMS[name])
        by_clip = evaluate(system, clips, talkers, figures)
        speed = None if name == "untouched" else system.audio_s / system.cpu_s
        result[name] = {"mean": means(by_clip), "times_real_time": speed, "clips": by_clip}
        rows.append([name, *_cells(means(by_clip), figures), f"{speed:.0f}" if speed else ""])
        if arguments.clips:
            lines = [[clip, *_cells(row, figures)] for clip, row in by_clip.items()]
            command.print_table([name, *figures], lines)
    command.print_table(["system", *figures, "times real time"], rows)
    return result


def main() -> None:
    parser = command.new_parser(__doc__)
    command.add_choice_list(parser, "--systems", SYSTEMS, ["untouched", *STREAMS])
    command.add_choice_list(parser, "--figures", FIGURES)
    parser.add_argument("--cheap", action="store_true", help=f"only {', '.join(CHEAP)}")
    parser.add_argument("--clips", action="store_true", help="also print every clip's figures")
    parser.add_argument(
        "--full-rate",
        action="store_true",
        help="instead, compare ERLE at 48 and 16 kHz on the far-end clips recorded at 48 kHz",
    )
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
