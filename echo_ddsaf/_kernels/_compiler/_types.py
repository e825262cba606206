"""The kernels' own numba types, and a short way to give a function a meaning for them."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from echo_ddsaf._kernels._lanes import WIDTH
from echo_ddsaf._kernels._stage import Member
from echo_ddsaf._kernels._tables import Element, Fields

WORD = ir.IntType(64)
FLOAT = ir.FloatType()
FLOATS = ir.VectorType(FLOAT, WIDTH)
INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
COMPLEX_FLOATS = ir.LiteralStructType([FLOATS, FLOATS])


class KernelType(types.Type):  # type: ignore[misc]
    """A type that is one LLVM value, and is told from others by its name."""

    def __init__(self, name: str, llvm_type: Any) -> None:
        self.llvm_type = llvm_type
        super().__init__(name)


class LanesType(KernelType):
    def can_convert_from(self, _: object, other: Any) -> Any:
        is_real = other == LANES or isinstance(other, types.Integer | types.Float)
        fits = is_real or (self == COMPLEX_LANES and isinstance(other, types.Complex))
        return Conversion.safe if fits else None


class TableType(KernelType):
    """The first element's address, then each axis's length."""

    def __init__(self, element: Element, axes: int) -> None:
        self.element, self.axes = element, axes
        layout = ir.LiteralStructType([FLOAT.as_pointer(), *[WORD] * axes])
        super().__init__(f"Table({element}, {axes})", layout)


class ViewType(KernelType):
    """The address of one element with fields, or of one lane of it."""

    def __init__(self, element: Fields, is_single: bool) -> None:
        self.element, self.is_single = element, is_single
        super().__init__(f"View({element}, {is_single})", FLOAT.as_pointer())


class StageType(KernelType):
    """The address of a stage's words."""

    def __init__(self, members: tuple[Member, ...]) -> None:
        self.members = {member.name: member for member in members}
        # The name goes into symbols and messages, so it leaves out the members' details.
        super().__init__(f"Stage({', '.join(self.members)})", WORD.as_pointer())

    @property
    def key(self) -> object:
        return tuple(self.members.values())


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: KernelType) -> None:
        super().__init__(manager, kind, kind.llvm_type)


for _class in (KernelType, LanesType, TableType, ViewType, StageType):
    register_model(_class)(_Model)

LANES = LanesType("Lanes", FLOATS)
COMPLEX_LANES = LanesType("ComplexLanes", COMPLEX_FLOATS)
SINGLE = KernelType("Single", WORD)


def define(
    function: Any, result_of: Callable[..., Any], lower: Callable[..., Any], *patterns: Any
) -> None:
    """Let kernels call `function`.

    `result_of` gives the result's type from the arguments' types, or None to refuse them. `lower`
    emits the instructions for arguments that match one of `patterns`, or for any.
    """

    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, named: Any) -> Any:
            plain = [types.unliteral(argument) for argument in arguments]
            result = None if named else result_of(*plain)
            return None if result is None else signature(result, *plain)

    infer_global(function)(Typing)
    for pattern in patterns or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *pattern)(lower)


def packed(builder: Any, llvm_type: Any, *values: Any) -> Any:
    result = llvm_type(ir.Undefined)
    for place, value in enumerate(values):
        result = builder.insert_value(result, value, place)
    return result
