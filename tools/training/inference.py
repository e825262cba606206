"""Runs the product's compiled network by itself, to check it against another version."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import REAL, WIDTH, Floats, Table, bind, store, zeros
from echo_ddsaf.canceller._suppressor._bands import BANDS, GROUPS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, FEATURES
from echo_ddsaf.canceller._suppressor._network import (
    Network,
    advance,
    arrange,
    find_gains,
    make_network,
)


class _Alone(NamedTuple):
    network: Network
    features: Floats
    by_band: Table


def _step(alone: _Alone, outputs: Floats) -> None:
    outputs[BANDS] = advance(alone.network, 0, alone.features)
    find_gains(alone.network, 0, alone.by_band, GROUPS)
    for group in range(GROUPS):
        store(outputs, group * WIDTH, alone.network.gains[group])


def shipped_outputs(stored: Mapping[str, NDArray[Any]], features: Floats) -> Floats:
    """For each step of `features` (steps, FEATURES): the gains, then the speech probability."""
    values = zeros(FEATURES)
    by_band = Table.over(values[WIDTH:], REAL, GROUPS, BAND_FEATURES)
    step = bind(_step, _Alone(make_network(arrange(stored), 1), values, by_band), np.float32)
    outputs = np.zeros((len(features), BANDS + 1), np.float32)
    for values[:], out in zip(features, outputs, strict=True):
        step(out)
    return outputs
