"""From indices and field names to addresses. Every vector access of every kernel passes here."""

import operator
from collections.abc import Sequence
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, lower_setattr_generic

from echo_ddsaf._kernels import _lanes
from echo_ddsaf._kernels._compiler._arithmetic import joined, parts_of
from echo_ddsaf._kernels._compiler._types import (
    COMPLEX_LANES,
    FLOAT,
    FLOATS,
    LANES,
    SINGLE,
    WORD,
    TableType,
    ViewType,
    define,
    packed,
)
from echo_ddsaf._kernels._definitions import CHECKS_BOUNDS
from echo_ddsaf._kernels._lanes import WIDTH
from echo_ddsaf._kernels._tables import COMPLEX, REAL, field_of, rows_of, single

# By whether one lane is meant, and by the kind of element or field.
_VALUE_TYPES = {
    (False, REAL): LANES,
    (False, COMPLEX): COMPLEX_LANES,
    (True, REAL): types.float32,
    (True, COMPLEX): types.complex64,
}


def _position(context: Any, builder: Any, indices: Sequence[Any], shape: Sequence[Any]) -> Any:
    """The row-major position of an index. Missing indices count as zero, and none may wrap."""
    position = WORD(0)
    for axis, length in enumerate(shape):
        position = builder.mul(position, length)
        if axis < len(indices):
            _check(context, builder, indices[axis], length)
            position = builder.add(position, indices[axis])
    return position


def _check(context: Any, builder: Any, index: Any, length: Any) -> None:
    if CHECKS_BOUNDS:
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, length)):
            context.call_conv.return_user_exc(builder, IndexError, ())


def _words(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    return [
        value if kind == SINGLE else context.cast(builder, value, kind, types.int64)
        for value, kind in zip(values, kinds, strict=True)
    ]


def _rows(builder: Any, address: Any, first: int, count: int, is_single: bool) -> list[Any]:
    rows = [builder.gep(address, [WORD((first + row) * WIDTH)]) for row in range(count)]
    return rows if is_single else [builder.bitcast(row, FLOATS.as_pointer()) for row in rows]


def _read(context: Any, builder: Any, rows: list[Any], kind: Any) -> Any:
    parts = [builder.load(row, align=4) for row in rows]
    if kind == types.complex64:
        return packed(builder, context.get_value_type(kind), *parts)
    return joined(builder, parts)


def _write(builder: Any, rows: list[Any], value: Any) -> None:
    parts = [value] if len(rows) == 1 else [builder.extract_value(value, i) for i in (0, 1)]
    for part, row in zip(parts, rows, strict=True):
        builder.store(part, row, align=4)


# Tables


def _index_types(index: Any) -> tuple[Any, ...]:
    return tuple(index) if isinstance(index, types.BaseTuple) else (index,)


def _item_type(table: Any, index: Any) -> Any:
    if not isinstance(table, TableType):
        return None
    *outer, last = kinds = _index_types(index)
    if not all(isinstance(kind, types.Integer) for kind in (outer if last == SINGLE else kinds)):
        return None
    if len(kinds) != table.axes:
        is_part = len(kinds) < table.axes and last != SINGLE
        return TableType(table.element, table.axes - len(kinds)) if is_part else None
    if isinstance(table.element, int):
        return _VALUE_TYPES[last == SINGLE, table.element]
    return ViewType(table.element, last == SINGLE)


def _shape(builder: Any, kind: TableType, table: Any) -> list[Any]:
    return [builder.extract_value(table, 1 + axis) for axis in range(kind.axes)]


def _item_address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, bool]:
    table, index = signature.args[:2]
    kinds = _index_types(index)
    is_tuple = isinstance(index, types.BaseTuple)
    given = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    indices, lane = _words(context, builder, given, kinds), WORD(0)
    if is_single := kinds[-1] == SINGLE:
        lane = builder.urem(indices[-1], WORD(WIDTH))
        indices[-1] = builder.udiv(indices[-1], WORD(WIDTH))
    position = _position(context, builder, indices, _shape(builder, table, values[0]))
    offset = builder.add(builder.mul(position, WORD(rows_of(table.element) * WIDTH)), lane)
    return builder.gep(builder.extract_value(values[0], 0), [offset]), is_single


