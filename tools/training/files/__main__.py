"""Trains the file mode's suppressor on simulated recordings, and writes its weights.

The examples are kept in WORK/file-examples, at 7 MB each. Empty that when the fit, the features or
the streaming canceller have changed.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from echo_ddsaf.offline._fit import network
from echo_ddsaf.offline._fit.features import spreading
from tools.benchmarks import command
from tools.training import checkpoint
from tools.training.calls.corpus import digest, load_corpus
from tools.training.files.examples import Example, make_call, make_duet, make_example
from tools.training.files.model import STRIDE, Model, loss

# Products are in bfloat16 where the processor has it. Elsewhere that is many times slower.
PRECISION = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
_BATCH, _FRAMES = 6, 128
_RATE, _WARM_UP_SHARE, _DECAY = 4e-3, 0.05, 0.05
_NARROW_EVERY, _NARROW_BINS = 12, 257  # as at a rate of 8 kHz
_REPORT_EVERY = 500
_EXAMPLES = "file-examples"


def _pieces(arrays: Sequence[np.ndarray], starts: np.ndarray, stride: int) -> torch.Tensor:
    pieces = [x[at : at + _FRAMES : stride] for x, at in zip(arrays, starts, strict=True)]
    return torch.from_numpy(np.stack(pieces))


def fit(examples: Sequence[Example], steps: int) -> dict[str, np.ndarray]:
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    rng, model = np.random.default_rng(0), Model()
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _RATE, steps, pct_start=_WARM_UP_SHARE, anneal_strategy="linear"
    )
    losses = []
    for step in range(1, steps + 1):
        chosen = [examples[k] for k in rng.integers(len(examples), size=_BATCH)]
        starts = rng.integers(len(chosen[0].target) - _FRAMES, size=_BATCH)
        by_band, by_bin, target = (
            _pieces(kind, starts, stride)
            for kind, stride in zip(zip(*chosen, strict=True), (1, STRIDE, STRIDE), strict=True)
        )
        if step % _NARROW_EVERY == 0:
            by_bin, target = by_bin[..., :_NARROW_BINS], target[..., :_NARROW_BINS]
            by_band = by_band[:, :, : len(spreading(_NARROW_BINS))]
        with torch.autocast("cpu", torch.bfloat16, enabled=torch.bfloat16 == PRECISION):
            logit = model(by_band.to(PRECISION), by_bin.to(PRECISION))
        value = loss(logit.float(), target.float())
        optimiser.zero_grad()
        torch.autograd.backward(value)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        losses.append(value.item())
        if step % _REPORT_EVERY == 0:
            print(f"step {step}: loss {np.mean(losses[-_REPORT_EVERY:]):.3f}", flush=True)
    return {name: values.numpy() for name, values in model.state_dict().items()}


def stored_examples(work: Path) -> list[Example]:
    return [Example(*np.load(path).values()) for path in sorted(work.glob("*.npz"))]


def _train(arguments: argparse.Namespace) -> None:
    corpus, _ = load_corpus(arguments.data, arguments.work).split()
    (arguments.work / _EXAMPLES).mkdir(exist_ok=True)
    makers = [make_call] * arguments.calls + [make_duet] * arguments.duets
    for seed, make in enumerate(makers):
        path, rng = arguments.work / _EXAMPLES / f"{seed:04}.npz", np.random.default_rng(seed)
        if not path.exists() and (example := make_example(rng, make(rng, corpus))):
            np.savez(path, *example)
    weights = fit(stored_examples(arguments.work / _EXAMPLES), arguments.steps)
    stage = {name: getattr(arguments, name) for name in ("calls", "duets", "steps")}
    history = checkpoint.extended([], stage, digest(arguments.data), arguments.steps)
    path = Path(network.__file__).with_name(network.WEIGHTS_FILE)
    checkpoint.save(checkpoint.Checkpoint(arguments.steps, history, weights), path)


def main() -> None:
    parser = command.new_parser(__doc__)
    parser.add_argument("work", type=Path, help="a folder for the decoded sound and the examples")
    parser.add_argument("--calls", type=command.positive, default=480)
    parser.add_argument("--duets", type=command.positive, default=45)
    parser.add_argument("--steps", type=command.positive, default=7000)
    command.run(parser, _train)


if __name__ == "__main__":
    main()
