"""Score a checkpoint's gains on the product's own error, with no rule after them.

validation  the noisy-speech benchmark's method, on the read talkers and noises that training holds
            out. Choose between runs by this, or by the validation loss.
noise       the noisy-speech benchmark itself
recordings  the quality benchmark, on real echo
"""

import argparse
from pathlib import Path

import numpy as np

from tools.benchmarks import command, quality
from tools.benchmarks.data import load_clips, load_talkers, read_mono
from tools.benchmarks.near_end import noise
from tools.benchmarks.systems import System
from tools.training import checkpoint
from tools.training.calls.corpus import held_out_files
from tools.training.calls.sources import Audio
from tools.training.examples import bins_of_bands, synthesise, watch
from tools.training.features import STEP_HOPS
from tools.training.kernels import run_network

# Silence after a clip, which brings out its last frame.
_FLUSH_S = 0.05


def as_system(path: Path, max_reduction_db: float = np.inf) -> System:
    weights = checkpoint.load(path).under("weights")

    def run(mic: Audio, far: Audio, rate_hz: int) -> Audio:
        seen = watch(*(np.pad(x, (0, int(_FLUSH_S * rate_hz))) for x in (mic, far)), rate_hz)
        gains = run_network(weights, seen.of_bands, seen.of_whole)[:, :-1] @ bins_of_bands(seen)
        gains = np.maximum(gains, 10 ** (-max_reduction_db / 20))
        return synthesise(seen.error * np.repeat(gains, STEP_HOPS, axis=0), seen.layout)[: len(mic)]

    return run


def _validation(system: System, data: Path) -> dict[str, float]:
    talkers, noises = ([read_mono(path) for path in kind] for kind in held_out_files(data))
    return noise.judge(system, noise.to_voices(talkers), noises)


def _noise(system: System, data: Path) -> dict[str, float]:
    return noise.judge(system, noise.to_voices(load_talkers(data)), noise.load_noises(data))


def _recordings(system: System, data: Path) -> dict[str, float]:
    return quality.means(quality.evaluate(system, load_clips(data), load_talkers(data)))


PARTS = {"validation": _validation, "noise": _noise, "recordings": _recordings}


def _measure(arguments: argparse.Namespace) -> object:
    system = as_system(arguments.checkpoint, arguments.max_reduction_db)
    result = {}
    for part in arguments.parts:
        result[part] = PARTS[part](system, arguments.data)
        command.print_records([{"part": part, **result[part]}])
    return result


if __name__ == "__main__":
    parser = command.new_parser(__doc__)
    parser.add_argument("checkpoint", type=Path)
    command.add_choice_list(parser, "--parts", PARTS, ["validation"])
    parser.add_argument(
        "--max-reduction-db",
        type=command.positive,
        default=np.inf,
        help="lower no band by more; the shipped denoiser keeps steady noise 23 dB down",
    )
    command.run(parser, _measure)
