"""The weights of the package's `_suppressor/_network.py`, as a torch module over `passes`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from echo_ddsaf._kernels import Table, bind
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import (
    BAND_FEATURES,
    BAND_SOUND_FEATURES,
    WHOLE_FEATURES,
    WHOLE_SOUND_FEATURES,
)
from echo_ddsaf.canceller._suppressor._network import (
    CHANNELS,
    GROUP_BANDS,
    GROUPS,
    HEAD_UNITS,
    LENDING_GROUP,
    blocks_in,
)
from tools.training import passes
from tools.training.layers import set_layer


class _Through(torch.autograd.Function):
    """The kernels, for autograd. Each `forward` overwrites what the last one kept and gave."""

    @staticmethod
    def forward(
        context: Any, p: passes.Passes, features: NDArray[np.int8], phase: int, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        mix, p.gain[:], *of_layers = (weight.detach().numpy() for weight in weights)
        for layer, weight, bias in zip(p.layers, of_layers[::2], of_layers[1::2], strict=True):
            set_layer(layer, weight, bias)
        p.mix.array[..., 0, :], p.mix_transposed.array[..., 0, :] = mix.swapaxes(2, 3), mix
        p.mix_gradient.array[...] = p.gain_gradient.array[...] = 0
        context.given = p, features, phase
        bind(passes.forward, p, np.int8, int)(features.ravel(), phase)
        return _shared(p.trunk), _shared(p.logits)

    @staticmethod
    def backward(context: Any, by_trunk: Tensor, by_logits: Tensor) -> tuple[Tensor | None, ...]:
        p, features, phase = context.given
        _shared(p.trunk_slopes).copy_(by_trunk), _shared(p.logit_slopes).copy_(by_logits)
        bind(passes.backward, p, np.int8, int)(features.ravel(), phase)
        gradients = [_shared(p.mix_gradient).mT, _shared(p.gain_gradient).sum(dim=1)]
        for layer in p.layers:
            gradients += _shared(layer.weight_gradient).flatten(2), _shared(layer.bias_gradient)
        return None, None, None, *(gradient.clone() for gradient in gradients)


def _shared(table: Table) -> Tensor:
    return torch.from_numpy(table.array[..., 0, :])


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tell = nn.Linear(CHANNELS, CHANNELS)
        self.join = nn.Linear(2 * CHANNELS, CHANNELS)
        self.lstm = nn.LSTM(CHANNELS, CHANNELS)
        # At first a channel hears the groups nearby, the one below, the one above, or all alike.
        apart = torch.arange(GROUPS)[:, None] - torch.arange(GROUPS)
        kinds = (-apart.abs() / 2).exp() / 4, apart == 1, apart == -1, 0 * apart + 1 / GROUPS
        mix = torch.stack(kinds).repeat(CHANNELS // len(kinds), 1, 1)
        self.mix = nn.Parameter(mix + 0.05 * torch.randn_like(mix))
        with torch.no_grad():  # the forget gates start with memories of 30 to 300 ms
            self.lstm.bias_ih_l0[CHANNELS : 2 * CHANNELS] += torch.linspace(0, 3, CHANNELS)

    @torch.no_grad()
    def silence(self) -> None:
        """Make the block add nothing, in a way that it can learn its way out of."""
        self.join.weight.zero_(), self.join.bias.zero_()
        for parameter in self.lstm.parameters():
            parameter[2 * CHANNELS : 3 * CHANNELS] = 0  # what enters the cell


class Outputs(NamedTuple):
    """All but the next memory are (judged steps, calls, ...)."""

    gains: Tensor
    speech: Tensor  # logits
    lender: Tensor  # the trunk's x in the group that the bands above 8 kHz borrow from
    memory: Tensor


class Network(nn.Module):
    def __init__(self, blocks: int, trunk_steps: int) -> None:
        super().__init__()
        self.trunk_steps = nn.Buffer(torch.tensor(trunk_steps))
        self._passes: dict[tuple[int, int], passes.Passes] = {}
        self.of_group = nn.Linear(GROUP_BANDS * BAND_FEATURES, CHANNELS, bias=False)
        self.of_whole = nn.Linear(WHOLE_FEATURES, CHANNELS, bias=False)
        self.place = nn.Parameter(0.3 * torch.randn(GROUPS, CHANNELS))
        self.blocks = nn.ModuleList(Block() for _ in range(blocks))
        self.speech = nn.Linear(GROUPS * CHANNELS, 1)
        self.context = nn.Linear(CHANNELS, GROUP_BANDS * HEAD_UNITS)
        self.of_band = nn.Linear(BAND_FEATURES, HEAD_UNITS, bias=False)
        self.gain = nn.Linear(HEAD_UNITS, 1)
        with torch.no_grad():  # so that the first echo meets no random weights
            self.of_group.weight.view(-1, BAND_FEATURES)[:, BAND_SOUND_FEATURES:] = 0
            self.of_band.weight[:, BAND_SOUND_FEATURES:] = 0
            self.of_whole.weight[:, WHOLE_SOUND_FEATURES:] = 0

    def no_memory(self, calls: int) -> Tensor:
        """(calls, blocks, h or c, CHANNELS, GROUPS)."""
        return torch.zeros(calls, len(self.blocks), 2, CHANNELS, GROUPS)

    def _for_kernels(self) -> list[Tensor]:
        """The mixes, the gain's weight, and then each layer's weight and bias."""

        def stacked(name: str) -> Tensor:
            return torch.stack([block.get_parameter(name) for block in self.blocks])

        def in_lanes(bias: Tensor) -> Tensor:
            return bias[..., None].expand(-1, -1, GROUPS)

        of_whole = pad(self.of_whole.weight, (0, BAND_FEATURES - WHOLE_FEATURES))
        gates = torch.cat([stacked("lstm.weight_ih_l0"), stacked("lstm.weight_hh_l0")], dim=2)
        return [
            *(stacked("mix"), self.gain.weight[0]),
            *(torch.cat([self.of_group.weight, of_whole], dim=1)[None], self.place.T[None]),
            *(stacked("tell.weight"), in_lanes(stacked("tell.bias"))),
            *(stacked("join.weight"), in_lanes(stacked("join.bias"))),
            *(gates, in_lanes(stacked("lstm.bias_ih_l0") + stacked("lstm.bias_hh_l0"))),
            *(self.context.weight[None], in_lanes(self.context.bias[None])),
            *(self.of_band.weight[None], torch.zeros(1, HEAD_UNITS, GROUPS)),
        ]

    def forward(self, features: NDArray[np.int8], memory: Tensor, phase: int) -> Outputs:
        """`features` are (calls, steps, ...), as `examples.arranged` gives them."""
        if (size := features.shape[:2]) not in self._passes:
            self._passes[size] = passes.make_passes(len(self.blocks), int(self.trunk_steps), *size)
        p = self._passes[size]
        _shared(p.memory).copy_(memory)
        trunk, logits = _Through.apply(p, features, phase, *self._for_kernels())
        speech = trunk.flatten(2) @ self.speech.weight.view(GROUPS, -1).T.flatten()
        return Outputs(
            gains=(logits.permute(1, 0, 3, 2).flatten(2) + self.gain.bias).sigmoid(),
            speech=speech.T + self.speech.bias,
            lender=trunk[..., LENDING_GROUP].transpose(0, 1),
            memory=_shared(p.memory).clone(),
        )

    def top_gains(self, lender: Tensor, of_top: Tensor) -> Tensor:
        """Of the bands above 8 kHz, from their features at the judged steps."""
        lent = self.context(lender).unflatten(2, (GROUP_BANDS, -1)).mean(dim=2, keepdim=True)
        return self.gain((self.of_band(of_top) + lent).relu()).sigmoid()[..., 0]


def products_per_step(blocks: int, trunk_steps: int) -> int:
    """The multiplications by a weight in a mean step, up to 8 kHz."""
    block = (1 + 2 + 8) * CHANNELS + GROUPS  # A, J, the LSTM and M, for one channel of one group
    ends = GROUP_BANDS * (BAND_FEATURES + HEAD_UNITS) + 1  # E, C and s, likewise
    trunk = CHANNELS * (GROUPS * (blocks * block + ends) + WHOLE_FEATURES)
    return trunk // trunk_steps + SPEECH_BANDS * HEAD_UNITS * (BAND_FEATURES + 1)


def from_weights(weights: Mapping[str, NDArray[Any]], blocks: int, trunk_steps: int) -> Network:
    """The network that these weights describe. Blocks beyond its own change nothing yet."""
    known = blocks_in(weights)
    network = Network(max(blocks, known), trunk_steps)
    for block in network.blocks[known:]:
        block.silence()
    given = {name: torch.from_numpy(weight) for name, weight in weights.items()}
    added = network.blocks.state_dict(prefix="blocks.")
    network.load_state_dict(added | given | {"trunk_steps": network.trunk_steps})
    return network
