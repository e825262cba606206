"""Score the product on the talkers and noises that training holds out.

Choose between runs, and set every constant that follows the network, by these figures.

calls  the quality benchmark's figures, on simulated calls
noise  the noisy-speech benchmark's
"""

import argparse
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np

from echo_ddsaf.canceller._suppressor import _network
from tools.benchmarks import command, scores
from tools.benchmarks.data import RATE_HZ, Clip, read_mono
from tools.benchmarks.near_end import noise
from tools.benchmarks.systems import SYSTEMS, System
from tools.training import checkpoint
from tools.training.calls.call import Call
from tools.training.calls.corpus import held_out_files, load_corpus
from tools.training.calls.scenes import make_calls

_ECHOES = 30
# PESQ says little of a voice that is shorter, or that lies far under its echo.
_LEAST_VOICE_S = 2
_MOST_ECHO_DB = 10


def held_out_calls(data: Path, work: Path) -> list[Call]:
    corpus = load_corpus(data, work).split()[1]
    calls = make_calls(np.random.default_rng(0), corpus, {"echo": _ECHOES})
    return [call for call in calls if call.rate_hz == RATE_HZ and not call.tones.any()]


def judge_calls(system: System, calls: list[Call]) -> dict[str, float]:
    figures = defaultdict(list)
    for call in calls:
        clean, voiced = system(call.mic, call.far, RATE_HZ), abs(call.voice) > 1e-4
        if not voiced.any():
            figures["erle"].append(scores.removed_db(call.mic, clean))
            figures["far_echo"].append(scores.aecmos(_as_clip(call, "far"), clean)[0])
            continue
        echo, voice = scores.aecmos(_as_clip(call, "double"), clean)
        figures["double_echo"].append(echo)
        figures["double_voice"].append(voice)
        span = slice(*np.flatnonzero(voiced)[[0, -1]])
        is_long = voiced.sum() > _LEAST_VOICE_S * RATE_HZ
        if is_long and scores.removed_db(call.mic[span], call.voice[span]) < _MOST_ECHO_DB:
            figures["stoi"].append(scores.stoi(call.voice[span], clean[span]))
            figures["pesq"].append(scores.pesq(call.voice[span], clean[span]))
    return {name: float(np.mean(values)) for name, values in sorted(figures.items())}


def _as_clip(call: Call, talk: str) -> Clip:
    return Clip(name="", talk=talk, rate=RATE_HZ, mic=call.mic, far=call.far, score_from_s=0.0)


def judge_noise(system: System, data: Path) -> dict[str, float]:
    talkers, noises = ([read_mono(path) for path in kind] for kind in held_out_files(data))
    return noise.judge(system, noise.to_voices(talkers), noises)


def using(path: Path | None) -> AbstractContextManager[object]:
    """Within this, a new canceller has a checkpoint's network instead of the shipped one."""
    if path is None:
        return nullcontext()
    weights = _network.arrange(checkpoint.load(path).under("weights"))
    return patch.object(_network, "shipped_weights", return_value=weights)


def _measure(arguments: argparse.Namespace) -> object:
    result = {}
    with using(arguments.checkpoint):
        if "calls" in arguments.parts:
            calls = held_out_calls(arguments.data, arguments.work)
            for name in ("default", "denoise"):
                result[f"calls, {name}"] = judge_calls(SYSTEMS[name], calls)
        if "noise" in arguments.parts:
            result["noise, denoise"] = judge_noise(SYSTEMS["denoise"], arguments.data)
    for part, figures in result.items():
        command.print_records([{"part": part, **figures}])
    return result


if __name__ == "__main__":
    parser = command.new_parser(__doc__)
    parser.add_argument("work", type=Path, help="training's folder, for its decoded sound")
    parser.add_argument("--checkpoint", type=Path, help="default: the shipped networks")
    command.add_choice_list(parser, "--parts", ["calls", "noise"])
    command.run(parser, _measure)
