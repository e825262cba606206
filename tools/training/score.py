"""Score a checkpoint's gains on the product's own error, with no rule after them.

validation  the noisy-speech benchmark's method, on the read talkers and noises that training holds
            out. Choose between runs by this, or by the validation loss.
noise       the noisy-speech benchmark itself
recordings  the quality benchmark, on real echo
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from tools.benchmarks import command, quality
from tools.benchmarks.data import load_clips, load_talkers, read_mono
from tools.benchmarks.near_end import noise
from tools.benchmarks.systems import System
from tools.training import checkpoint
from tools.training.calls.corpus import held_out_files
from tools.training.calls.sources import Audio
from tools.training.examples import bins_of_bands, synthesise, watch
from tools.training.features import SPEECH_BANDS, STEP_HOPS
from tools.training.model import TRUNK_STEPS, Network, from_weights

# Silence after a clip, which brings out its last frame.
_FLUSH_S = 0.05


def as_system(network: Network) -> System:
    @torch.no_grad()
    def run(mic: Audio, far: Audio, rate_hz: int) -> Audio:
        seen = watch(*(np.pad(x, (0, int(_FLUSH_S * rate_hz))) for x in (mic, far)), rate_hz)
        steps = len(seen.of_whole) // TRUNK_STEPS * TRUNK_STEPS
        of_bands, of_whole = (torch.tensor(x[:steps, None]) for x in (seen.of_bands, seen.of_whole))
        low, top = of_bands[:, :, :SPEECH_BANDS], of_bands[:, :, SPEECH_BANDS:]
        context, _, _ = network(low, of_whole, network.no_memory(1))
        gains = torch.empty(of_bands.shape[:3])
        for phase in range(TRUNK_STEPS):
            these = slice(phase, None, TRUNK_STEPS)
            parts = network.gains(context, low[these]), network.top_gains(context, top[these])
            gains[these] = torch.cat(parts, dim=2)
        by_hop = np.repeat(gains[:, 0].numpy() @ bins_of_bands(seen), STEP_HOPS, axis=0)
        return synthesise(seen.error[: len(by_hop)] * by_hop, seen.layout)[: len(mic)]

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
    torch.set_num_threads(1)
    system = as_system(from_weights(checkpoint.load(arguments.checkpoint).under("weights")))
    result = {}
    for part in arguments.parts:
        result[part] = PARTS[part](system, arguments.data)
        command.print_records([{"part": part, **result[part]}])
    return result


if __name__ == "__main__":
    parser = command.new_parser(__doc__)
    parser.add_argument("checkpoint", type=Path)
    command.add_choice_list(parser, "--parts", PARTS, ["validation"])
    command.run(parser, _measure)
