"""The instructions behind the operators and functions of `_lanes`."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_cast, lower_getattr_generic

from echo_ddsaf._kernels import _lanes
from echo_ddsaf._kernels._compiler._types import (
    COMPLEX_FLOATS,
    COMPLEX_LANES,
    FLOATS,
    INTEGERS,
    LANES,
    LanesType,
    define,
    packed,
)
from echo_ddsaf._kernels._lanes import WIDTH

Parts = list[Any]  # the real lanes, and the imaginary ones if there are any
Emit = Callable[..., Parts]

# Allows fused multiply-add, and nothing that reorders a sum.
_FLAGS = ("contract",)
_HIGH_HALF = INTEGERS(-1 << 16)
_LANE_ZERO = ir.IntType(32)(0)


def _is_complex(kind: Any) -> bool:
    return bool(kind == COMPLEX_LANES or isinstance(kind, types.Complex))


def parts_of(context: Any, builder: Any, value: Any, kind: Any) -> Parts:
    """Lanes as they are, and a number in every lane."""
    if kind == LANES:
        return [value]
    if kind == COMPLEX_LANES:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if isinstance(kind, types.Complex):
        number = context.cast(builder, value, kind, types.complex64)
        numbers = [builder.extract_value(number, part) for part in (0, 1)]
    else:
        numbers = [context.cast(builder, value, kind, types.float32)]
    firsts = [builder.insert_element(FLOATS(ir.Undefined), x, _LANE_ZERO) for x in numbers]
    return [builder.shuffle_vector(first, first, INTEGERS(None)) for first in firsts]


def joined(builder: Any, parts: Parts) -> Any:
    return parts[0] if len(parts) == 1 else packed(builder, COMPLEX_FLOATS, *parts)


def _as_complex(parts: Parts) -> Parts:
    return [*parts, FLOATS(0.0)][:2]


def _cast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    parts = parts_of(context, builder, value, source)
    return joined(builder, _as_complex(parts) if target == COMPLEX_LANES else parts)


for _source in (types.Number, types.IntegerLiteral, LanesType):
    lower_cast(_source, LanesType)(_cast)


class _PartTyping(AttributeTemplate):  # type: ignore[misc]
    key = LanesType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return LANES if kind == COMPLEX_LANES and name in ("real", "imag") else None


def _part(_: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return builder.extract_value(value, int(name == "imag"))


infer_getattr(_PartTyping)
lower_getattr_generic(LanesType)(_part)


def _lowering(emit: Emit) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return joined(builder, emit(builder, *(parts_of(context, builder, *p) for p in pairs)))

    return lower


def _sum(instruction: str) -> Emit:
    def emit(builder: Any, a: Parts, b: Parts) -> Parts:
        pairs = zip(*((a, b) if len(a) == len(b) else map(_as_complex, (a, b))), strict=True)
        return [getattr(builder, instruction)(x, y, flags=_FLAGS) for x, y in pairs]

    return emit


def _product(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FLAGS) for x in a for y in b]
    if len(terms) < 4:
        return terms
    rr, ri, ir_, ii = terms
    return [builder.fsub(rr, ii, flags=_FLAGS), builder.fadd(ri, ir_, flags=_FLAGS)]


def _quotient(builder: Any, a: Parts, b: Parts) -> Parts:
    (divisor,) = b  # real
    return [builder.fdiv(x, divisor, flags=_FLAGS) for x in a]


def _widest(*kinds: Any) -> Any:
    if not any(isinstance(kind, LanesType) for kind in kinds):
        return None
    return COMPLEX_LANES if any(map(_is_complex, kinds)) else LANES


_OPERATORS = {"add": _sum("fadd"), "sub": _sum("fsub"), "mul": _product, "truediv": _quotient}
_OPERANDS = (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)
for _name, _emit in _OPERATORS.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        define(_operator, _widest, _lowering(_emit), *_OPERANDS)


def _of_real_lanes(function: Any, result: Any = LANES) -> Callable[[Callable[..., Any]], None]:
    def register(emit: Callable[..., Any]) -> None:
        define(
            function,
            lambda *kinds: None if any(map(_is_complex, kinds)) else result,
            _lowering(lambda builder, *parts: [emit(builder, *(part[0] for part in parts))]),
        )

    return register


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        kind, full_name = ir.FunctionType(FLOATS, [FLOATS]), f"llvm.{name}.v{WIDTH}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [a])

    return emit


def _if_above(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


_of_real_lanes(_lanes.splat)(lambda _, a: a)
_of_real_lanes(_lanes.sqrt)(_intrinsic("sqrt"))
_of_real_lanes(_lanes.magnitude)(_intrinsic("fabs"))
_of_real_lanes(_lanes.if_above)(_if_above)
_of_real_lanes(_lanes.larger)(lambda builder, a, b: _if_above(builder, a, b, a, b))
_of_real_lanes(_lanes.smaller)(lambda builder, a, b: _if_above(builder, b, a, a, b))
_of_real_lanes(_lanes.complex_lanes, COMPLEX_LANES)(lambda builder, *ab: joined(builder, [*ab]))


@_of_real_lanes(_lanes.total, types.float32)
def _total(builder: Any, a: Any) -> Any:
    for step in (8, 4, 2, 1):
        partners = INTEGERS([lane ^ step for lane in range(WIDTH)])
        a = builder.fadd(a, builder.shuffle_vector(a, a, partners))
    return builder.extract_element(a, _LANE_ZERO)


@_of_real_lanes(_lanes.rough_sqrt)
def _rough_sqrt(builder: Any, a: Any) -> Any:
    half = builder.lshr(builder.bitcast(a, INTEGERS), INTEGERS(1))
    return builder.bitcast(builder.add(half, INTEGERS(_lanes.ROUGH_SQRT_BIAS)), FLOATS)


@_of_real_lanes(_lanes.rough_log2)
def _rough_log2(builder: Any, a: Any) -> Any:
    bits = builder.sitofp(builder.bitcast(a, INTEGERS), FLOATS)
    scaled = builder.fmul(bits, FLOATS(1 / _lanes.MANTISSA_SCALE))
    return builder.fsub(scaled, FLOATS(_lanes.EXPONENT_BIAS))


def _pack(builder: Any, z: Parts) -> Parts:
    real, imag = (
        builder.add(builder.bitcast(part, INTEGERS), INTEGERS(_lanes.HALF_OF_LAST_BIT))
        for part in z
    )
    bits = builder.or_(builder.and_(real, _HIGH_HALF), builder.lshr(imag, INTEGERS(16)))
    return [builder.bitcast(bits, FLOATS)]


@_of_real_lanes(_lanes.unpack, COMPLEX_LANES)
def _unpack(builder: Any, a: Any) -> Any:
    bits = builder.bitcast(a, INTEGERS)
    parts = builder.and_(bits, _HIGH_HALF), builder.shl(bits, INTEGERS(16))
    return joined(builder, [builder.bitcast(part, FLOATS) for part in parts])


def _conj(builder: Any, z: Parts) -> Parts:
    return [z[0], *(builder.fneg(imag, flags=_FLAGS) for imag in z[1:])]


def _real_product(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FLAGS) for x, y in zip(a, b, strict=False)]
    return terms if len(terms) == 1 else [builder.fadd(*terms, flags=_FLAGS)]


define(_lanes.conj, _widest, _lowering(_conj))
define(_lanes.real_product, lambda a, b: LANES, _lowering(_real_product))
define(_lanes.power, lambda z: LANES, _lowering(lambda builder, z: _real_product(builder, z, z)))
define(_lanes.pack, lambda z: LANES if z == COMPLEX_LANES else None, _lowering(_pack))
