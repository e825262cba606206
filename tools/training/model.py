"""The network of the package's `_suppressor/_network.py`, in torch."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear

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
    NORM_EPSILON,
    TRUNK_STEPS,
    blocks_in,
)

# Training multiplies in bfloat16 where the processor can. Elsewhere that is many times slower.
PRECISION = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def _precision() -> torch.autocast:
    return torch.autocast("cpu", torch.bfloat16, enabled=torch.bfloat16 == PRECISION)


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

    def forward(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """`x` is (runs of the trunk, calls * GROUPS, CHANNELS)."""
        own = layer_norm(x, [CHANNELS], eps=NORM_EPSILON)
        told = self.tell(own).relu().view(-1, CHANNELS).T.contiguous().view(CHANNELS, -1, GROUPS)
        heard = torch.bmm(told, self.mix.mT).view(CHANNELS, -1).T.contiguous().view_as(own)
        x = x + self.join(torch.cat([own, heard], dim=2))
        h, c = memory.flatten(1, 2).to(x.dtype).split(1)
        y, (h, c) = self.lstm(layer_norm(x, [CHANNELS], eps=NORM_EPSILON), (h, c))
        return x + y, torch.cat([h, c]).float().view_as(memory)


class Network(nn.Module):
    def __init__(self, blocks: int) -> None:
        super().__init__()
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
        """(blocks, h or c, calls, GROUPS, CHANNELS)."""
        return torch.zeros(len(self.blocks), 2, calls, GROUPS, CHANNELS)

    def forward(
        self, of_bands: Tensor, of_whole: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From (steps, calls, ...): C x and the speech logit for each run, and the next memory."""
        of_bands, of_whole = (x[::TRUNK_STEPS].contiguous() for x in (of_bands, of_whole))
        runs, calls, memories = len(of_whole), of_whole.shape[1], []
        with _precision():
            x = self.of_group(of_bands.view(runs, calls, GROUPS, -1))
            x = (x + self.of_whole(of_whole)[:, :, None] + self.place.to(x.dtype)).relu_()
            x = x.flatten(1, 2)
            for block, kept in zip(self.blocks, memory, strict=True):
                x, kept = block(x, kept)
                memories.append(kept)
            context = self.context(x).view(runs, calls, SPEECH_BANDS, HEAD_UNITS)
            speech = self.speech(x.view(runs, calls, -1))[..., 0].float()
        return context, speech, torch.stack(memories)

    def gains(self, context: Tensor, of_bands: Tensor) -> Tensor:
        """(runs, calls, SPEECH_BANDS), from the features of one step of each run."""
        # As block-diagonal matrices a group's bands go through together, which torch does faster.
        first, second = (
            torch.block_diag(*[layer.weight] * GROUP_BANDS) for layer in (self.of_band, self.gain)
        )
        with _precision():
            own = of_bands.reshape(-1, first.shape[1])
            units = torch.addmm(context.view(len(own), -1), own, first.T).relu_()
            logits = linear(units, second).float() + self.gain.bias
        return logits.sigmoid().view(context.shape[:3])

    def top_gains(self, context: Tensor, of_bands: Tensor) -> Tensor:
        """The same for the bands above 8 kHz."""
        lent = context.unflatten(2, (GROUPS, GROUP_BANDS))[:, :, LENDING_GROUP].float()
        units = self.of_band(of_bands.float()) + lent.mean(dim=2, keepdim=True)
        return self.gain(units.relu()).sigmoid()[..., 0]


def products_per_step(blocks: int) -> int:
    """The multiplications by a weight in a mean step, up to 8 kHz."""
    block = (1 + 2 + 8) * CHANNELS + GROUPS  # A, J, the LSTM and M, for one channel of one group
    ends = GROUP_BANDS * (BAND_FEATURES + HEAD_UNITS) + 1  # E, C and s, likewise
    trunk = CHANNELS * (GROUPS * (blocks * block + ends) + WHOLE_FEATURES)
    return trunk // TRUNK_STEPS + SPEECH_BANDS * HEAD_UNITS * (BAND_FEATURES + 1)


def from_weights(weights: Mapping[str, NDArray[Any]], blocks: int) -> Network:
    """The network that these weights describe. Blocks beyond its own change nothing yet."""
    known = blocks_in(weights)
    network = Network(max(blocks, known))
    for block in network.blocks[known:]:
        block.silence()
    given = {name: torch.from_numpy(weight) for name, weight in weights.items()}
    added = network.blocks.state_dict(prefix="blocks.")
    network.load_state_dict(added | given)
    return network
