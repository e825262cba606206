"""Sixteen float32 values as one value, real or complex, so that hot loops are vector code.

The loops here are short and touch many arrays, which defeats automatic vectorisation. LLVM splits
lanes to fit whatever registers the processor has. In a kernel, `+ - * /` work on lanes and mix
with numbers, and complex lanes have `.real` and `.imag`.

The NumPy bodies below say what each function means. `_compiler` emits the instructions, and a test
holds the two together.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels._definitions import inline_kernel

WIDTH = 16

Lanes: TypeAlias = Any
Complex: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float32]

# A float's bits, read as an integer, are close to 2^23 (log2 x + 127). The rough functions use it.
MANTISSA_SCALE = 2.0**23
EXPONENT_BIAS = 127.0
ROUGH_SQRT_BIAS = 0x1FBB4F2E
HALF_OF_LAST_BIT = 0x8000  # that a bfloat16 keeps


def padded(count: int) -> int:
    """`count`, rounded up to whole lanes."""
    return -(-count // WIDTH) * WIDTH


def load(array: Floats, *index: int) -> Lanes:
    """The 16 values from `array[index]` on, along the last axis."""
    return array[index[:-1]][index[-1] : index[-1] + WIDTH].copy()


def store(array: Floats, *index_then_lanes: Any) -> None:
    """The reverse of `load`."""
    *outer, first, lanes = index_then_lanes
    array[tuple(outer)][first : first + WIDTH] = lanes


def splat(a: float) -> Lanes:
    """One number in every lane."""
    return np.full(WIDTH, a, np.float32)


def complex_lanes(real: Lanes, imag: Lanes) -> Complex:
    return splat(1) * real + 1j * imag


def conj(z: Complex) -> Complex:
    return np.conj(z)


def power(z: Complex) -> Lanes:
    """|z|^2, of real or complex lanes."""
    return real_product(z, z)


def real_product(a: Complex, b: Complex) -> Lanes:
    """Re(a conj(b))."""
    return np.real(a * np.conj(b))


def sqrt(a: Lanes) -> Lanes:
    return np.sqrt(a)


def magnitude(a: Lanes) -> Lanes:
    """|a|, of real lanes."""
    return np.abs(a)


def larger(a: Lanes, b: Lanes) -> Lanes:
    return if_above(a, b, a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    return if_above(b, a, a, b)


@inline_kernel
def clip(a: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return smaller(larger(a, low), high)


def if_above(a: Lanes, b: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    """`yes` where a > b, otherwise `no`."""
    return np.where(a > b, yes, no)


def total(a: Lanes) -> float:
    """The sum of the lanes, always in the same order."""
    return float(np.sum(a))


def rough_sqrt(a: Lanes) -> Lanes:
    """The square root within 4%, and never zero, in two integer instructions."""
    return ((a.view(np.int32) >> 1) + ROUGH_SQRT_BIAS).view(np.float32)


def rough_log2(a: Lanes) -> Lanes:
    """The base-2 logarithm within 0.09, which is 0.26 dB of power."""
    return a.view(np.int32) / MANTISSA_SCALE - EXPONENT_BIAS


def pack(z: Complex) -> Lanes:
    """Complex lanes in half the room: each part rounded to 8 significant bits, as a bfloat16."""
    real, imag = (np.float32(part).view(np.uint32) + HALF_OF_LAST_BIT for part in (z.real, z.imag))
    return (real >> 16 << 16 | imag >> 16).view(np.float32)


def unpack(bits: Lanes) -> Complex:
    parts = bits.view(np.uint32) >> 16 << 16, bits.view(np.uint32) << 16
    return complex_lanes(*(part.view(np.float32) for part in parts))
