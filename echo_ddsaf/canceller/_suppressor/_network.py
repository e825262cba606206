"""The suppressor's network: features in, one gain a band and a speech probability out.

docs/model-card.md describes it.

    summary = relu(W features + b)                 all bands up to 8 kHz at once
    h, c    = LSTM(summary, h, c)
    speech  = sigmoid(s . h + t)
    context = V h + v                              a few numbers for each band
    gain    = sigmoid(context[0] + u . relu(U [band's features, context[1:]] + d))

The last line has the same weights in every band. That is why it also serves above 8 kHz, where
it borrows the mean context of 5.7 to 6.9 kHz: the same hiss, and below any codec's roll-off.
"""

import math
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Floats,
    Lanes,
    Table,
    add_first_products,
    add_second_products,
    as_bits,
    clip,
    constant,
    from_integers,
    inline_kernel,
    kernel,
    larger,
    single,
    splat,
    total,
    zeros,
)
from echo_ddsaf.canceller._suppressor._bands import GROUPS, SPEECH_BANDS, SPEECH_GROUPS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES

# By whether noise is removed too. The two networks differ only in their number of units.
WEIGHTS_FILES = {False: "suppressor.npz", True: "denoiser.npz"}
CONTEXT = 4
BAND_UNITS = 16
LENDING_BANDS = (57, 61)
INPUTS = WIDTH + SPEECH_BANDS * BAND_FEATURES

# A dense layer takes its inputs as int16, in steps of this size, which holds them within +-64.
INPUT_STEP = 2.0**-9

_BLOCK_GROUPS = 4  # of outputs computed together, so that four sums are in flight
_INT16_LIMIT = 32767


class Dense(NamedTuple):
    """As int8 the weights stay in the processor's cache beside the filter."""

    weights: Table  # (blocks, pairs of inputs, 2): two groups of outputs in each element
    scale: Table  # (blocks, groups)
    bias: Table


class Weights(NamedTuple):
    summary: Dense
    gates: Dense  # of [summary, h], in the order input, forget, cell, output
    context: Dense  # to (CONTEXT, SPEECH_BANDS)
    band_in: Floats  # (BAND_UNITS, BAND_FEATURES + CONTEXT - 1, then the bias)
    band_out: Floats  # (BAND_UNITS,)
    speech: Table  # (groups,)
    speech_bias: float


class Network(NamedTuple):
    weights: Weights
    recurrent: Floats  # (mics, 2 * units): the gates' input, which is the summary and then h
    recurrent_lanes: Table  # (mics, summary or h, groups): the same memory
    cell: Table  # c, (mics, groups)
    outputs: Table  # scratch for the widest layer, (groups,)
    gates: Table  # (4, groups): the same memory, as is the next
    context: Table  # (CONTEXT, groups of bands)
    gains: Table  # (groups of bands,): the result
    rounded: NDArray[np.int16]  # scratch, like the rest: a layer's inputs
    pairs: NDArray[np.int32]  # the same memory
    nonzero: NDArray[np.uint32]


