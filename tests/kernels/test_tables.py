"""A kernel's tables, views and stages reach the memory that Python sees, and no other."""

import gc
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Table,
    bind,
    fields,
    load,
    record,
    restore,
    single,
    snapshot,
    store,
    zeros,
)

CELL = fields(before=REAL, value=COMPLEX, after=REAL)
NAMES = [name for name, _ in CELL]
ROWS, GROUPS = 3, 4
SET_FIELDS, COPY, FILL, ONE_LANE, PLAIN, PART, ARRAY, NUMBERS = range(8)


class Inner(NamedTuple):
    gain: float
    count: int
    is_on: bool
    state: object


class Stage(NamedTuple):
    cells: Table
    plain: Table
    array: np.ndarray
    inner: Inner


def act(stage, action):
    cells, plain, inner = stage.cells, stage.plain, stage.inner
    if action == SET_FIELDS:
        cell = cells[1, 2]
        cell.value = cells[2, 0].value * cell.after
        cell.before = 5
    elif action == COPY:
        cells[0, 3] = cells[2, 1]
    elif action == FILL:
        cells[2, 2] = 0
    elif action == ONE_LANE:
        cells[1, single(37)].value = plain[2, single(5)]
        plain[0, single(63)] = cells[0, single(16)].after
    elif action == PLAIN:
        plain[2, 1] = plain[0, 3] + cells[1, 1].before
    elif action == PART:
        row = cells[1]
        row[len(row) - 1].after = 100 * len(cells) + 10 * cells.shape[1] + row.shape[0]
    elif action == ARRAY:
        store(stage.array, 2, 5, load(stage.array, 1, 3))
    elif inner.is_on:
        inner.state.total += inner.gain
        inner.state.calls += inner.count
    return action


def make_stage():
    inner = Inner(0.25, -3, True, record(calls=1, total=2.0))
    cells, plain = Table.zeros(CELL, ROWS, GROUPS), Table.zeros(COMPLEX, ROWS, GROUPS)
    stage = Stage(cells, plain, zeros(ROWS, 2 * WIDTH), inner)
    rng = np.random.default_rng(0)
    for array in (cells.array, plain.array, stage.array):
        array[...] = rng.integers(1, 1000, array.shape)  # whole, so that the arithmetic is exact
    return stage


def contents(stage):
    by_field = {name: stage.cells.read(name) for name in NAMES}
    return by_field | {"plain": stage.plain.read(), "array": stage.array.copy()}


def group(number):
    return slice(number * WIDTH, (number + 1) * WIDTH)


def act_in_numpy(action, before, value, after, plain, array):
    if action == SET_FIELDS:
        value[1, group(2)] = value[2, group(0)] * after[1, group(2)]
        before[1, group(2)] = 5
    for field in (before, value, after):
        if action == COPY:
            field[0, group(3)] = field[2, group(1)]
        if action == FILL:
            field[2, group(2)] = 0
    if action == ONE_LANE:
        value[1, 37], plain[0, 63] = plain[2, 5], after[0, 16]
    if action == PLAIN:
        plain[2, group(1)] = plain[0, group(3)] + before[1, group(1)]
    if action == PART:
        after[1, group(3)] = 344
    if action == ARRAY:
        array[2, 5 : 5 + WIDTH] = array[1, 3 : 3 + WIDTH]


@pytest.mark.parametrize("action", range(NUMBERS))
def test_an_access_changes_what_it_names_and_nothing_else(action):
    stage = make_stage()
    expected = contents(stage)
    act_in_numpy(action, **expected)
    assert bind(act, stage, int)(action) == action
    np.testing.assert_equal(contents(stage), expected)


def test_a_kernel_reads_numbers_and_changes_records_in_an_inner_stage():
    stage = make_stage()
    bind(act, stage, int)(NUMBERS)
    assert stage.inner.state.item() == (-2, 2.25)


def test_writing_one_field_from_python_leaves_the_others():
    stage = make_stage()
    expected = contents(stage)
    expected["value"][...] = np.arange(GROUPS * WIDTH) * (1 + 2j)
    stage.cells.write(expected["value"][0], "value")
    np.testing.assert_equal(contents(stage), expected)


def test_a_snapshot_brings_the_state_back():
    stage = make_stage()
    saved, run = snapshot(stage), bind(act, stage, int)
    for action in range(NUMBERS + 1):
        run(action)
    restore(stage, saved)
    np.testing.assert_equal(contents(stage), contents(make_stage()))
    assert stage.inner.state.item() == (1, 2.0)


def test_a_bound_kernel_keeps_its_stage_alive_and_no_longer():
    stage = make_stage()
    run, memory = bind(act, stage, int), weakref.ref(stage.cells.array)
    del stage
    gc.collect()
    assert memory() is not None
    del run
    assert memory() is None
