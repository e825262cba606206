"""Kernels for a dense layer and its gradients. As in the package, a lane is a group of bands."""

from typing import NamedTuple

from echo_ddsaf._kernels import REAL, Floats, Table, kernel, larger, splat, total, zeros

TOGETHER = 8  # outputs computed at once, which keeps two multipliers of 512 bits busy
_TILE = 4  # a weight's gradient is summed in tiles of 4 by 4, all in registers


class Layer(NamedTuple):
    """The first axis of each is the block, or has length one."""

    weight: Floats  # (outputs / TOGETHER, inputs, TOGETHER)
    transposed: Floats  # likewise
    bias: Table
    weight_gradient: Floats  # (outputs, inputs)
    bias_gradient: Table


def make_layer(copies: int, outputs: int, inputs: int) -> Layer:
    return Layer(
        weight=zeros(copies, outputs // TOGETHER, inputs, TOGETHER),
        transposed=zeros(copies, inputs // TOGETHER, outputs, TOGETHER),
        bias=Table.zeros(REAL, copies, outputs),
        weight_gradient=zeros(copies, outputs, inputs),
        bias_gradient=Table.zeros(REAL, copies, outputs),
    )


def set_layer(layer: Layer, weight: Floats, bias: Floats) -> None:
    """From (copies, outputs, inputs) and (copies, outputs, lanes). The gradients start at zero."""
    for packed, plain in ((layer.weight, weight), (layer.transposed, weight.swapaxes(1, 2))):
        packed[...] = plain.reshape(len(plain), -1, TOGETHER, plain.shape[2]).swapaxes(2, 3)
    layer.bias.array[..., 0, :] = bias
    layer.weight_gradient[...] = layer.bias_gradient.array[...] = 0


@kernel
def dense(w: Floats, inputs: Table, bias: Table, outputs: Table, lowest: float) -> None:
    for part in range(w.shape[0]):
        first = part * TOGETHER
        a, b, c, d = bias[first], bias[first + 1], bias[first + 2], bias[first + 3]
        e, f, g, h = bias[first + 4], bias[first + 5], bias[first + 6], bias[first + 7]
        for i in range(w.shape[1]):
            x = inputs[i]
            a, b = a + x * w[part, i, 0], b + x * w[part, i, 1]
            c, d = c + x * w[part, i, 2], d + x * w[part, i, 3]
            e, f = e + x * w[part, i, 4], f + x * w[part, i, 5]
            g, h = g + x * w[part, i, 6], h + x * w[part, i, 7]
        for offset, sums in enumerate((a, b, c, d, e, f, g, h)):
            outputs[first + offset] = larger(sums, lowest)


@kernel
def add_gradients(layer: Layer, copy: int, slopes: Table, inputs: Table, every: int) -> None:
    """`slopes` are the loss's by the outputs, for every `every`-th row of `inputs`."""
    gradient = layer.weight_gradient[copy]
    for o in range(0, gradient.shape[0], _TILE):
        for i in range(0, gradient.shape[1], _TILE):
            a = b = c = d = e = f = g = h = j = k = m = n = p = q = r = s = splat(0)
            for row in range(len(slopes)):
                x, y = inputs[row * every], slopes[row]
                x0, x1, x2, x3 = x[i], x[i + 1], x[i + 2], x[i + 3]
                y0, y1, y2, y3 = y[o], y[o + 1], y[o + 2], y[o + 3]
                a, b, c, d = a + y0 * x0, b + y0 * x1, c + y0 * x2, d + y0 * x3
                e, f, g, h = e + y1 * x0, f + y1 * x1, g + y1 * x2, h + y1 * x3
                j, k, m, n = j + y2 * x0, k + y2 * x1, m + y2 * x2, n + y2 * x3
                p, q, r, s = p + y3 * x0, q + y3 * x1, r + y3 * x2, s + y3 * x3
            for place, sums in enumerate((a, b, c, d, e, f, g, h, j, k, m, n, p, q, r, s)):
                gradient[o + place // _TILE, i + place % _TILE] += total(sums)
    for row in range(len(slopes)):
        for o in range(gradient.shape[0]):
            layer.bias_gradient[copy, o] += slopes[row, o]
