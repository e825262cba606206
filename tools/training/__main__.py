"""Train one of the two networks on simulated calls, and write its weights.

Run it again with the same arguments to go on after an interruption. Both networks can share a WORK
folder. Use a new one after changing the seed, the simulator or the engine: its calls are kept.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from echo_ddsaf import EchoError
from echo_ddsaf.canceller._suppressor import _network
from tools.benchmarks.command import positive
from tools.training import model
from tools.training.calls.corpus import load_corpus
from tools.training.examples import FEATURE_STEP, shard
from tools.training.fit import fit
from tools.training.loss import AIMS

VALIDATION_SHARDS = 8


class Recipe(NamedTuple):
    units: int
    noisy_shards: int  # more calls, with noise and no echo
    updates: int


# The denoiser must also tell a voice from every noise, so it is wider. The updates are what one
# core without bfloat16 does in about 75 minutes.
RECIPES = {"suppressor": Recipe(128, 0, 27_000), "denoiser": Recipe(192, 70, 18_000)}


def train(arguments: argparse.Namespace) -> None:
    name, work, seed = arguments.network, arguments.work, arguments.seed
    output = arguments.output or Path(_network.__file__).with_name(f"{name}.npz")
    torch.manual_seed(seed)
    units, noisy_shards, updates = RECIPES[name]
    network = model.load(arguments.start, units) if arguments.start else model.Suppressor(units)
    work.mkdir(parents=True, exist_ok=True)
    corpus, held_out = load_corpus(arguments.data, work).split()
    validation, training = [], []
    for i in range(VALIDATION_SHARDS):
        validation.extend(shard(work, f"validation{i}", [seed, 0, i], held_out))
    for i in range(arguments.shards):
        training.extend(shard(work, f"training{i}", [seed, 1, i], corpus))
        print(f"simulated {len(training)} calls", end="\r", flush=True)
    for i in range(min(noisy_shards, arguments.shards)):
        training.extend(shard(work, f"noisy{i}", [seed, 2, i], corpus, with_echo=False))
    del corpus, held_out
    updates = arguments.updates or updates
    fit(network, AIMS[name], training, validation, updates, seed, work / f"{name}.pt")
    features = validation[-1]["features"].astype(np.float32) * FEATURE_STEP
    difference = model.export(network, features, output)
    print(f"wrote {output}; its outputs are within {difference:.1e} of torch's")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.training", description=__doc__)
    parser.add_argument("network", choices=AIMS)
    parser.add_argument(
        "data", type=Path, help="the data folder; see tools/training/calls/corpus.py"
    )
    parser.add_argument("work", type=Path, help="for simulated calls (54 MB a shard) and state")
    parser.add_argument("--start", type=Path, metavar="FILE", help="weights to go on from")
    parser.add_argument("--shards", type=positive, default=240, help="of 25 calls")
    parser.add_argument("--updates", type=positive, help="default: the network's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="default: the package's file")
    try:
        train(parser.parse_args())
    except (EchoError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
