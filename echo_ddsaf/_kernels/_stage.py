"""A stage's memory: its records, its description for the compiler, and copies of its state.

numba would pass a NamedTuple by value, as hundreds of arguments. Instead, `pin` writes each
stage's fields into a block of words once, and `stage.field` in a kernel reads that block.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels._tables import Table

Record: TypeAlias = Any


class Member(NamedTuple):
    """What the compiler must know of one field. Sizes are no part of it: one code serves all."""

    name: str
    first_word: int
    form: str  # stage, table, array, record or number
    detail: Any  # the stage's members; or the element or dtype, and the number of axes


class Pinned:
    """A stage whose words are written already, for one that is part of several calls."""

    def __init__(self, stage: Any) -> None:
        self.owner: list[object] = []
        self.words: NDArray[np.int64]
        self.members: tuple[Member, ...]
        self.words, self.members = pin(stage, self.owner)


def records(count: int, **values: float) -> Any:
    """An array of named numbers that kernels can change, each of the type and value given."""
    dtype = np.dtype([(name, type(value)) for name, value in values.items()], align=True)
    return np.array([tuple(values.values())] * count, dtype).view(np.recarray)


def record(**values: float) -> Record:
    return records(1, **values)[0]


def pin(stage: Any, owner: list[object]) -> tuple[NDArray[np.int64], tuple[Member, ...]]:
    """A stage's words and members. The addresses in the words hold for as long as `owner` lives."""
    if isinstance(stage, Pinned):
        owner.append(stage)
        return stage.words, stage.members
    words: list[int] = []
    members = []
    for name, value in stage._asdict().items():
        detail: object
        if isinstance(value, (tuple, Pinned)):
            inner, detail = pin(value, owner)
            form, new = "stage", [inner.ctypes.data]
        elif isinstance(value, Table):
            assert value.array.flags.c_contiguous
            form, detail = "table", (value.element, len(value.shape))
            new = [value.array.ctypes.data, *value.shape]
        elif isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            form, detail = "array", (value.dtype, value.ndim)
            new = [value.ctypes.data, *value.shape, *value.strides]
        elif isinstance(value, np.record):
            form, detail, new = "record", (value.dtype, 0), [_array_of(value).ctypes.data]
        else:
            form, detail = "number", (np.dtype(type(value)), 0)
            new = [int(np.float64(value).view(np.int64) if isinstance(value, float) else value)]
        members.append(Member(name, len(words), form, detail))
        words += new
    block = np.array(words, np.int64)
    owner += [stage, block]
    return block, tuple(members)


def _array_of(values: Record) -> NDArray[Any]:
    return np.asarray(values.base)


def _state_of(stage: Any) -> Iterator[NDArray[Any]]:
    for value in stage:
        if isinstance(value, tuple):
            yield from _state_of(value)
        elif isinstance(value, np.record):
            yield _array_of(value)
        elif isinstance(value, Table | np.ndarray):
            array = value.array if isinstance(value, Table) else np.asarray(value)
            if array.flags.writeable:
                yield array


def snapshot(stage: Any) -> list[NDArray[Any]]:
    """A copy of everything that kernels can change in a stage."""
    return [array.copy() for array in _state_of(stage)]


def restore(stage: Any, state: Sequence[NDArray[Any]]) -> None:
    """Give `stage` the `snapshot` of a stage that was built in the same way."""
    for array, saved in zip(_state_of(stage), state, strict=True):
        array[...] = saved
