"""A dense layer's weights and gradients, for kernels. A lane is a group of bands."""

from typing import NamedTuple

from echo_ddsaf._kernels import REAL, WIDTH, Floats, Table, kernel, single, splat, zeros
from echo_ddsaf.canceller._suppressor._network import TOGETHER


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
    for packed, plain in ((layer.weight, weight), (layer.transposed, weight.swapaxes(1, 2))):
        packed[...] = plain.reshape(len(plain), -1, TOGETHER, plain.shape[2]).swapaxes(2, 3)
    layer.bias.array[..., 0, :] = bias
    layer.weight_gradient.array[...] = layer.bias_gradient.array[...] = 0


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
            for o in range(0, outputs, TOGETHER):
                a = b = c = d = splat(0)
                for row in range(rows):
                    y = slopes[first + row]
                    for lane in range(WIDTH):
                        x, k = turned[row, lane], o * WIDTH + lane
                        a, b = a + x * y[single(k)], b + x * y[single(k + WIDTH)]
                        c, d = c + x * y[single(k + 2 * WIDTH)], d + x * y[single(k + 3 * WIDTH)]
                for offset, sums in enumerate((a, b, c, d)):
                    gradient[o + offset, part] += sums
    for row in range(len(slopes)):
        for o in range(outputs):
            layer.bias_gradient[copy, o] += slopes[row, o]
