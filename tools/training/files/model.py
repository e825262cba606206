"""The network of `echo_ddsaf.offline._fit.network` in PyTorch, and its loss."""

import torch
from torch import Tensor, nn

from echo_ddsaf.offline._fit.features import BAND_FEATURES, BIN_FEATURES, spreading
from echo_ddsaf.offline._fit.network import LAYERS

STRIDE = 3  # frames overlap so far that the loss needs only one in so many

_CHANNELS = 32
_PHASE_SHARE = 0.3  # of the compressed error is complex; the rest compares sizes alone
_PLAIN_WEIGHT = 0.3  # of the uncompressed error, which keeps loud sounds exact
_COMPRESSED_FLOOR, _PLAIN_FLOOR = 1e-4, 1e-4  # an example that is better than this is done


def _convolution(axis: int, step: int) -> nn.Conv2d:
    size, reach = ((1, 3), (0, step)) if axis else ((3, 1), (step, 0))
    return nn.Conv2d(_CHANNELS, _CHANNELS, size, padding=reach, dilation=step)


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(BAND_FEATURES, _CHANNELS)
        self.around = nn.ModuleList(_convolution(axis, step) for axis, step in LAYERS)
        self.frame = nn.ModuleList(nn.Linear(_CHANNELS, _CHANNELS) for _ in LAYERS[1::2])
        self.last = nn.Linear(_CHANNELS, 1 + BIN_FEATURES)

    def forward(self, by_band: Tensor, by_bin: Tensor) -> Tensor:
        """The gains' logits for a batch. They and `by_bin` have one frame in `STRIDE`."""
        x = self.first(by_band).relu()
        for k, (axis, _) in enumerate(LAYERS):
            y = self.around[k](x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
            if axis:
                y = y + self.frame[k // 2](x.mean(dim=2, keepdim=True))
            x = x + y.relu()
        spread = torch.from_numpy(spreading(by_bin.shape[-1]))
        by_band = self.last(x[:, ::STRIDE]).transpose(2, 3).contiguous()
        logit, slopes = (by_band @ spread).split([1, BIN_FEATURES], dim=2)
        return logit[:, :, 0] + (slopes * by_bin).sum(dim=2)


def loss(logit: Tensor, target: Tensor) -> Tensor:
    """In logarithms, so that an easy example counts as much as a hard one."""
    error, wanted, cosine = target.unbind(dim=2)
    kept = error * (nn.functional.logsigmoid(logit) / 2).exp()

    def distance(one: Tensor, other: Tensor, phase_share: float) -> Tensor:
        apart = (one - other).square() + one * (2 * phase_share * other * (1 - cosine))
        return apart.mean(dim=(1, 2))

    compressed = distance(kept, wanted, _PHASE_SHARE) + _COMPRESSED_FLOOR
    plain = distance(kept.square(), wanted.square(), 1) + _PLAIN_FLOOR
    return (compressed.log() + _PLAIN_WEIGHT * plain.log()).mean()
