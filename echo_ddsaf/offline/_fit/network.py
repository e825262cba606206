"""The suppressor's network: dilated convolutions over bands, and 0.6 s either way in time.

For each band it gives a gain's logit, and how far each of the bins' features moves it. Its
training sound is credited in `canceller/_suppressor/CREDITS.md`.
"""

from functools import cache
from importlib import resources

import numpy as np
from scipy import special

from echo_ddsaf.offline._fit.features import Features, spreading
from echo_ddsaf.offline._streams import Block

WEIGHTS_FILE = "file_suppressor.npz"
LAYERS = (0, 1), (1, 1), (0, 3), (1, 3), (0, 9), (1, 1), (0, 27), (1, 2)  # axis and dilation


@cache
def _weights() -> dict[str, Block]:
    """Less the record of their training."""
    with (resources.files(__package__) / WEIGHTS_FILE).open("rb") as file:
        return {name: x for name, x in np.load(file, allow_pickle=False).items() if x.ndim}


def _mixed(x: Block, weight: Block) -> Block:
    return np.asarray((x.reshape(-1, x.shape[-1]) @ weight.T).reshape(*x.shape[:-1], -1))


def gains(features: Features) -> Block:
    """`(frames, bins)`: the share of each amplitude that is not echo."""
    weights = _weights()

    def dense(name: str, x: Block) -> Block:
        return np.asarray(_mixed(x, weights[f"{name}.weight"]) + weights[f"{name}.bias"])

    x = np.maximum(dense("first", features.by_band), 0)
    for k, (axis, step) in enumerate(LAYERS):
        before, here, after = weights[f"around.{k}.weight"].squeeze().transpose(2, 0, 1).copy()
        y = _mixed(x, here)
        y += weights[f"around.{k}.bias"]
        y.swapaxes(0, axis)[step:] += _mixed(x, before).swapaxes(0, axis)[:-step]
        y.swapaxes(0, axis)[:-step] += _mixed(x, after).swapaxes(0, axis)[step:]
        if axis:
            y += dense(f"frame.{k // 2}", x.mean(axis=1, keepdims=True))
        x += np.maximum(y, 0, out=y)
    by_band = np.ascontiguousarray(dense("last", x).transpose(2, 0, 1))
    logit, *slopes = by_band @ spreading(features.by_bin.shape[-1])
    for slope, feature in zip(slopes, features.by_bin, strict=True):
        logit += slope * feature
    return np.asarray(special.expit(logit))
