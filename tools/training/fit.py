"""The training loop: truncated backpropagation through many calls at once, resumable."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES
from tools.training.examples import FEATURE_STEP, STEPS
from tools.training.loss import call_level, loss
from tools.training.model import State, Suppressor

Calls = Sequence[NDArray[np.void]]

CALLS_PER_UPDATE = 36
CHUNKS_PER_CALL = 8  # each is 1.5 s
CHUNK_STEPS = STEPS // CHUNKS_PER_CALL
LEARNING_RATE = 3e-3
WEIGHT_DECAY = 0.05
WARMUP_UPDATES = 100
DECAY_SHARE = 0.7  # the rate falls to zero over this last share of the run
# Many calls start on the state that the last one left, so that it stays sound for hours.
FRESH_STATE_SHARE = 0.6
# Each use of a call changes its tone by about 3.5 dB, so that it is not learned by heart.
SPECTRUM_FEATURES = (0, 4)
TONE_CHANGE = 0.2
TONE_KNOTS = 9
MAX_GRADIENT_NORM = 0.05
CHECKPOINT_UPDATES = 1000
# bfloat16 halves the time where the processor has it, and is many times slower where it has not.
HAS_BFLOAT16 = any(has for name, has in torch.cpu.get_capabilities().items() if "bf16" in name)


class _InFloat32(TorchFunctionMode):
    """Muon rounds to bfloat16, and has no option against it."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return args[0].clone() if func is Tensor.bfloat16 else func(*args, **(kwargs or {}))


def _tensors(chunks: Calls, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    features, targets = (
        torch.from_numpy(np.stack([chunk[name] for chunk in chunks], axis=1))
        for name in ("features", "targets")
    )
    return features.to(dtype) * FEATURE_STEP, targets.float()


def _tone_change(rng: np.random.Generator) -> NDArray[np.float64]:
    """Another microphone and far-end tone. It moves two features; the rest are ratios."""
    change = np.zeros((SPEECH_BANDS // WIDTH, BAND_FEATURES, WIDTH))
    for feature in SPECTRUM_FEATURES:
        knots = rng.normal(0, TONE_CHANGE, TONE_KNOTS)
        curve = np.interp(np.linspace(0, TONE_KNOTS - 1, SPEECH_BANDS), range(TONE_KNOTS), knots)
        change[:, feature] = curve.reshape(-1, WIDTH)
    return np.concatenate([np.zeros(WIDTH), change.ravel()])


@torch.no_grad()
def validate(model: Suppressor, calls: Calls) -> float:
    model.eval()
    losses = []
    for first in range(0, len(calls), 10):
        group = calls[first : first + 10]
        features, targets = _tensors(group, torch.float32)
        level = torch.tensor([call_level(call) for call in group])
        losses.append(float(loss(model(features)[0], features, targets, level)))
    model.train()
    return float(np.mean(losses))


def fit(training: Calls, validation: Calls, updates: int, seed: int, path: Path) -> Suppressor:
    """Train, or go on from the checkpoint at `path`. Returns the best model in validation."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    model = Suppressor()
    matrices = [p for p in model.parameters() if p.ndim == 2 and min(p.shape) >= 64]
    others = [p for p in model.parameters() if not any(p is matrix for matrix in matrices)]
    optimisers = [
        torch.optim.Muon(matrices, weight_decay=WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, weight_decay=0),
    ]
    parts = [model, *optimisers]
    zero = torch.zeros(1, CALLS_PER_UPDATE, model.lstm.hidden_size)
    state: State = (zero, zero)
    first, best_loss, best = 0, float("inf"), model.state_dict()
    if path.exists():
        first, best_loss, best, state, saved = torch.load(path, weights_only=True)
        for part, values in zip(parts, saved, strict=True):
            part.load_state_dict(values)
    levels = [call_level(call) for call in training]

    for update in range(first, updates):
        torch.manual_seed(seed * updates + update)  # so that a resumed run drops out the same
        # The places in the batch are staggered, so that every update sees starts and ends.
        turns, chunks = np.divmod(update + np.arange(CALLS_PER_UPDATE), CHUNKS_PER_CALL)
        rngs = [np.random.default_rng([seed, *place]) for place in enumerate(turns)]
        draws = np.array([rng.random(2) for rng in rngs])
        picked = (draws[:, 0] * len(training)).astype(int)
        keep = torch.from_numpy((chunks > 0) | (draws[:, 1] > FRESH_STATE_SHARE))[None, :, None]
        features, targets = _tensors(
            [
                training[i][c * CHUNK_STEPS :][:CHUNK_STEPS]
                for i, c in zip(picked, chunks, strict=True)
            ],
            torch.bfloat16 if HAS_BFLOAT16 else torch.float32,
        )
        features += torch.from_numpy(np.stack([_tone_change(rng) for rng in rngs])).to(features)
        with torch.autocast("cpu", torch.bfloat16, enabled=HAS_BFLOAT16):
            gains, state = model(features, (state[0].detach() * keep, state[1].detach() * keep))
        model.zero_grad()
        loss(gains, features, targets, torch.tensor([levels[i] for i in picked])).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), MAX_GRADIENT_NORM)
        share = min((update + 1) / WARMUP_UPDATES, (1 - update / updates) / DECAY_SHARE, 1)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * share
            with nullcontext() if HAS_BFLOAT16 else _InFloat32():
                optimiser.step()

        if (update + 1) % CHECKPOINT_UPDATES == 0 or update + 1 == updates:
            score = validate(model, validation)
            print(f"update {update + 1} of {updates}: validation loss {score:.5f}", flush=True)
            if score < best_loss:
                best_loss, best = score, {k: v.clone() for k, v in model.state_dict().items()}
            saved = [part.state_dict() for part in parts]
            torch.save((update + 1, best_loss, best, state, saved), path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
    model.load_state_dict(best)
    return model
