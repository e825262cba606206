"""A dense layer's weights and gradients, for kernels. A lane is a group of bands."""

from typing import NamedTuple

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Floats,
    Table,
    kernel,
    larger,
    single,
    splat,
    zeros,
)
from echo_ddsaf._kernels._targets import host_target
from echo_ddsaf.canceller._suppressor import _network
from echo_ddsaf.canceller._suppressor._network import TOGETHER, packed

# A processor is busy with eight registers of sums in flight. With AVX2, four sums fill as many, and
# more would spill. With AVX-512 it takes eight. Each sum is added in the same order either way.
_IS_WIDE = host_target().cpu == "x86-64-v4"
_SUMS = 2 * TOGETHER if _IS_WIDE else TOGETHER


class Layer(NamedTuple):
    """The first axis of each but the last is the block, or has length one."""

    weight: Floats  # (outputs / TOGETHER, inputs, TOGETHER)
    transposed: Floats  # likewise
    bias: Table
    weight_gradient: Table  # (outputs, inputs along the lanes)
    bias_gradient: Table
    turned: Table  # scratch (_ROWS, the lane that an input had), with 16 inputs along the lanes


# So many rows of inputs, turned, take half of the smallest first-level cache.
_ROWS = 16


def make_layer(copies: int, outputs: int, inputs: int) -> Layer:
    return Layer(
        weight=zeros(copies, outputs // TOGETHER, inputs, TOGETHER),
        transposed=zeros(copies, inputs // TOGETHER, outputs, TOGETHER),
        bias=Table.zeros(REAL, copies, outputs),
        weight_gradient=Table.zeros(REAL, copies, outputs, inputs // WIDTH),
        bias_gradient=Table.zeros(REAL, copies, outputs),
        turned=Table.zeros(REAL, _ROWS, WIDTH),
    )


def set_layer(layer: Layer, weight: Floats, bias: Floats) -> None:
    """From (copies, outputs, inputs) and (copies, outputs, lanes). The gradients start at zero."""
    layer.weight[...], layer.transposed[...] = packed(weight), packed(weight.swapaxes(1, 2))
    layer.bias.array[..., 0, :] = bias
    layer.weight_gradient.array[...] = layer.bias_gradient.array[...] = 0


@kernel
def _wide_dense(w: Floats, inputs: Table, bias: Table, outputs: Table, lowest: float) -> None:
    for part in range(0, w.shape[0], 2):
        first = part * TOGETHER
        a, b, c, d = bias[first], bias[first + 1], bias[first + 2], bias[first + 3]
        e, f, g, h = bias[first + 4], bias[first + 5], bias[first + 6], bias[first + 7]
        for i in range(w.shape[1]):
            x = inputs[i]
            a, b = a + x * w[part, i, 0], b + x * w[part, i, 1]
            c, d = c + x * w[part, i, 2], d + x * w[part, i, 3]
            e, f = e + x * w[part + 1, i, 0], f + x * w[part + 1, i, 1]
            g, h = g + x * w[part + 1, i, 2], h + x * w[part + 1, i, 3]
        for offset, sums in enumerate((a, b, c, d, e, f, g, h)):
            outputs[first + offset] = larger(sums, lowest)


dense = _wide_dense if _IS_WIDE else _network.dense


@kernel
def add_gradients(layer: Layer, copy: int, slopes: Table, inputs: Table, every: int) -> None:
    """`slopes` are the loss's by the outputs, for every `every`-th row of `inputs`.

    The sum runs over the lanes too. With the inputs turned, it needs no sum across a register.
    """
    gradient, turned = layer.weight_gradient[copy], layer.turned
    outputs, parts = gradient.shape
    for first in range(0, len(slopes), _ROWS):
        rows = min(_ROWS, len(slopes) - first)
        for part in range(parts):
            for row in range(rows):
                given, taken = inputs[(first + row) * every], turned[row]
                for i in range(WIDTH):
                    for lane in range(WIDTH):
                        taken[single(lane * WIDTH + i)] = given[
                            single((part * WIDTH + i) * WIDTH + lane)
                        ]
            for o in range(0, outputs, _SUMS):
                a = b = c = d = e = f = g = h = splat(0)
                for row in range(rows):
                    y = slopes[first + row]
                    for lane in range(WIDTH):
                        x, k = turned[row, lane], o * WIDTH + lane
                        a, b = a + x * y[single(k)], b + x * y[single(k + WIDTH)]
                        c, d = c + x * y[single(k + 2 * WIDTH)], d + x * y[single(k + 3 * WIDTH)]
                        if _IS_WIDE:
                            k += TOGETHER * WIDTH
                            e, f = e + x * y[single(k)], f + x * y[single(k + WIDTH)]
                            g += x * y[single(k + 2 * WIDTH)]
                            h += x * y[single(k + 3 * WIDTH)]
                for offset, sums in enumerate((a, b, c, d, e, f, g, h)):
                    if offset < _SUMS:
                        gradient[o + offset, part] += sums
    for row in range(len(slopes)):
        for o in range(outputs):
            layer.bias_gradient[copy, o] += slopes[row, o]