def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table, item = signature.args[0], signature.return_type
    address, is_single = _item_address(context, builder, signature, values)
    if isinstance(item, TableType):
        inner_shape = _shape(builder, table, values[0])[-item.axes :]
        return packed(builder, item.llvm_type, address, *inner_shape)
    if isinstance(item, ViewType):
        return address
    return _read(context, builder, _rows(builder, address, 0, table.element, is_single), item)


def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> None:
    """An element with fields takes a copy of another, or one number in all of its fields."""
    table, index, source = signature.args
    item, count = _item_type(table, index), rows_of(table.element)
    address, is_single = _item_address(context, builder, signature, values)
    rows = _rows(builder, address, 0, count, is_single)
    if not isinstance(item, ViewType):
        _write(builder, rows, context.cast(builder, values[2], source, item))
    elif source == item:
        for row, other in zip(rows, _rows(builder, values[2], 0, count, is_single), strict=True):
            _write(builder, [row], builder.load(other, align=4))
    else:
        number = context.cast(builder, values[2], source, _VALUE_TYPES[is_single, REAL])
        for row in rows:
            _write(builder, [row], number)


def _set_item_type(table: Any, index: Any, _: Any) -> Any:
    item = _item_type(table, index)
    return None if item is None or isinstance(item, TableType) else types.none


define(operator.getitem, _item_type, _get_item, (TableType, types.Any))
define(operator.setitem, _set_item_type, _set_item, (TableType, types.Any, types.Any))
define(
    len,
    lambda table: types.int64 if isinstance(table, TableType) else None,
    lambda context, builder, signature, values: builder.extract_value(values[0], 1),
    (TableType,),
)
define(
    single,
    lambda k: SINGLE if isinstance(k, types.Integer) else None,
    lambda context, builder, signature, values: _words(context, builder, values, signature.args)[0],
)


class _ShapeTyping(AttributeTemplate):  # type: ignore[misc]
    key = TableType

    def resolve_shape(self, table: TableType) -> Any:
        return types.UniTuple(types.int64, table.axes)


infer_getattr(_ShapeTyping)
lower_getattr_generic(TableType)(
    lambda _, builder, kind, table, name: cgutils.pack_array(builder, _shape(builder, kind, table))
)


# Fields


def _field_type(view: ViewType, name: str) -> Any:
    kind = dict(view.element).get(name)
    return None if kind is None else _VALUE_TYPES[view.is_single, kind]


class _FieldTyping(AttributeTemplate):  # type: ignore[misc]
    key = ViewType

    def generic_resolve(self, view: ViewType, name: str) -> Any:
        return _field_type(view, name)


def _get_field(context: Any, builder: Any, view: ViewType, address: Any, name: str) -> Any:
    rows = _rows(builder, address, *field_of(view.element, name), view.is_single)
    return _read(context, builder, rows, _field_type(view, name))


def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    view, source = signature.args
    rows = _rows(builder, values[0], *field_of(view.element, name), view.is_single)
    _write(builder, rows, context.cast(builder, values[1], source, _field_type(view, name)))


infer_getattr(_FieldTyping)
lower_getattr_generic(ViewType)(_get_field)
lower_setattr_generic(ViewType)(_set_field)


# Lanes at any place along a plain array


def _is_indexed(array: Any, indices: Sequence[Any]) -> bool:
    fits = isinstance(array, types.Array) and (array.layout, array.dtype) == ("C", types.float32)
    return fits and len(indices) == array.ndim and all(i in types.integer_domain for i in indices)


def _lanes_address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    indices = _words(context, builder, values[1:], kinds[1:])
    shape = cgutils.unpack_tuple(builder, array.shape)
    _check(context, builder, builder.add(indices[-1], WORD(WIDTH - 1)), shape[-1])
    first = builder.bitcast(array.data, FLOAT.as_pointer())
    address = builder.gep(first, [_position(context, builder, indices, shape)])
    return builder.bitcast(address, FLOATS.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_lanes_address(context, builder, signature.args, values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    (lanes,) = parts_of(context, builder, values[-1], signature.args[-1])
    _write(builder, [_lanes_address(context, builder, signature.args[:-1], values[:-1])], lanes)


define(_lanes.load, lambda array, *index: LANES if _is_indexed(array, index) else None, _load)
define(_lanes.store, lambda a, *rest: types.none if _is_indexed(a, rest[:-1]) else None, _store)
