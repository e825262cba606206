"""The network, which shares its weights across bands. docs/model-card.md tells of its training.

The 96 bands up to 8 kHz form 16 groups of 6, one for each of a kernel's lanes. Every layer but the
mixing one treats all groups alike. The trunk runs at every step, or to save time at every second:

    x = relu(E features of the group + W features of the whole + place of the group)
    for each block:
        n = norm(x)
        x += J [n, M relu(A n)]        across frequency: M is 16 x 16, and each channel has its own
        x += LSTM(norm(x))             across time, with a state for each group
    speech = sigmoid(s . x)

The head runs at every step, on each band's own fresh features, so an onset waits for no trunk:

    gain = sigmoid(u . relu(U features of the band + C x))

C has a part for each of a group's 6 bands. Above 8 kHz the head borrows the mean C x of 5.7 to
6.8 kHz: the same hiss, and below any codec's roll-off.
"""

import math
from collections.abc import Collection, Mapping
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Floats,
    Lanes,
    Table,
    clip,
    constant,
    inline_kernel,
    kernel,
    larger,
    single,
    splat,
    sqrt,
    total,
    zeros,
)
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, WHOLE_FEATURES

# By whether noise is removed too.
WEIGHTS_FILES = {False: "suppressor.npz", True: "denoiser.npz"}
GROUPS = WIDTH
GROUP_BANDS = SPEECH_BANDS // GROUPS
CHANNELS = 32
HEAD_UNITS = 16
LENDING_GROUP = 14
NORM_EPSILON = 1e-5
TOGETHER = 4  # outputs computed at once, so that four sums are in flight


class Weights(NamedTuple):
    """A matrix is (outputs / TOGETHER, inputs, TOGETHER), and a bias fills its lanes."""

    trunk_steps: int  # from one run of the trunk to the next
    of_group: Floats
    of_whole: Floats  # (CHANNELS, WHOLE_FEATURES)
    place: Table
    tell: Floats  # these seven have the block as their first axis
    tell_bias: Table
    mix: Table  # (blocks, CHANNELS, the group that tells), with the hearers along the lanes
    join: Floats
    join_bias: Table
    gates: Floats  # of [norm(x), h], in the order input, forget, cell, output
    gates_bias: Table
    speech: Table
    speech_bias: float
    context: Floats
    context_bias: Table
    of_band: Floats
    gain: Floats  # (HEAD_UNITS,)
    gain_bias: float


class Network(NamedTuple):
    weights: Weights
    recurrent: Table  # (mics, blocks, 2 * CHANNELS): norm(x), then h
    cell: Table  # (mics, blocks, CHANNELS)
    context: Table  # (mics, GROUP_BANDS, HEAD_UNITS)
    all_context: Table  # the same memory, with one axis for each microphone
    gains: Table  # (groups of 16 neighbouring bands,): the result
    inputs: Table  # scratch, like the rest: (GROUP_BANDS, BAND_FEATURES)
    all_inputs: Table  # the same memory, on one axis
    x: Table
    joined: Table
    outputs: Table


def blocks_in(weight_names: Collection[str]) -> int:
    return sum(name.endswith(".mix") for name in weight_names)


def packed(matrices: Floats) -> Floats:
    """(..., outputs, inputs) in the order that `dense` reads."""
    *copies, _, inputs = matrices.shape
    return matrices.reshape(*copies, -1, TOGETHER, inputs).swapaxes(-1, -2)


