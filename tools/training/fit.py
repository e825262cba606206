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
from echo_ddsaf.canceller._suppressor._network import INPUTS
from tools.training.examples import FEATURE_STEP, STEPS
from tools.training.loss import Aim, Batch, loss
from tools.training.model import HAS_BFLOAT16, State, Suppressor

Calls = Sequence[np.void]

CALLS_PER_UPDATE = 36
FULL_BAND_CALLS_PER_UPDATE = 1
CHUNKS_PER_CALL = 12  # each is 1 s
CHUNK_STEPS = STEPS // CHUNKS_PER_CALL
LEARNING_RATE = 2.5e-3
WEIGHT_DECAY = 0.05
WARMUP_UPDATES = 100
DECAY_SHARE = 0.8  # the rate falls to zero over this last share of the run
# Many calls start on the state that the last one left, so that it stays sound for hours.
FRESH_STATE_SHARE = 0.6
# Each use of a call changes its tone by about 3.5 dB, so that it is not learned by heart.
SPECTRUM_FEATURES = (0, 4)
TONE_CHANGE = 0.2
TONE_KNOTS = 9
MAX_GRADIENT_NORM = 0.05
CHECKPOINT_UPDATES = 1000


class _InFloat32(TorchFunctionMode):
    """Muon rounds to bfloat16, which is many times slower on most processors."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return args[0].clone() if func is Tensor.bfloat16 else func(*args, **(kwargs or {}))


def _batch(calls: Calls, spans: Sequence[slice], full_band: int) -> Batch:
    features, targets, speech = (
        torch.from_numpy(np.stack([c[name][s] for c, s in zip(calls, spans, strict=True)], axis=1))
        for name in ("features", "targets", "speech")
    )
    return Batch(
        features=features[..., :INPUTS].float().mul_(FEATURE_STEP),
        top_features=features[:, :full_band, INPUTS:] * FEATURE_STEP,
        targets=targets,
        speech=speech.float(),
        noise=torch.from_numpy(np.stack([call["noise"] for call in calls])),
        level=torch.tensor([[call["level"]] for call in calls]),
    )


def _tone_change(rng: np.random.Generator) -> NDArray[np.float32]:
    """Another microphone and far-end tone. It moves two features; the rest are ratios."""
    change = np.zeros((SPEECH_BANDS // WIDTH, BAND_FEATURES, WIDTH))
    for feature in SPECTRUM_FEATURES:
        knots = rng.normal(0, TONE_CHANGE, TONE_KNOTS)
        curve = np.interp(np.linspace(0, TONE_KNOTS - 1, SPEECH_BANDS), range(TONE_KNOTS), knots)
        change[:, feature] = curve.reshape(-1, WIDTH)
    return np.concatenate([np.zeros(WIDTH), change.ravel()], dtype=np.float32)


@torch.no_grad()
def validate(model: Suppressor, calls: Calls, aim: Aim) -> Tensor:
    losses = []
    for first in range(0, len(calls), 10):
        group = calls[first : first + 10]
        batch = _batch(group, [slice(None)] * len(group), 0)
        losses.append(loss(model, model(batch.features)[0], batch, aim))
    return torch.stack(losses).mean(dim=0)


def fit(
    model: Suppressor,
    aim: Aim,
    training: Calls,
    validation: Calls,
    updates: int,
    seed: int,
    path: Path,
) -> None:
    """Train `model`, or go on from the checkpoint at `path`."""
    torch.set_flush_denormal(True)
    matrices = [p for p in model.parameters() if p.ndim == 2 and min(p.shape) >= 64]
    others = [p for p in model.parameters() if not any(p is matrix for matrix in matrices)]
    optimisers = [
        torch.optim.Muon(matrices, weight_decay=WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, weight_decay=0),
    ]
    parts = [model, *optimisers]
    zero = torch.zeros(1, CALLS_PER_UPDATE, model.lstm.hidden_size)
    first, state = 0, (zero, zero)
    if path.exists():
        first, state, saved = torch.load(path, weights_only=True)
        for part, values in zip(parts, saved, strict=True):
            part.load_state_dict(values)
    is_full_band = np.array([call["is_full_band"] for call in training])
    weights = np.array([1.0 if call["has_echo"] else aim.echoless_weight for call in training])
    shares = [np.cumsum(w) / w.sum() for w in (weights * is_full_band, weights * ~is_full_band)]

    for update in range(first, updates):
        # The places in the batch are staggered, so that every update sees starts and ends.
        turns, chunks = np.divmod(update + np.arange(CALLS_PER_UPDATE), CHUNKS_PER_CALL)
        rngs = [np.random.default_rng([seed, *place]) for place in enumerate(turns)]
        calls = [
            training[np.searchsorted(shares[place >= FULL_BAND_CALLS_PER_UPDATE], rng.random())]
            for place, rng in enumerate(rngs)
        ]
        goes_on = np.array([rng.random() > FRESH_STATE_SHARE for rng in rngs])
        keep = torch.from_numpy((chunks > 0) | goes_on)[None, :, None]
        spans = [slice(c * CHUNK_STEPS, (c + 1) * CHUNK_STEPS) for c in chunks]
        batch = _batch(calls, spans, FULL_BAND_CALLS_PER_UPDATE)
        batch.features.add_(torch.from_numpy(np.stack([_tone_change(rng) for rng in rngs])))
        kept: State = (state[0].detach() * keep, state[1].detach() * keep)
        hidden, state = model(batch.features, kept)
        model.zero_grad()
        loss(model, hidden, batch, aim, phase=update // CHUNKS_PER_CALL).sum().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), MAX_GRADIENT_NORM)
        share = min((update + 1) / WARMUP_UPDATES, (1 - update / updates) / DECAY_SHARE, 1)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * share
            with nullcontext() if HAS_BFLOAT16 else _InFloat32():
                optimiser.step()

        if (update + 1) % CHECKPOINT_UPDATES == 0 or update + 1 == updates:
            of_gains, of_speech = validate(model, validation, aim)
            print(
                f"update {update + 1} of {updates}: validation loss {of_gains:.5f} for the gains, "
                f"{of_speech:.5f} for speech",
                flush=True,
            )
            saved = [part.state_dict() for part in parts]
            torch.save((update + 1, state, saved), path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
