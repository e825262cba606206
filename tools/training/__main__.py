"""Train a stage of the recipe, after those that it starts from, into WORK/STAGE.npz.

A stage goes on from its checkpoint in WORK, or else from the one in tools/training/checkpoints, so
the same command resumes after any interruption. It uses one core. Two stages can run side by side
in one WORK folder.
"""

import argparse
import ctypes
import platform
import sys
from pathlib import Path

import torch

from echo_ddsaf import EchoError
from tools.benchmarks.command import positive
from tools.training import checkpoint
from tools.training.calls.corpus import digest, load_corpus
from tools.training.fit import Learner, fit
from tools.training.recipe import RECIPE, read_stages
from tools.training.shape import products_per_step

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _keep_freed_memory() -> None:
    """glibc hands every large tensor back to the system, and the page faults cost a sixth."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**30)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)


def train(arguments: argparse.Namespace) -> None:
    stages = read_stages(arguments.recipe, arguments.stage)
    data_digest, corpus, start = digest(arguments.data), None, None
    folders = [arguments.work] if arguments.from_scratch else [arguments.work, checkpoint.COMMITTED]
    for stage in stages:
        paths = [folder / f"{stage.name}.npz" for folder in folders]
        found = next((path for path in paths if path.exists()), None)
        start = checkpoint.load(found) if found else start
        learner = Learner(stage, start, is_resumed=bool(found))
        pauses = arguments.until and stage is stages[-1]
        until = min(arguments.until, stage.updates) if pauses else stage.updates
        print(
            f"{stage.name}: {learner.updates} of {stage.updates} updates are made; "
            f"{products_per_step(stage.blocks)} products a step",
            flush=True,
        )
        if learner.updates < until:
            corpus = corpus or load_corpus(arguments.data, arguments.work)
            fit(learner, corpus, data_digest, until, paths[0])
            start = learner.to_checkpoint(data_digest)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.training", description=__doc__)
    parser.add_argument("stage", help="noise, suppressor or denoiser")
    parser.add_argument(
        "data", type=Path, help="the data folder; see tools/training/calls/corpus.py"
    )
    parser.add_argument("work", type=Path, help="for decoded sound (2.2 GB) and checkpoints")
    parser.add_argument("--recipe", type=Path, default=RECIPE, help="default: recipe.toml")
    parser.add_argument("--until", type=positive, metavar="UPDATE", help="pause the stage there")
    parser.add_argument("--from-scratch", action="store_true", help="use no committed checkpoint")
    torch.set_num_threads(1)
    _keep_freed_memory()
    try:
        train(parser.parse_args())
    except (EchoError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("stopped; the same command goes on from the last checkpoint")


if __name__ == "__main__":
    main()