def arrange(stored: Mapping[str, Floats]) -> Weights:
    """From the stored weights, which have torch's names."""

    def of_blocks(name: str) -> Floats:
        return np.stack([stored[f"blocks.{b}.{name}"] for b in range(blocks_in(stored))])

    def matrix(w: Floats) -> Floats:
        return constant(packed(w))

    def bias(b: Floats) -> Table:
        return Table.constant(np.repeat(b, WIDTH, axis=-1))

    return Weights(
        trunk_steps=int(stored["trunk_steps"]),
        of_group=matrix(stored["of_group.weight"]),
        of_whole=constant(stored["of_whole.weight"]),
        place=Table.constant(stored["place"].T.ravel()),
        tell=matrix(of_blocks("tell.weight")),
        tell_bias=bias(of_blocks("tell.bias")),
        mix=Table.constant(of_blocks("mix").swapaxes(2, 3).reshape(-1, CHANNELS, GROUPS * WIDTH)),
        join=matrix(of_blocks("join.weight")),
        join_bias=bias(of_blocks("join.bias")),
        gates=matrix(np.dstack([of_blocks(f"lstm.weight_{x}_l0") for x in ("ih", "hh")])),
        gates_bias=bias(of_blocks("lstm.bias_ih_l0") + of_blocks("lstm.bias_hh_l0")),
        speech=Table.constant(stored["speech.weight"].reshape(GROUPS, CHANNELS).T.ravel()),
        speech_bias=float(stored["speech.bias"][0]),
        context=matrix(stored["context.weight"]),
        context_bias=bias(stored["context.bias"]),
        of_band=matrix(stored["of_band.weight"]),
        gain=constant(stored["gain.weight"][0]),
        gain_bias=float(stored["gain.bias"][0]),
    )


@cache
def shipped_weights(denoise: bool) -> Weights:
    """Shared by every instance, and never written to."""
    with (resources.files(__package__) / WEIGHTS_FILES[denoise]).open("rb") as file:
        return arrange(np.load(file, allow_pickle=False))


def make_network(weights: Weights, mics: int, band_groups: int) -> Network:
    blocks = len(weights.gates)
    context = zeros(mics * GROUP_BANDS * HEAD_UNITS * WIDTH)
    inputs = zeros(GROUP_BANDS * BAND_FEATURES * WIDTH)
    return Network(
        weights=weights,
        recurrent=Table.zeros(REAL, mics, blocks, 2 * CHANNELS),
        cell=Table.zeros(REAL, mics, blocks, CHANNELS),
        context=Table.over(context, REAL, mics, GROUP_BANDS, HEAD_UNITS),
        all_context=Table.over(context, REAL, mics, -1),
        gains=Table.zeros(REAL, band_groups),
        inputs=Table.over(inputs, REAL, GROUP_BANDS, BAND_FEATURES),
        all_inputs=Table.over(inputs, REAL, -1),
        x=Table.zeros(REAL, CHANNELS),
        joined=Table.zeros(REAL, 2 * CHANNELS),
        outputs=Table.zeros(REAL, 4 * CHANNELS),
    )


@inline_kernel
def sigmoid(x: Lanes) -> Lanes:
    """1 / (1 + exp(-x)) within 1e-6, with exp(-x) = exp(-x / 16) ** 16 by its series."""
    z = clip(x, -16, 16) * (-1 / 16)
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720)))))
    grown = z * series  # exp(z) - 1: squaring in this form keeps the small digits
    for _ in range(4):
        grown = grown * (grown + 2)
    return 1 / (2 + grown)


@inline_kernel
def tanh(x: Lanes) -> Lanes:
    return 2 * sigmoid(2 * x) - 1


@kernel
def dense(w: Floats, inputs: Table, bias: Table, outputs: Table, lowest: float) -> None:
    for part in range(w.shape[0]):
        first = part * TOGETHER
        a, b, c, d = bias[first], bias[first + 1], bias[first + 2], bias[first + 3]
        for i in range(w.shape[1]):
            x = inputs[i]
            a, b = a + x * w[part, i, 0], b + x * w[part, i, 1]
            c, d = c + x * w[part, i, 2], d + x * w[part, i, 3]
        for offset, sums in enumerate((a, b, c, d)):
            outputs[first + offset] = larger(sums, lowest)


@kernel
def norm(x: Table, outputs: Table) -> Lanes:
    """Returns the scale, for training."""
    mean = variance = splat(0)
    for i in range(CHANNELS):
        mean += x[i] * (1 / CHANNELS)
    for i in range(CHANNELS):
        variance += (x[i] - mean) * (x[i] - mean)
    scale = 1 / sqrt(variance * (1 / CHANNELS) + NORM_EPSILON)
    for i in range(CHANNELS):
        outputs[i] = (x[i] - mean) * scale
    return scale


