"""`stage.field` in a kernel: reads the words that `pin` wrote."""

from collections.abc import Sequence
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic

from echo_ddsaf._kernels._compiler._types import FLOAT, WORD, StageType, TableType, packed
from echo_ddsaf._kernels._stage import Member


def _type_of(member: Member) -> Any:
    if member.form == "stage":
        return StageType(member.detail)
    element, axes = member.detail
    if member.form == "table":
        return TableType(element, axes)
    scalar = numba.from_dtype(element)
    return types.Array(scalar, axes, "C") if member.form == "array" else scalar


def array_at(
    context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any], strides: Any = None
) -> Any:
    """A numba array over memory that Python owns. One axis needs no `strides`."""
    array = context.make_array(kind)(context, builder)
    item_bytes = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array,
        data=data,
        shape=shape,
        strides=strides or [item_bytes],
        itemsize=item_bytes,
        meminfo=None,
    )
    return array._getvalue()


class _Typing(AttributeTemplate):  # type: ignore[misc]
    key = StageType

    def generic_resolve(self, stage: StageType, name: str) -> Any:
        return _type_of(stage.members[name]) if name in stage.members else None


def _read_member(context: Any, builder: Any, stage: StageType, block: Any, name: str) -> Any:
    member = stage.members[name]
    kind = _type_of(member)

    def words(first: int, count: int) -> list[Any]:
        places = range(member.first_word + first, member.first_word + first + count)
        values = [builder.load(builder.gep(block, [WORD(place)])) for place in places]
        for value in values:
            value.set_metadata("invariant.load", builder.module.add_metadata([]))  # leaves loops
        return values

    (first,) = words(0, 1)
    if isinstance(kind, TableType):
        address = builder.inttoptr(first, FLOAT.as_pointer())
        return packed(builder, kind.llvm_type, address, *words(1, kind.axes))
    if isinstance(kind, types.Array):
        shape, strides = words(1, kind.ndim), words(1 + kind.ndim, kind.ndim)
        return array_at(context, builder, kind, first, shape, strides)
    if kind == types.boolean:
        return cgutils.is_not_null(builder, first)
    convert = builder.bitcast if isinstance(kind, types.Number) else builder.inttoptr
    return convert(first, context.get_value_type(kind))


infer_getattr(_Typing)
lower_getattr_generic(StageType)(_read_member)