def arrange(stored: Mapping[str, NDArray[Any]]) -> Weights:
    """From the stored form: NAME (outputs, inputs) as int8, NAME_scale and NAME_bias."""

    def dense(name: str) -> Dense:
        pairs, block = stored[name].shape[1] // 2, _BLOCK_GROUPS * WIDTH
        by_pair = stored[name].reshape(-1, block, pairs, 2).transpose(0, 2, 1, 3)
        return Dense(
            weights=Table.over(as_bits(by_pair), REAL, -1, pairs, _BLOCK_GROUPS // 2),
            scale=Table.constant(stored[f"{name}_scale"].reshape(-1, block) * INPUT_STEP),
            bias=Table.constant(stored[f"{name}_bias"].reshape(-1, block)),
        )

    return Weights(
        summary=dense("summary"),
        gates=dense("gates"),
        context=dense("context"),
        band_in=constant(stored["band_in"]),
        band_out=constant(stored["band_out"]),
        speech=Table.constant(stored["speech"]),
        speech_bias=float(stored["speech_bias"][0]),
    )


@cache
def shipped_weights(denoise: bool) -> Weights:
    """Shared by every instance, and never written to."""
    with (resources.files(__package__) / WEIGHTS_FILES[denoise]).open("rb") as file:
        return arrange(np.load(file, allow_pickle=False))


def make_network(weights: Weights, mics: int) -> Network:
    unit_groups = weights.speech.shape[0]
    recurrent, outputs = zeros(mics, 2 * unit_groups * WIDTH), zeros(4 * unit_groups * WIDTH)
    rounded = np.zeros(max(INPUTS, recurrent.shape[1]), np.int16)
    return Network(
        weights=weights,
        recurrent=recurrent,
        recurrent_lanes=Table.over(recurrent, REAL, mics, 2, unit_groups),
        cell=Table.zeros(REAL, mics, unit_groups),
        outputs=Table.over(outputs, REAL, -1),
        gates=Table.over(outputs, REAL, 4, unit_groups),
        context=Table.over(outputs[: CONTEXT * SPEECH_BANDS], REAL, CONTEXT, SPEECH_GROUPS),
        gains=Table.zeros(REAL, GROUPS),
        rounded=rounded,
        pairs=rounded.view(np.int32),
        nonzero=np.zeros(len(rounded) // 2, np.uint32),
    )


@kernel
def _dense(n: Network, layer: Dense, inputs: Floats, outputs: Table, lowest: float) -> None:
    blocks, count, _ = layer.weights.shape
    rounded, limit = n.rounded, np.float32(_INT16_LIMIT)
    for i in range(2 * count):
        steps = min(max(inputs[i] * np.float32(1 / INPUT_STEP), -limit), limit)
        rounded[i] = np.int32(steps + (limit + np.float32(0.5))) - _INT16_LIMIT
    # The relu leaves most of the summary at zero. Listing the rest needs no branch.
    used = 0
    for i in range(count):
        n.nonzero[np.uint64(used)] = i
        used += n.pairs[i] != 0
    for block in range(blocks):
        a = b = c = d = splat(0)
        for i in n.nonzero[:used]:
            x, first, second = n.pairs[i], layer.weights[block, i, 0], layer.weights[block, i, 1]
            a, b = add_first_products(a, first, x), add_second_products(b, first, x)
            c, d = add_first_products(c, second, x), add_second_products(d, second, x)
        for group, sums in enumerate((a, b, c, d)):
            output = from_integers(sums) * layer.scale[block, group] + layer.bias[block, group]
            outputs[block * _BLOCK_GROUPS + group] = larger(output, lowest)


@inline_kernel
def _sigmoid(x: Lanes) -> Lanes:
    """1 / (1 + exp(-x)) within 1e-6, with exp(-x) = exp(-x / 16) ** 16 by its series."""
    z = clip(x, -16, 16) * (-1 / 16)
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720)))))
    grown = z * series  # exp(z) - 1: squaring in this form keeps the small digits
    for _ in range(4):
        grown = grown * (grown + 2)
    return 1 / (2 + grown)


@inline_kernel
def _tanh(x: Lanes) -> Lanes:
    return 2 * _sigmoid(2 * x) - 1


@inline_kernel
def _context(n: Network, index: int, group: int) -> Lanes:
    if group < SPEECH_GROUPS:
        return n.context[index, group]
    borrowed = 0.0
    for lender in range(*LENDING_BANDS):
        borrowed += n.context[index, single(lender)]
    return splat(borrowed / (LENDING_BANDS[1] - LENDING_BANDS[0]))


@kernel
def advance(n: Network, mic: int, features: Floats) -> float:
    """Move one microphone's state on by one step, and return the probability of speech."""
    w, summary, h = n.weights, n.recurrent_lanes[mic, 0], n.recurrent_lanes[mic, 1]
    _dense(n, w.summary, features, summary, 0.0)
    _dense(n, w.gates, n.recurrent[mic], n.outputs, -np.inf)
    enter, forget, fresh, leave = n.gates[0], n.gates[1], n.gates[2], n.gates[3]
    speech = splat(0)
    for i in range(len(h)):
        c = _sigmoid(forget[i]) * n.cell[mic, i] + _sigmoid(enter[i]) * _tanh(fresh[i])
        n.cell[mic, i], h[i] = c, _sigmoid(leave[i]) * _tanh(c)
        speech += h[i] * w.speech[i]
    return 1 / (1 + math.exp(-total(speech) - w.speech_bias))


@kernel
def find_gains(n: Network, mic: int, by_band: Table, groups: int) -> None:
    """Fill `gains` from the microphone's present state and each band's own features."""
    w = n.weights
    _dense(n, w.context, n.recurrent[mic][len(w.speech) * WIDTH :], n.outputs, -np.inf)
    for group in range(groups):
        logit = _context(n, 0, group)
        told = (_context(n, 1, group), _context(n, 2, group), _context(n, 3, group))
        for unit in range(BAND_UNITS):
            hidden = splat(w.band_in[unit, BAND_FEATURES + CONTEXT - 1])
            for i in range(BAND_FEATURES):
                hidden += by_band[group, i] * w.band_in[unit, i]
            for i in range(CONTEXT - 1):
                hidden += told[i] * w.band_in[unit, BAND_FEATURES + i]
            logit += larger(hidden, 0) * w.band_out[unit]
        n.gains[group] = _sigmoid(logit)