@kernel
def _block(n: Network, block: int, recurrent: Table, cell: Table) -> None:
    w, x, y = n.weights, n.x, n.outputs
    norm(x, n.joined)
    dense(w.tell[block], n.joined, w.tell_bias[block], y, 0.0)
    for i in range(CHANNELS):
        heard = splat(0)
        for group in range(GROUPS):
            heard += w.mix[block, i, group] * y[single(i * WIDTH + group)]
        n.joined[CHANNELS + i] = heard
    dense(w.join[block], n.joined, w.join_bias[block], y, -np.inf)
    for i in range(CHANNELS):
        x[i] += y[i]
    norm(x, recurrent)
    dense(w.gates[block], recurrent, w.gates_bias[block], y, -np.inf)
    # In loops of their own, the long chains of many units overlap.
    for i in range(CHANNELS):
        fresh = sigmoid(y[i]) * tanh(y[2 * CHANNELS + i])
        cell[i] = sigmoid(y[CHANNELS + i]) * cell[i] + fresh
    for i in range(CHANNELS):
        h = recurrent[CHANNELS + i] = sigmoid(y[3 * CHANNELS + i]) * tanh(cell[i])
        x[i] += h


@kernel
def take_in(n: Network, of_bands: Table) -> None:
    """Regroup a step's features, so that a lane is a group of bands."""
    for feature in range(BAND_FEATURES):
        for group in range(GROUPS):
            for band in range(GROUP_BANDS):
                value = of_bands[feature, single(group * GROUP_BANDS + band)]
                n.inputs[band, single(feature * WIDTH + group)] = value


@kernel
def run_trunk(n: Network, mic: int, of_whole: Floats) -> float:
    """Move a microphone's state on, and return the probability of speech."""
    w = n.weights
    for i in range(CHANNELS):
        summed = np.float32(0)
        for feature in range(WHOLE_FEATURES):
            summed += w.of_whole[i, feature] * of_whole[feature]
        n.outputs[i] = w.place[i] + summed
    dense(w.of_group, n.all_inputs, n.outputs, n.x, 0.0)
    for block in range(len(w.gates)):
        _block(n, block, n.recurrent[mic, block], n.cell[mic, block])
    dense(w.context, n.x, w.context_bias, n.all_context[mic], -np.inf)
    speech = splat(0)
    for i in range(CHANNELS):
        speech += n.x[i] * w.speech[i]
    return 1 / (1 + math.exp(-total(speech) - w.speech_bias))


@kernel
def _head(n: Network, features: Table, context: Table) -> Lanes:
    dense(n.weights.of_band, features, context, n.outputs, 0.0)
    logit = splat(n.weights.gain_bias)
    for unit in range(HEAD_UNITS):
        logit += n.outputs[unit] * n.weights.gain[unit]
    return sigmoid(logit)


@kernel
def find_gains(n: Network, mic: int, of_bands: Table) -> None:
    """Fill `gains` from the microphone's last run of the trunk, and each band's own features."""
    context = n.context[mic]
    for band in range(GROUP_BANDS):
        n.x[0] = _head(n, n.inputs[band], context[band])
        for group in range(GROUPS):
            n.gains[single(group * GROUP_BANDS + band)] = n.x[single(group)]
    for top in range(SPEECH_BANDS // WIDTH, len(n.gains)):
        for unit in range(HEAD_UNITS):
            lent = np.float32(0)
            for band in range(GROUP_BANDS):
                lent += context[band, single(unit * WIDTH + LENDING_GROUP)]
            n.x[unit] = splat(float(lent) / GROUP_BANDS)
        for feature in range(BAND_FEATURES):
            n.joined[feature] = of_bands[feature, top]
        n.gains[top] = _head(n, n.joined, n.x)
