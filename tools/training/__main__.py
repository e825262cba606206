"""Train the residual suppressor on simulated calls, and write its weights.

Run it again with the same arguments to go on after an interruption. Use a new WORK folder after
changing the seed, the simulator or the engine: the calls in it are kept.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from echo_ddsaf import EchoError
from echo_ddsaf.canceller._suppressor import _network
from tools.benchmarks.command import positive
from tools.benchmarks.data import read_mono
from tools.training.examples import CALLS_PER_SHARD, FEATURE_STEP, shard
from tools.training.fit import fit
from tools.training.model import export

# Every twelfth talker is heard in validation alone.
VALIDATION_EVERY = 12
VALIDATION_SHARDS = 2


def train(arguments: argparse.Namespace) -> None:
    paths = sorted(p for p in arguments.speech.glob("*") if p.suffix.lower() in (".flac", ".wav"))
    if len(paths) < 2:
        raise EchoError(f"{arguments.speech} needs two or more FLAC or WAV files, one a talker")
    talkers = [read_mono(path) for path in paths]
    held_out = talkers[::VALIDATION_EVERY]
    del talkers[::VALIDATION_EVERY]
    work, seed = arguments.work, arguments.seed
    work.mkdir(parents=True, exist_ok=True)
    validation, training = [], []
    for i in range(VALIDATION_SHARDS):
        validation.extend(shard(work, f"validation{i}", [seed, 0, i], held_out))
    for i in range(arguments.shards):
        training.extend(shard(work, f"training{i}", [seed, 1, i], talkers))
        print(f"simulated {len(training)} calls", flush=True)
    model = fit(training, validation, arguments.updates, seed, work / "checkpoint.pt")
    features = validation[0]["features"].astype(np.float32) * FEATURE_STEP
    difference = export(model, features, arguments.output)
    print(f"wrote {arguments.output}; its gains are within {difference:.1e} of torch's")


def main() -> None:
    shipped = Path(_network.__file__).with_name(_network.WEIGHTS_FILE)
    parser = argparse.ArgumentParser(prog="python -m tools.training", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of clean speech, one file a talker")
    parser.add_argument("work", type=Path, help="for simulated calls (175 MB a shard) and state")
    parser.add_argument("--shards", type=positive, default=80, help=f"of {CALLS_PER_SHARD} calls")
    parser.add_argument("--updates", type=positive, default=12_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=shipped, help="default: the package's file")
    try:
        train(parser.parse_args())
    except (EchoError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
