"""One stage's training loop: truncated backpropagation through many calls at once."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tools.training import checkpoint, loss
from tools.training.batches import (
    CHUNKS_PER_CALL,
    Batch,
    Batches,
    make_batch,
    validation_calls,
)
from tools.training.calls.corpus import Corpus
from tools.training.checkpoint import Checkpoint
from tools.training.examples import Example
from tools.training.model import Network, from_weights
from tools.training.passes import JUDGED_EVERY
from tools.training.recipe import Aim, Stage

WEIGHT_DECAY = 0.05
WARMUP_UPDATES = 100
MAX_GRADIENT_NORM = 0.2
CHECKPOINT_UPDATES = 250
VALIDATION_UPDATES = 2000
# Muon takes the matrices with at least this many rows and columns, and AdamW the rest.
_MUON_SIZE = 16


class _InFloat32(TorchFunctionMode):
    """Muon rounds to bfloat16, which is many times slower on most processors."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return args[0].clone() if func is Tensor.bfloat16 else func(*args, **(kwargs or {}))


def _losses(network: Network, batch: Batch, memory: Tensor, aim: Aim) -> tuple[Tensor, Tensor]:
    """The gains' and the speech output's, and the next memory."""
    outputs = network(batch.features, memory * ~batch.restarts.view(-1, 1, 1, 1, 1), batch.phase)
    of_gains = loss.gains_loss(outputs.gains, loss.to_powers(*batch.speech_bands, aim), aim)
    if batch.top:
        of_top, bands = batch.top
        gains = network.top_gains(outputs.lender[:, batch.full_band_calls], of_top)
        of_gains += loss.top_loss(gains, loss.to_powers(*bands, aim), aim)
    of_speech = loss.speech_loss(outputs.speech, batch.speech, aim)
    return torch.stack([of_gains, of_speech]), outputs.memory


@torch.no_grad()
def validate(network: Network, calls: Sequence[Example], stage: Stage) -> Tensor:
    losses, size = [], min(stage.calls_per_update, len(calls))
    for first in range(0, len(calls) - size + 1, size):
        memory = network.no_memory(size)
        for chunk in range(CHUNKS_PER_CALL):
            batch = make_batch(calls[first : first + size], [chunk] * size, chunk % JUDGED_EVERY)
            of_chunk, memory = _losses(network, batch, memory, stage.aim)
            losses.append(of_chunk)
    return torch.stack(losses).mean(dim=0)


class Learner:
    """A network with all that its next update depends on."""

    def __init__(self, stage: Stage, start: Checkpoint | None, is_resumed: bool) -> None:
        torch.manual_seed(stage.seed)
        self.stage, self.history = stage, start.history if start else []
        shape = stage.blocks, stage.trunk_steps
        self.network = from_weights(start.under("weights"), *shape) if start else Network(*shape)
        self.updates, self._memory = 0, self.network.no_memory(stage.calls_per_update)
        named = dict(self.network.named_parameters())
        matrices = {
            name: weight
            for name, weight in named.items()
            if "weight" in name and min(weight.shape) >= _MUON_SIZE
        }
        others = {name: weight for name, weight in named.items() if name not in matrices}
        muon = torch.optim.Muon(
            matrices.values(), weight_decay=WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"
        )
        adam = torch.optim.AdamW(others.values(), betas=(0.9, 0.99), weight_decay=0, fused=True)
        self._optimisers = {muon: matrices, adam: others}
        if start and is_resumed:
            self.updates, memory = start.updates, torch.as_tensor(start.arrays.get("memory", 0))
            self._memory = memory if memory.shape == self._memory.shape else self._memory
            for optimiser, weights in self._optimisers.items():
                for name, weight in weights.items():
                    moments = start.under(f"optimiser/{name}")
                    optimiser.state[weight] = {k: torch.tensor(v) for k, v in moments.items()}

    def update(self, batch: Batch) -> None:
        stage = self.stage
        losses, self._memory = _losses(self.network, batch, self._memory, stage.aim)
        self.network.zero_grad()
        losses.sum().backward()
        weights = self.network.parameters()
        torch.nn.utils.clip_grad_norm_(weights, MAX_GRADIENT_NORM, error_if_nonfinite=True)
        left = stage.updates - self.updates
        self.updates += 1
        share = min(self.updates / WARMUP_UPDATES, left / stage.decay_updates, 1)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = stage.learning_rate * share
            with _InFloat32():
                optimiser.step()

    def to_checkpoint(self, digest: str) -> Checkpoint:
        tensors = {"memory": self._memory, **self.network.state_dict(prefix="weights/")}
        for optimiser, weights in self._optimisers.items():
            for name, weight in weights.items():
                moments = optimiser.state[weight].items()
                tensors |= {f"optimiser/{name}/{moment}": x for moment, x in moments}
        history = checkpoint.extended(self.history, asdict(self.stage), digest, self.updates)
        return Checkpoint(self.updates, history, {k: x.numpy() for k, x in tensors.items()})


def fit(learner: Learner, corpus: Corpus, digest: str, until: int, path: Path) -> None:
    """Train up to update `until`, with checkpoints at `path`."""
    torch.set_flush_denormal(True)
    stage, (training, held_out) = learner.stage, corpus.split()
    batches, validation = Batches(stage, training), []
    while learner.updates < until:
        learner.update(batches.at(learner.updates))
        if learner.updates % CHECKPOINT_UPDATES == 0 or learner.updates == until:
            checkpoint.save(learner.to_checkpoint(digest), path)
        if learner.updates % VALIDATION_UPDATES == 0 or learner.updates == until:
            validation = validation or validation_calls(stage, held_out)
            of_gains, of_speech = validate(learner.network, validation, stage)
            print(
                f"{stage.name}: update {learner.updates} of {stage.updates}, "
                f"{time.process_time() / 60:.1f} CPU minutes; validation loss {of_gains:.5f} "
                f"for the gains and {of_speech:.5f} for speech",
                flush=True,
            )
