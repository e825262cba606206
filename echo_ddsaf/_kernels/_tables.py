"""Arrays whose elements are lanes, complex lanes, or named fields of either.

    TAP = fields(weight=COMPLEX, uncertainty=REAL)
    taps = Table.zeros(TAP, filters, length)

In a kernel, `taps[f, age]` is a view: `tap.weight` loads a field and `tap.weight = w` stores it.
An element of a REAL or COMPLEX table is loaded and stored directly. Fewer indices give the table
of the remaining axes, and `single(k)` as the last index picks one lane. `_compiler/_indexing.py`
is the only place that turns these indices into addresses.
"""

import math
import mmap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echo_ddsaf._kernels._lanes import WIDTH, Floats

View: TypeAlias = Any

# An element is REAL, COMPLEX or fields. The first two are how many rows of lanes they take.
REAL, COMPLEX = 1, 2
Fields: TypeAlias = tuple[tuple[str, int], ...]
Element: TypeAlias = int | Fields

_CACHE_LINE_BYTES = 64
_OWN_PAGES_BYTES = 60_000


def fields(**kinds: int) -> Fields:
    return tuple(kinds.items())


def rows_of(element: Element) -> int:
    return element if isinstance(element, int) else sum(kind for _, kind in element)


def field_of(element: Fields, name: str) -> tuple[int, int]:
    """A field's first row, and whether it is REAL or COMPLEX."""
    place = [other for other, _ in element].index(name)
    return rows_of(element[:place]), element[place][1]


def single(k: int) -> Any:
    """As a table's last index: number `k` along that axis, counting every lane."""
    return divmod(k, WIDTH)


def zeros(*shape: int) -> Floats:
    """A float32 array that starts on a cache line, so that no lanes straddle two.

    A large one gets pages of its own, which take up no memory until they are written to.
    """
    size = math.prod(shape)
    if 4 * size >= _OWN_PAGES_BYTES:
        pages = mmap.mmap(-1, 4 * size, access=mmap.ACCESS_COPY)  # private, also after a fork
        return np.ndarray(shape, np.float32, pages)
    memory = np.zeros(size + WIDTH, np.float32)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
    return memory[start : start + size].reshape(shape)


def full(value: ArrayLike, *shape: int) -> Floats:
    array = zeros(*shape)
    array[...] = value
    return array


def constant(values: NDArray[Any]) -> Floats:
    """An aligned copy that is no part of a stage's state, so that instances can share it."""
    array = full(values, *values.shape)
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class Table:
    element: Element
    array: Floats  # (*shape, rows of the element, WIDTH)

    @classmethod
    def zeros(cls, element: Element, *shape: int) -> Self:
        return cls(element, zeros(*shape, rows_of(element), WIDTH))

    @classmethod
    def over(cls, memory: Floats, element: Element, *shape: int) -> Self:
        """A table that shares the memory of a contiguous array."""
        return cls(element, memory.reshape(*shape, rows_of(element), WIDTH))

    @classmethod
    def constant(cls, numbers: NDArray[Any]) -> Self:
        """Real or complex `numbers`, with their last axis cut into lanes."""
        element = COMPLEX if np.iscomplexobj(numbers) else REAL
        table = cls.zeros(element, *numbers.shape[:-1], numbers.shape[-1] // WIDTH)
        table.write(numbers)
        table.array.flags.writeable = False
        return table

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[:-2])

    def read(self, field: str = "") -> NDArray[Any]:
        """A copy of one field, or of all of a plain table, with the lanes joined along one axis."""
        parts = self._parts(field)
        numbers = parts[0] + 1j * parts[1] if len(parts) == COMPLEX else parts[0].copy()
        return np.reshape(numbers, (*self.shape[:-1], -1))

    def write(self, numbers: ArrayLike, field: str = "") -> None:
        """The reverse of `read`. `numbers` broadcast."""
        joined = np.broadcast_to(numbers, (*self.shape[:-1], self.shape[-1] * WIDTH))
        for part, values in zip(self._parts(field), (joined.real, joined.imag), strict=False):
            part[...] = values.reshape(part.shape)

    def _parts(self, field: str) -> Floats:
        element = self.element
        first, kind = (0, element) if isinstance(element, int) else field_of(element, field)
        return np.moveaxis(self.array[..., first : first + kind, :], -2, 0)

    if TYPE_CHECKING:  # in kernels

        def __len__(self) -> int: ...

        def __getitem__(self, index: Any) -> Any: ...

        def __setitem__(self, index: Any, value: Any) -> None: ...
