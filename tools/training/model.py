"""The suppressor's network in torch, and its export to the shipped form."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from echo_ddsaf._kernels import WIDTH
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, FEATURES
from echo_ddsaf.canceller._suppressor._network import (
    BAND_UNITS,
    CONTEXT,
    INPUTS,
    UNITS,
)
from tools.training.inference import shipped_gains

State = tuple[Tensor, Tensor]

DROPOUT = 0.1
EXPORT_TOLERANCE = 1e-4


class Suppressor(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.summary = nn.Linear(INPUTS, UNITS)
        self.dropout = nn.Dropout(DROPOUT)
        self.lstm = nn.LSTM(UNITS, UNITS)
        self.context = nn.Linear(UNITS, CONTEXT * SPEECH_BANDS)
        self.band_in = nn.Linear(BAND_FEATURES + CONTEXT - 1, BAND_UNITS)
        self.band_out = nn.Linear(BAND_UNITS, 1, bias=False)
        with torch.no_grad():
            self.lstm.bias_ih_l0[UNITS : 2 * UNITS] += 1  # start by remembering

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """(steps, calls, INPUTS) to gains (steps, calls, SPEECH_BANDS)."""
        hidden, state = self.lstm(self.dropout(self.summary(features).relu()), state)
        context = self.context(hidden).view(-1, CONTEXT, SPEECH_BANDS)
        own = features[..., WIDTH:].reshape(-1, SPEECH_BANDS // WIDTH, BAND_FEATURES, WIDTH)
        own = own.permute(2, 0, 1, 3).reshape(BAND_FEATURES, -1)
        told = context[:, 1:].transpose(0, 1).reshape(CONTEXT - 1, -1)
        inputs = torch.cat([own, told, torch.ones_like(own[:1])])
        logit = self.band_out.weight @ (self._band_in() @ inputs).relu_()
        logit = logit.view(-1, SPEECH_BANDS).to(self.summary.weight.dtype) + context[:, 0]
        return logit.sigmoid().view(*features.shape[:2], -1), state

    def _band_in(self) -> Tensor:
        return torch.cat([self.band_in.weight, self.band_in.bias[:, None]], dim=1)


def export(model: Suppressor, features: NDArray[np.float32], path: Path) -> float:
    """Round `model` to int16, check the product's inference against it, and write the file.

    Returns the largest difference in gain over `features`, which is (steps, INPUTS).
    """
    lstm = model.eval().lstm
    layers = {
        "summary": ([model.summary.weight], model.summary.bias),
        "gates": ([lstm.weight_ih_l0, lstm.weight_hh_l0], lstm.bias_ih_l0 + lstm.bias_hh_l0),
        "context": ([model.context.weight], model.context.bias),
    }
    with torch.no_grad():
        tensors = {"band_in": model._band_in(), "band_out": model.band_out.weight[0]}
        for name, (parts, bias) in layers.items():
            scale = torch.cat(parts, dim=1).abs().amax(dim=1, keepdim=True) / 32767
            rounded = [(part / scale).round() for part in parts]
            for part, steps in zip(parts, rounded, strict=True):
                part.copy_(steps * scale)
            tensors[name] = torch.cat(rounded, dim=1).to(torch.int16)
            tensors |= {f"{name}_scale": scale[:, 0], f"{name}_bias": bias}
        stored = {name: tensor.detach().numpy() for name, tensor in tensors.items()}
        expected = model(torch.from_numpy(features)[:, None])[0][:, 0].numpy()
    gains = shipped_gains(stored, np.pad(features, ((0, 0), (0, FEATURES - INPUTS))))
    difference = float(np.abs(gains[:, :SPEECH_BANDS] - expected).max())
    if not difference < EXPORT_TOLERANCE:
        raise RuntimeError(f"the product's gains differ from torch's by {difference:.2g}")
    np.savez(path, **stored)
    return difference
