"""Train a stage of the recipe, after those that it starts from, into WORK/STAGE.npz.

It goes on from the latest stage's checkpoint in WORK, or else from a shipped network, so the same
command resumes after any interruption. It uses one core.
"""

import argparse
import ctypes
import platform
import sys
from functools import cache
from pathlib import Path

import torch

from echo_ddsaf import EchoError
from tools.benchmarks.command import positive
from tools.training import checkpoint
from tools.training.calls.corpus import digest, load_corpus
from tools.training.fit import Learner, fit
from tools.training.model import products_per_step
from tools.training.recipe import NETWORKS, RECIPE, Stage, read_stages

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _keep_freed_memory() -> None:
    """glibc hands every large tensor back to the system, and the page faults cost a sixth."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**30)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)


def _latest(
    stages: list[Stage], work: Path, from_scratch: bool
) -> tuple[int, checkpoint.Checkpoint | None]:
    """The place of the last stage that has a checkpoint, and that checkpoint."""
    paths = [] if from_scratch else [checkpoint.SHIPPED / f"{name}.npz" for name in NETWORKS]
    shipped = {each.history[-1]["stage"]["name"]: each for each in map(checkpoint.load, paths)}
    for place, stage in reversed(list(enumerate(stages))):
        if (path := work / f"{stage.name}.npz").exists():
            return place, checkpoint.load(path)
        if stage.name in shipped:
            return place, shipped[stage.name]
    return 0, None


def train(arguments: argparse.Namespace) -> None:
    stages = read_stages(arguments.recipe, arguments.stage)
    first, start = _latest(stages, arguments.work, arguments.from_scratch)
    data_digest = digest(arguments.data)
    corpus = cache(lambda: load_corpus(arguments.data, arguments.work))
    for stage in stages[first:]:
        learner = Learner(stage, start, is_resumed=stage is stages[first])
        until = stage.last_update or stage.updates
        until = min(arguments.until, until) if arguments.until and stage is stages[-1] else until
        print(
            f"{stage.name}: {learner.updates} of {until} updates are made; "
            f"{products_per_step(stage.blocks, stage.trunk_steps)} products a step",
            flush=True,
        )
        if learner.updates < until:
            fit(learner, corpus(), data_digest, until, arguments.work / f"{stage.name}.npz")
            start = learner.to_checkpoint(data_digest)
    if arguments.ship and start:
        checkpoint.ship(start, checkpoint.SHIPPED / f"{arguments.stage}.npz")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.training", description=__doc__)
    parser.add_argument("stage", help="suppressor, denoiser, or a stage before them")
    parser.add_argument(
        "data", type=Path, help="the data folder; see tools/training/calls/corpus.py"
    )
    parser.add_argument("work", type=Path, help="for decoded sound (2.2 GB) and checkpoints")
    parser.add_argument("--recipe", type=Path, default=RECIPE, help="default: recipe.toml")
    parser.add_argument("--until", type=positive, metavar="UPDATE", help="pause the stage there")
    parser.add_argument("--from-scratch", action="store_true", help="start from no shipped network")
    parser.add_argument("--ship", action="store_true", help="write the weights into the package")
    arguments = parser.parse_args()
    if arguments.ship and arguments.stage not in NETWORKS:
        parser.error("only suppressor and denoiser ship; name one of them, or drop --ship")
    torch.set_num_threads(1)
    _keep_freed_memory()
    try:
        train(arguments)
    except (EchoError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("stopped; the same command goes on from the last checkpoint")


if __name__ == "__main__":
    main()
