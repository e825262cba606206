"""The network of shape.py in kernels that the product can take over, for one microphone.

A lane is a group of bands, so each weight is read once and multiplies all sixteen.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Floats,
    Lanes,
    Table,
    bind,
    constant,
    kernel,
    larger,
    single,
    splat,
    sqrt,
    store,
    total,
    zeros,
)
from echo_ddsaf.canceller._suppressor._network import _sigmoid, _tanh
from tools.training.features import BAND_FEATURES, SPEECH_BANDS, WHOLE_FEATURES
from tools.training.shape import (
    CHANNELS,
    GROUP_BANDS,
    GROUPS,
    HEAD_UNITS,
    LENDING_GROUP,
    NORM_EPSILON,
    TRUNK_STEPS,
    blocks_in,
)

_TOGETHER = 4  # outputs computed at once, so that four sums are in flight


class Weights(NamedTuple):
    """A matrix is (outputs / _TOGETHER, inputs, _TOGETHER), and a bias fills its lanes."""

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


class Running(NamedTuple):
    weights: Weights
    of_bands: Table  # (BAND_FEATURES, groups of 16 neighbours): the input, with the next
    of_whole: Floats
    recurrent: Table  # (blocks, 2 * CHANNELS): norm(x), then h
    cell: Table  # (blocks, CHANNELS)
    context: Table  # (GROUP_BANDS, HEAD_UNITS)
    all_context: Table  # the same memory, on one axis
    inputs: Table  # scratch, like the rest: (GROUP_BANDS, BAND_FEATURES)
    all_inputs: Table  # the same memory, on one axis
    x: Table
    joined: Table
    outputs: Table
    lent: Table


def _arrange(stored: Mapping[str, Floats]) -> Weights:
    """From a checkpoint's weights, which have torch's names."""

    def of_blocks(name: str) -> Floats:
        return np.stack([stored[f"blocks.{b}.{name}"] for b in range(blocks_in(stored))])

    def matrix(w: Floats) -> Floats:
        return constant(w.reshape(*w.shape[:-2], -1, _TOGETHER, w.shape[-1]).swapaxes(-1, -2))

    def bias(b: Floats) -> Table:
        return Table.constant(np.repeat(b, WIDTH, axis=-1))

    return Weights(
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


def make_running(stored: Mapping[str, Floats], of_bands: Table, of_whole: Floats) -> Running:
    context = zeros(GROUP_BANDS * HEAD_UNITS * WIDTH)
    inputs = zeros(GROUP_BANDS * BAND_FEATURES * WIDTH)
    return Running(
        weights=_arrange(stored),
        of_bands=of_bands,
        of_whole=of_whole,
        recurrent=Table.zeros(REAL, blocks_in(stored), 2 * CHANNELS),
        cell=Table.zeros(REAL, blocks_in(stored), CHANNELS),
        context=Table.over(context, REAL, GROUP_BANDS, HEAD_UNITS),
        all_context=Table.over(context, REAL, -1),
        inputs=Table.over(inputs, REAL, GROUP_BANDS, BAND_FEATURES),
        all_inputs=Table.over(inputs, REAL, -1),
        x=Table.zeros(REAL, CHANNELS),
        joined=Table.zeros(REAL, 2 * CHANNELS),
        outputs=Table.zeros(REAL, 4 * CHANNELS),
        lent=Table.zeros(REAL, HEAD_UNITS),
    )


@kernel
def _dense(w: Floats, inputs: Table, bias: Table, outputs: Table, lowest: float) -> None:
    for part in range(w.shape[0]):
        first = part * _TOGETHER
        a, b, c, d = bias[first], bias[first + 1], bias[first + 2], bias[first + 3]
        for i in range(w.shape[1]):
            x = inputs[i]
            a, b = a + x * w[part, i, 0], b + x * w[part, i, 1]
            c, d = c + x * w[part, i, 2], d + x * w[part, i, 3]
        for offset, sums in enumerate((a, b, c, d)):
            outputs[first + offset] = larger(sums, lowest)


@kernel
def _norm(x: Table, outputs: Table) -> None:
    mean = variance = splat(0)
    for i in range(CHANNELS):
        mean += x[i] * (1 / CHANNELS)
    for i in range(CHANNELS):
        variance += (x[i] - mean) * (x[i] - mean)
    scale = 1 / sqrt(variance * (1 / CHANNELS) + NORM_EPSILON)
    for i in range(CHANNELS):
        outputs[i] = (x[i] - mean) * scale


@kernel
def _block(n: Running, block: int) -> None:
    w, x, y, recurrent, cell = n.weights, n.x, n.outputs, n.recurrent[block], n.cell[block]
    _norm(x, n.joined)
    _dense(w.tell[block], n.joined, w.tell_bias[block], y, 0.0)
    for i in range(CHANNELS):
        heard = splat(0)
        for group in range(GROUPS):
            heard += w.mix[block, i, group] * y[single(i * WIDTH + group)]
        n.joined[CHANNELS + i] = heard
    _dense(w.join[block], n.joined, w.join_bias[block], y, -np.inf)
    for i in range(CHANNELS):
        x[i] += y[i]
    _norm(x, recurrent)
    _dense(w.gates[block], recurrent, w.gates_bias[block], y, -np.inf)
    # In loops of their own, the long chains of many units overlap.
    for i in range(CHANNELS):
        fresh = _sigmoid(y[i]) * _tanh(y[2 * CHANNELS + i])
        cell[i] = _sigmoid(y[CHANNELS + i]) * cell[i] + fresh
    for i in range(CHANNELS):
        h = recurrent[CHANNELS + i] = _sigmoid(y[3 * CHANNELS + i]) * _tanh(cell[i])
        x[i] += h


@kernel
def _trunk(n: Running) -> float:
    """Fills `context`, and returns the probability of speech."""
    w = n.weights
    for i in range(CHANNELS):
        of_whole = np.float32(0)
        for feature in range(WHOLE_FEATURES):
            of_whole += w.of_whole[i, feature] * n.of_whole[feature]
        n.outputs[i] = w.place[i] + of_whole
    _dense(w.of_group, n.all_inputs, n.outputs, n.x, 0.0)
    for block in range(len(n.cell)):
        _block(n, block)
    _dense(w.context, n.x, w.context_bias, n.all_context, -np.inf)
    speech = splat(0)
    for i in range(CHANNELS):
        speech += n.x[i] * w.speech[i]
    return 1 / (1 + math.exp(-total(speech) - w.speech_bias))


@kernel
def _head(n: Running, features: Table, context: Table) -> Lanes:
    _dense(n.weights.of_band, features, context, n.outputs, 0.0)
    logit = splat(n.weights.gain_bias)
    for unit in range(HEAD_UNITS):
        logit += n.outputs[unit] * n.weights.gain[unit]
    return _sigmoid(logit)


@kernel
def take_step(n: Running, step: int, result: Floats) -> None:
    """`result` gets each band's gain, and after them the latest probability of speech."""
    for feature in range(BAND_FEATURES):
        for group in range(GROUPS):
            for band in range(GROUP_BANDS):
                value = n.of_bands[feature, single(group * GROUP_BANDS + band)]
                n.inputs[band, single(feature * WIDTH + group)] = value
    if step % TRUNK_STEPS == 0:
        result[len(result) - 1] = _trunk(n)
    for band in range(GROUP_BANDS):
        n.x[0] = _head(n, n.inputs[band], n.context[band])
        for group in range(GROUPS):
            result[group * GROUP_BANDS + band] = n.x[single(group)]
    for top in range(SPEECH_BANDS // WIDTH, n.of_bands.shape[1]):
        for unit in range(HEAD_UNITS):
            lent = np.float32(0)
            for band in range(GROUP_BANDS):
                lent += n.context[band, single(unit * WIDTH + LENDING_GROUP)]
            n.lent[unit] = splat(lent / GROUP_BANDS)
        for feature in range(BAND_FEATURES):
            n.joined[feature] = n.of_bands[feature, top]
        store(result, top * WIDTH, _head(n, n.joined, n.lent))


def run_network(stored: Mapping[str, Floats], of_bands: Floats, of_whole: Floats) -> Floats:
    """From a call's features, as (steps, ...), each step's gains and probability of speech."""
    steps, bands, _ = of_bands.shape
    given, whole = zeros(BAND_FEATURES, bands), zeros(WHOLE_FEATURES)
    running = make_running(stored, Table.over(given, REAL, BAND_FEATURES, -1), whole)
    take, result = bind(take_step, running, int, np.float32), zeros(bands + 1)
    results = np.empty((steps, bands + 1), np.float32)
    for step in range(steps):
        given[:], whole[:] = of_bands[step].T, of_whole[step]
        take(step, result)
        results[step] = result
    return results
