"""The network's forward and backward passes through a chunk of many calls, as kernels.

The equations are in the package's `_suppressor/_network.py`. Its layers are so small that torch
spends most of its time moving them through memory. Here a call's chunk stays in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import REAL, WIDTH, Floats, Table, if_above, kernel, single, splat, zeros
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES
from echo_ddsaf.canceller._suppressor._network import (
    CHANNELS,
    GROUP_BANDS,
    GROUPS,
    HEAD_UNITS,
    norm,
    sigmoid,
    tanh,
)
from tools.training.examples import FEATURE_ROWS, FEATURE_STEP
from tools.training.layers import Layer, add_gradients, dense, make_layer

# Neighbouring steps say much the same, so the loss judges only every second.
JUDGED_EVERY = 2
INPUTS = FEATURE_ROWS * BAND_FEATURES
_LINEAR = -np.inf


class Layers(NamedTuple):
    entry: Layer
    tell: Layer
    join: Layer
    gates: Layer
    context: Layer
    of_band: Layer


class Tape(NamedTuple):
    """What the backward pass needs: (calls * blocks, runs of the trunk, channels)."""

    joined: Table  # norm(x), then what is heard
    told: Table
    recurrent: Table  # norm(x), then the last h
    gates: Table  # after their curves
    cell: Table  # before the run
    scales: Table  # of the two norms


class Passes(NamedTuple):
    trunk_steps: int
    layers: Layers
    mix: Table  # (blocks, CHANNELS, the group that tells), with the hearers along the lanes
    mix_transposed: Table
    mix_gradient: Table
    gain: Floats
    gain_gradient: Table
    memory: Table  # (calls, blocks, h or c, CHANNELS)
    tape: Tape
    entered: Table  # (calls, runs, CHANNELS)
    trunk: Table  # (calls, judged steps, CHANNELS): a result, and the slopes by it
    trunk_slopes: Table
    logits: Table  # (calls, judged steps, GROUP_BANDS): likewise
    logit_slopes: Table
    features: Floats  # the rest is scratch, for one call
    inputs: Table  # the same memory: (steps, INPUTS)
    x: Table  # (runs, CHANNELS), or the slopes by it
    own: Table  # (judged steps * GROUP_BANDS, BAND_FEATURES)
    units: Table  # likewise, or the slopes by them
    all_units: Table  # the same memory: (judged steps, GROUP_BANDS * HEAD_UNITS)
    tell_slopes: Table
    join_slopes: Table
    gate_slopes: Table
    y: Table
    carried: Table  # the slopes by `recurrent`
    cell_slopes: Table
    nothing: Table


def make_passes(blocks: int, trunk_steps: int, calls: int, steps: int) -> Passes:
    def rows(*shape: int) -> Table:
        """Rows whose length is a power of two would all compete for one set of the cache."""
        return Table.zeros(REAL, *shape[:-1], shape[-1] + 1)

    c, runs, judged = CHANNELS, steps // trunk_steps, steps // JUDGED_EVERY
    features, units = (
        zeros(steps * INPUTS * WIDTH),
        zeros(judged * GROUP_BANDS * HEAD_UNITS * WIDTH),
    )
    return Passes(
        trunk_steps=trunk_steps,
        layers=Layers(
            entry=make_layer(1, c, INPUTS),
            tell=make_layer(blocks, c, c),
            join=make_layer(blocks, c, 2 * c),
            gates=make_layer(blocks, 4 * c, 2 * c),
            context=make_layer(1, GROUP_BANDS * HEAD_UNITS, c),
            of_band=make_layer(1, HEAD_UNITS, BAND_FEATURES),
        ),
        mix=Table.zeros(REAL, blocks, c, GROUPS),
        mix_transposed=Table.zeros(REAL, blocks, c, GROUPS),
        mix_gradient=Table.zeros(REAL, blocks, c, GROUPS),
        gain=zeros(HEAD_UNITS),
        gain_gradient=Table.zeros(REAL, HEAD_UNITS),
        memory=Table.zeros(REAL, calls, blocks, 2, c),
        tape=Tape(*(rows(calls * blocks, runs, size) for size in (2 * c, c, 2 * c, 4 * c, c, 2))),
        entered=Table.zeros(REAL, calls, runs, c),
        trunk=Table.zeros(REAL, calls, judged, c),
        trunk_slopes=Table.zeros(REAL, calls, judged, c),
        logits=Table.zeros(REAL, calls, judged, GROUP_BANDS),
        logit_slopes=Table.zeros(REAL, calls, judged, GROUP_BANDS),
        features=features,
        inputs=Table.over(features, REAL, steps, INPUTS),
        x=rows(runs, c),
        own=rows(judged * GROUP_BANDS, BAND_FEATURES),
        units=Table.over(units, REAL, -1, HEAD_UNITS),
        all_units=Table.over(units, REAL, judged, -1),
        tell_slopes=rows(runs, c),
        join_slopes=rows(runs, c),
        gate_slopes=rows(runs, 4 * c),
        y=Table.zeros(REAL, 2 * c),
        carried=Table.zeros(REAL, 2 * c),
        cell_slopes=Table.zeros(REAL, c),
        nothing=Table.zeros(REAL, 2 * c),
    )


@kernel
def _take_features(p: Passes, features: NDArray[np.int8], call: int) -> None:
    given, taken = features[call * p.features.size :], p.features
    for i in range(taken.size):
        taken[i] = np.float32(given[i]) * np.float32(FEATURE_STEP)


@kernel
def _mix(matrices: Table, inputs: Table, first: int, outputs: Table, first_output: int) -> None:
    for i in range(CHANNELS):
        heard = splat(0)
        for group in range(GROUPS):
            heard += matrices[i, group] * inputs[single((first + i) * WIDTH + group)]
        outputs[first_output + i] = heard


@kernel
def _block_forward(p: Passes, call: int, block: int) -> None:
    tape, place, w = p.tape, call * len(p.mix) + block, p.layers
    h, cell = p.memory[call, block, 0], p.memory[call, block, 1]
    for run in range(len(p.x)):
        x, joined, told = p.x[run], tape.joined[place, run], tape.told[place, run]
        recurrent, gates = tape.recurrent[place, run], tape.gates[place, run]
        tape.scales[place, run, 0] = norm(x, joined)
        dense(w.tell.weight[block], joined, w.tell.bias[block], told, 0.0)
        _mix(p.mix[block], told, 0, joined, CHANNELS)
        dense(w.join.weight[block], joined, w.join.bias[block], p.y, _LINEAR)
        for i in range(CHANNELS):
            x[i] += p.y[i]
            recurrent[CHANNELS + i], tape.cell[place, run, i] = h[i], cell[i]
        tape.scales[place, run, 1] = norm(x, recurrent)
        dense(w.gates.weight[block], recurrent, w.gates.bias[block], gates, _LINEAR)
        for i in range(CHANNELS):
            enter = gates[i] = sigmoid(gates[i])
            forget = gates[CHANNELS + i] = sigmoid(gates[CHANNELS + i])
            fresh = gates[2 * CHANNELS + i] = tanh(gates[2 * CHANNELS + i])
            cell[i] = forget * cell[i] + enter * fresh
        for i in range(CHANNELS):
            leave = gates[3 * CHANNELS + i] = sigmoid(gates[3 * CHANNELS + i])
            h[i] = leave * tanh(cell[i])
            x[i] += h[i]


@kernel
def _find_units(p: Passes, call: int, phase: int) -> None:
    context = p.layers.context
    for judged in range(len(p.all_units)):
        dense(
            context.weight[0], p.trunk[call, judged], context.bias[0], p.all_units[judged], _LINEAR
        )
        for band in range(GROUP_BANDS):
            own, units = p.own[judged * GROUP_BANDS + band], p.units[judged * GROUP_BANDS + band]
            for i in range(BAND_FEATURES):
                own[i] = p.inputs[judged * JUDGED_EVERY + phase, band * BAND_FEATURES + i]
            dense(p.layers.of_band.weight[0], own, units, units, 0.0)


@kernel
def forward(p: Passes, features: NDArray[np.int8], phase: int) -> None:
    """Move `memory` on, and fill `trunk` and `logits` for the judged steps from `phase` on."""
    entry = p.layers.entry
    for call in range(len(p.memory)):
        _take_features(p, features, call)
        for run in range(len(p.x)):
            dense(entry.weight[0], p.inputs[run * p.trunk_steps], entry.bias[0], p.x[run], 0.0)
            for i in range(CHANNELS):
                p.entered[call, run, i] = p.x[run, i]
        for block in range(len(p.mix)):
            _block_forward(p, call, block)
        for judged in range(len(p.all_units)):
            for i in range(CHANNELS):
                p.trunk[call, judged, i] = p.x[(judged * JUDGED_EVERY + phase) // p.trunk_steps, i]
        _find_units(p, call, phase)
        for row in range(len(p.units)):
            logit = splat(0)
            for i in range(HEAD_UNITS):
                logit += p.units[row, i] * p.gain[i]
            p.logits[call, row // GROUP_BANDS, row % GROUP_BANDS] = logit


@kernel
def _norm_backward(slopes: Table, normed: Table, scales: Table, which: int, x: Table) -> None:
    mean = along = splat(0)
    for i in range(CHANNELS):
        mean, along = mean + slopes[i], along + slopes[i] * normed[i]
    for i in range(CHANNELS):
        x[i] += scales[which] * (slopes[i] - (mean + along * normed[i]) * (1 / CHANNELS))


@kernel
def _gates_backward(p: Passes, gates: Table, cell: Table, x: Table, slopes: Table) -> None:
    for i in range(CHANNELS):
        enter, forget = gates[i], gates[CHANNELS + i]
        fresh, leave = gates[2 * CHANNELS + i], gates[3 * CHANNELS + i]
        bent, by_h = tanh(forget * cell[i] + enter * fresh), x[i] + p.carried[CHANNELS + i]
        by_cell = p.cell_slopes[i] + by_h * leave * (1 - bent * bent)
        slopes[i] = by_cell * fresh * enter * (1 - enter)
        slopes[CHANNELS + i] = by_cell * cell[i] * forget * (1 - forget)
        slopes[2 * CHANNELS + i] = by_cell * enter * (1 - fresh * fresh)
        slopes[3 * CHANNELS + i] = by_h * bent * leave * (1 - leave)
        p.cell_slopes[i] = by_cell * forget


@kernel
def _block_backward(p: Passes, call: int, block: int) -> None:
    tape, place, w, y = p.tape, call * len(p.mix) + block, p.layers, p.y
    for i in range(CHANNELS):
        p.carried[CHANNELS + i] = p.cell_slopes[i] = splat(0)
    for run in range(len(p.x) - 1, -1, -1):
        x, told, by_told = p.x[run], tape.told[place, run], p.tell_slopes[run]
        _gates_backward(p, tape.gates[place, run], tape.cell[place, run], x, p.gate_slopes[run])
        dense(w.gates.transposed[block], p.gate_slopes[run], p.nothing, p.carried, _LINEAR)
        _norm_backward(p.carried, tape.recurrent[place, run], tape.scales[place, run], 1, x)
        dense(w.join.transposed[block], x, p.nothing, y, _LINEAR)
        _mix(p.mix_transposed[block], y, CHANNELS, by_told, 0)
        for i in range(CHANNELS):
            p.join_slopes[run, i], by_told[i] = x[i], if_above(told[i], 0, by_told[i], 0)
            for group in range(GROUPS):
                p.mix_gradient[block, i, group] += y[CHANNELS + i] * told[single(i * WIDTH + group)]
        dense(w.tell.transposed[block], by_told, y, y, _LINEAR)
        _norm_backward(y, tape.joined[place, run], tape.scales[place, run], 0, x)
    add_gradients(w.gates, block, p.gate_slopes, tape.recurrent[place], 1)
    add_gradients(w.join, block, p.join_slopes, tape.joined[place], 1)
    add_gradients(w.tell, block, p.tell_slopes, tape.joined[place], 1)


@kernel
def backward(p: Passes, features: NDArray[np.int8], phase: int) -> None:
    """After `forward`, add up the gradients that `trunk_slopes` and `logit_slopes` give."""
    w = p.layers
    for call in range(len(p.memory)):
        _take_features(p, features, call)
        _find_units(p, call, phase)
        for row in range(len(p.units)):
            slope = p.logit_slopes[call, row // GROUP_BANDS, row % GROUP_BANDS]
            for i in range(HEAD_UNITS):
                p.gain_gradient[i] += slope * p.units[row, i]
                p.units[row, i] = if_above(p.units[row, i], 0, slope * p.gain[i], 0)
        add_gradients(w.of_band, 0, p.units, p.own, 1)
        add_gradients(w.context, 0, p.all_units, p.trunk[call], 1)
        for run in range(len(p.x)):
            for i in range(CHANNELS):
                p.x[run, i] = 0
        for judged in range(len(p.all_units)):
            x = p.x[(judged * JUDGED_EVERY + phase) // p.trunk_steps]
            dense(
                w.context.transposed[0],
                p.all_units[judged],
                p.trunk_slopes[call, judged],
                x,
                _LINEAR,
            )
        for block in range(len(p.mix) - 1, -1, -1):
            _block_backward(p, call, block)
        for run in range(len(p.x)):
            for i in range(CHANNELS):
                p.x[run, i] = if_above(p.entered[call, run, i], 0, p.x[run, i], 0)
        add_gradients(w.entry, 0, p.x, p.inputs, p.trunk_steps)
