"""The suppressor's network in torch, and the way to and from its shipped form."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from echo_ddsaf import EchoError
from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._suppressor._bands import BANDS, SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES
from echo_ddsaf.canceller._suppressor._network import (
    BAND_UNITS,
    CONTEXT,
    INPUTS,
    LENDING_BANDS,
)
from tools.training.inference import shipped_outputs

State = tuple[Tensor, Tensor]

# The product also rounds each layer's inputs, in steps of 0.002.
EXPORT_TOLERANCE = 0.02
# Training multiplies in bfloat16 where the processor can. Elsewhere that is many times slower.
HAS_BFLOAT16 = torch.cpu._is_avx512_bf16_supported()


class Suppressor(nn.Module):
    def __init__(self, units: int) -> None:
        super().__init__()
        self.summary = nn.Linear(INPUTS, units)
        self.lstm = nn.LSTM(units, units)
        self.speech = nn.Linear(units, 1)
        self.context = nn.Linear(units, CONTEXT * SPEECH_BANDS)
        self.band_in = nn.Linear(BAND_FEATURES + CONTEXT - 1, BAND_UNITS)
        self.band_out = nn.Linear(BAND_UNITS, 1, bias=False)
        with torch.no_grad():
            self.lstm.bias_ih_l0[units : 2 * units] += 1  # start by remembering

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """(steps, calls, INPUTS) to h, which is (steps, calls, units)."""
        with self._precision():
            summary = self.summary(features).relu()
        return self.lstm(summary.float(), state)

    def _precision(self) -> torch.autocast:
        return torch.autocast(
            "cpu", torch.bfloat16, enabled=HAS_BFLOAT16 and torch.is_grad_enabled()
        )

    def gains(self, hidden: Tensor, features: Tensor, above_8_khz: bool = False) -> Tensor:
        """(steps, calls, bands), from h and those bands' own features."""
        with self._precision():
            logits = self._logits(hidden, features, above_8_khz)
        return logits.sigmoid().view(*hidden.shape[:2], -1)

    def _logits(self, hidden: Tensor, features: Tensor, above_8_khz: bool) -> Tensor:
        context = self.context(hidden).view(-1, CONTEXT, SPEECH_BANDS)
        if above_8_khz:
            context = (
                context[..., slice(*LENDING_BANDS)].mean(2, keepdim=True).expand(-1, -1, WIDTH)
            )
        own = features.reshape(len(context), -1, BAND_FEATURES, WIDTH)
        own = own.permute(2, 0, 1, 3).to(context.dtype, memory_format=torch.contiguous_format)
        inputs = torch.cat([own.flatten(2), context[:, 1:].transpose(0, 1)]).flatten(1)
        units = torch.addmm(self.band_in.bias[:, None], self.band_in.weight, inputs)
        logit = self.band_out.weight @ units.relu_()
        return logit.view(len(context), -1).float() + context[:, 0]


@torch.no_grad()
def load(path: Path, units: int) -> Suppressor:
    """A model that computes what these shipped weights do. Nothing listens to added units yet."""
    model, stored = Suppressor(units), {k: torch.from_numpy(v) for k, v in np.load(path).items()}
    summary, gates, context = (
        stored[name] * stored[f"{name}_scale"][:, None] for name in ("summary", "gates", "context")
    )
    had, lstm = len(summary), model.lstm
    if had > units:
        raise EchoError(f"{path} has {had} units, not {units}; start from a smaller network")
    model.summary.weight[:had], model.summary.bias[:had] = summary, stored["summary_bias"]
    lstm.bias_hh_l0.zero_()
    lstm.bias_ih_l0.view(4, units)[:, :had] = stored["gates_bias"].view(4, had)
    for weight, known in (
        (lstm.weight_ih_l0.view(4, units, units)[:, :had], gates[:, :had].view(4, had, had)),
        (lstm.weight_hh_l0.view(4, units, units)[:, :had], gates[:, had:].view(4, had, had)),
        (model.context.weight, context),
        (model.speech.weight, stored["speech"]),
    ):
        weight.zero_()[..., :had] = known
    model.context.bias[:], model.speech.bias[:] = stored["context_bias"], stored["speech_bias"]
    model.band_in.weight[:] = stored["band_in"][:, :-1]
    model.band_in.bias[:], model.band_out.weight[0] = stored["band_in"][:, -1], stored["band_out"]
    return model


@torch.no_grad()
def export(model: Suppressor, features: NDArray[np.float32], path: Path) -> float:
    """Round `model` to int8, check the product's inference against it, and write the file.

    Returns the largest difference in any output over `features`, which is (steps, FEATURES).
    """
    lstm = model.lstm
    layers = {
        "summary": ([model.summary.weight], model.summary.bias),
        "gates": ([lstm.weight_ih_l0, lstm.weight_hh_l0], lstm.bias_ih_l0 + lstm.bias_hh_l0),
        "context": ([model.context.weight], model.context.bias),
    }
    tensors = {
        "band_in": torch.cat([model.band_in.weight, model.band_in.bias[:, None]], dim=1),
        "band_out": model.band_out.weight[0],
        "speech": model.speech.weight[0],
        "speech_bias": model.speech.bias,
    }
    for name, (parts, bias) in layers.items():
        scale = torch.cat(parts, dim=1).abs().amax(dim=1, keepdim=True) / 127
        rounded = [(part / scale).round() for part in parts]
        for part, steps in zip(parts, rounded, strict=True):
            part.copy_(steps * scale)
        tensors[name] = torch.cat(rounded, dim=1).to(torch.int8)
        tensors |= {f"{name}_scale": scale[:, 0], f"{name}_bias": bias}
    stored = {name: tensor.detach().numpy() for name, tensor in tensors.items()}
    given = torch.from_numpy(features)[:, None]
    hidden, _ = model(given[..., :INPUTS])
    outputs = (
        model.gains(hidden, given[..., WIDTH:INPUTS]),
        model.gains(hidden, given[..., INPUTS:], above_8_khz=True),
        model.speech(hidden).sigmoid(),
    )
    expected = torch.cat(outputs, dim=2).view(-1, BANDS + 1).numpy()
    difference = float(np.abs(shipped_outputs(stored, features) - expected).max())
    if not difference < EXPORT_TOLERANCE:
        raise RuntimeError(f"the product's outputs differ from torch's by {difference:.2g}")
    np.savez(path, **stored)
    return difference
