"""A windowed Fourier transform that kernels can call, for any multiple of 16 samples.

    X[k] = sum(x[n] exp(-2 pi i (k + 1/2) n / N)),    0 <= k < N/2

The half-bin offset gives N/2 complex bins with no special ones at DC and Nyquist. With
n = 16 m + j and k = r + (N/16) s it is two small matrix products, over m and then over j. At
these sizes that is as fast as an FFT, because every lane is always busy. A spectrum is a COMPLEX
table with one axis.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels._definitions import kernel
from echo_ddsaf._kernels._lanes import WIDTH, Floats, complex_lanes, conj, load, splat
from echo_ddsaf._kernels._tables import COMPLEX, REAL, Table, constant, single, zeros


class Factors(NamedTuple):
    """Constant, and shared by the transforms of one size."""

    over_m: NDArray[np.complex64]  # (m, r)
    twiddle: Table  # (r,), with j along the lanes
    over_j: Table  # (j,), with s along the lanes
    bin_of: NDArray[np.uint32]  # (r, s): bins past N/2 mirror those below it
    mirror_sign: Floats  # (r, s): -1 where mirrored, which conjugates
    inverse_scale: Floats  # (r,)


class Transform(NamedTuple):
    size: int
    factors: Factors
    samples: Floats  # the inverse's result, with one spare row of lanes
    rows: Table  # (m,): the same memory
    middle: Table  # scratch (r, 1), with j along the lanes
    scattered: Table  # scratch (r, 1), with s along the lanes


@lru_cache(maxsize=16)
def _factors(size: int) -> Factors:
    rows = size // WIDTH
    # A real signal needs half of the r, and symmetry half of the m. Loops take two at a time.
    r = np.arange(-(-rows // 4) * 2)
    m = np.arange((rows // 2 + 2) // 2 * 2)
    lane = np.arange(WIDTH)

    def turns(fraction: NDArray[np.float64]) -> NDArray[np.complex64]:
        return np.array(np.exp(-2j * np.pi * fraction), np.complex64)

    k = r[:, None] + rows * lane
    over_m = turns(np.outer(m, r + 0.5) / rows)
    bin_of = np.minimum(k, size - 1 - k).astype(np.uint32)
    over_m.flags.writeable = bin_of.flags.writeable = False
    return Factors(
        over_m=over_m,
        twiddle=Table.constant(turns(np.outer(r + 0.5, lane) / size).ravel()),
        over_j=Table.constant(turns(np.outer(lane, lane) / WIDTH).ravel()),
        bin_of=bin_of,
        mirror_sign=constant(np.where(k < size // 2, 1, -1)),
        # A row that mirrors itself counts half, and one that mirrors an earlier row not at all.
        inverse_scale=constant((np.sign(rows - 1 - 2 * r) + 1) / size),
    )


def make_transform(size: int) -> Transform:
    factors, samples = _factors(size), zeros(size + WIDTH)
    return Transform(
        size=size,
        factors=factors,
        samples=samples,
        rows=Table.over(samples, REAL, size // WIDTH + 1),
        middle=Table.zeros(COMPLEX, len(factors.bin_of), 1),
        scattered=Table.zeros(COMPLEX, len(factors.bin_of), 1),
    )


@kernel
def _product_over_lanes(over_j: Table, source: Table, target: Table, sign: float) -> None:
    """A 16-point DFT of each row; its inverse, unscaled, when `sign` is -1."""
    for r in range(len(source)):
        of_real = of_imag = complex_lanes(0, 0)
        for j in range(WIDTH):
            z = source[r, single(j)]
            of_real, of_imag = of_real + z.real * over_j[j], of_imag + z.imag * over_j[j]
        target[r, 0] = complex_lanes(
            of_real.real - sign * of_imag.imag, of_imag.real + sign * of_real.imag
        )


@kernel
def forward(t: Transform, signal: Floats, start: int, window: Table, spectrum: Table) -> None:
    """Transform `size` samples of `signal` from `start` on."""
    f, rows, count = t.factors, t.rows, t.size // WIDTH
    for m in range(count):
        rows[m] = load(signal, start + m * WIDTH) * window[m]
    # Rows m and -m share their cosines, negated, and their sines: fold them first.
    for m in range(1, (count + 1) // 2):
        rows[m], rows[count - m] = rows[m] - rows[count - m], rows[m] + rows[count - m]
    for r in range(0, len(t.middle), 2):
        first = second = complex_lanes(0, 0)
        for m in range(count // 2 + 1):
            a, b = f.over_m[m, r], f.over_m[m, r + 1]
            first += complex_lanes(rows[m] * a.real, rows[count - m] * a.imag)
            second += complex_lanes(rows[m] * b.real, rows[count - m] * b.imag)
        t.middle[r, 0], t.middle[r + 1, 0] = first * f.twiddle[r], second * f.twiddle[r + 1]
    _product_over_lanes(f.over_j, t.middle, t.scattered, 1.0)
    for r in range(len(t.scattered)):
        row = t.scattered[r, 0]
        t.scattered[r, 0] = complex_lanes(row.real, row.imag * load(f.mirror_sign, r, 0))
    for r in range(len(t.scattered)):
        for s in range(WIDTH):
            spectrum[single(f.bin_of[r, s])] = t.scattered[r, single(s)]


@kernel
def inverse(t: Transform, spectrum: Table) -> None:
    """Leave the signal of `spectrum` in `t.samples`."""
    f, rows, count = t.factors, t.rows, t.size // WIDTH
    for r in range(len(t.scattered)):
        for s in range(WIDTH):
            t.scattered[r, single(s)] = spectrum[single(f.bin_of[r, s])]
    for r in range(len(t.scattered)):
        row = t.scattered[r, 0]
        t.scattered[r, 0] = complex_lanes(row.real, row.imag * load(f.mirror_sign, r, 0))
    _product_over_lanes(f.over_j, t.scattered, t.middle, -1.0)
    for r in range(len(t.middle)):
        t.middle[r, 0] = t.middle[r, 0] * conj(f.twiddle[r]) * f.inverse_scale[r]
    for m in range(0, len(f.over_m), 2):
        cos0 = sin0 = cos1 = sin1 = splat(0)
        for r in range(len(t.middle)):
            z, a, b = t.middle[r, 0], f.over_m[m, r], f.over_m[m + 1, r]
            cos0, sin0 = cos0 + z.real * a.real, sin0 + z.imag * a.imag
            cos1, sin1 = cos1 + z.real * b.real, sin1 + z.imag * b.imag
        rows[count - m], rows[count - m - 1] = sin0 - cos0, sin1 - cos1
        rows[m], rows[m + 1] = cos0 + sin0, cos1 + sin1
