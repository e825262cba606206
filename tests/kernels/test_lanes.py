"""One function runs twice, as NumPy and as machine code, and both must give the same lanes."""

from inspect import isfunction

import numpy as np
import pytest

from echo_ddsaf._kernels import (
    WIDTH,
    _lanes,
    bind,
    clip,
    complex_lanes,
    conj,
    if_above,
    larger,
    load,
    magnitude,
    pack,
    power,
    real_product,
    rough_log2,
    rough_sqrt,
    smaller,
    splat,
    sqrt,
    store,
    total,
    unpack,
)

MAX_RESULTS = 64


def every_operation(numbers, results):
    a, b = load(numbers, 0), load(numbers, WIDTH + 1)  # lanes may start anywhere
    c, d = load(numbers, 2 * WIDTH + 2), load(numbers, 3 * WIDTH + 3)
    y, z = complex_lanes(a, b), complex_lanes(c, d)
    running = a + 0
    running += b
    running *= c
    running -= d
    running /= b
    real = (
        a + b,
        a - b,
        a * b,
        a / b,
        2 - a,
        a - 0.5,
        3 / a,
        running,
        splat(numbers[5]),
        splat(total(a)),
        sqrt(a * a + b * b),
        magnitude(a),
        larger(a, b),
        smaller(a, 0.25),
        clip(a, -0.5, magnitude(b)),
        if_above(a, b, c, d),
        if_above(a, a, c, d),
        power(a),
        power(y),
        real_product(y, z),
        real_product(a, z),
        rough_sqrt(magnitude(a)),
        rough_log2(magnitude(a)),
    )
    complex_ = (y + z, y - z, y * z, y * c, c * y, y / c, c - y, y + 2, y * (1 - 2j), conj(y))
    at = 0
    for lanes in real:
        store(results, at, lanes)
        at += WIDTH
    for both in complex_:
        store(results, at, both.real)
        store(results, at + WIDTH, both.imag)
        at += 2 * WIDTH


@pytest.mark.parametrize("seed", range(3))
def test_the_instructions_do_what_the_numpy_bodies_say(seed):
    rng = np.random.default_rng(seed)
    numbers = rng.standard_normal(5 * WIDTH, np.float32)
    expected, found = np.full((2, MAX_RESULTS * WIDTH), 7, np.float32)
    every_operation(numbers, expected)
    bind(every_operation, None, np.float32, np.float32)(numbers, found)
    for row, both in enumerate(np.stack([found, expected], 1).reshape(-1, WIDTH, 2)):
        np.testing.assert_allclose(*both.T, rtol=1e-5, atol=1e-5, err_msg=f"result {row}")


def round_trip(numbers, results):
    for at in range(0, len(numbers), 2 * WIDTH):
        store(results, at, pack(complex_lanes(load(numbers, at), load(numbers, at + WIDTH))))
        back = unpack(load(results, at))
        store(results, at, back.real)
        store(results, at + WIDTH, back.imag)


@pytest.mark.parametrize("compiled", [False, True], ids=["NumPy", "machine code"])
def test_packing_rounds_each_part_to_the_nearest_of_8_significant_bits(compiled):
    rng = np.random.default_rng(0)
    numbers = (rng.standard_normal(64 * WIDTH) * 10 ** rng.uniform(-30, 30, 64 * WIDTH)).astype("f")
    numbers[:4] = 0, 1 + 2**-8, -1 - 2**-8, 2 - 2**-20  # beside zero, a tie and a carry
    found = np.zeros_like(numbers)
    (bind(round_trip, None, np.float32, np.float32) if compiled else round_trip)(numbers, found)
    mantissa, exponent = np.frexp(numbers.astype(np.float64))
    nearest = np.trunc(mantissa * 2**8 + np.sign(mantissa) / 2) / 2**8
    assert np.array_equal(found, np.ldexp(nearest, exponent))


def test_no_lane_function_is_left_out():
    own = [f for f in vars(_lanes).values() if isfunction(f) and f.__module__ == _lanes.__name__]
    used = {name for f in (every_operation, round_trip) for name in f.__code__.co_names}
    used.add("__annotate__")  # which Python makes, from 3.14 on
    assert {f.__name__ for f in own} - used == {"padded"}


def test_the_rough_functions_are_as_close_as_they_claim():
    x = np.geomspace(1e-30, 1e30, 10_000, dtype=np.float32)
    assert np.abs(rough_sqrt(x) / np.sqrt(x) - 1).max() < 0.04
    assert np.abs(rough_log2(x) - np.log2(x)).max() < 0.09
    assert rough_sqrt(splat(0)).all()
