"""Wraps a kernel as a CPython function, and emits it as an object that runs without numba."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.compiler_lock import global_compiler_lock

from echo_ddsaf._kernels._compiler import _indexing  # noqa: F401  (it registers its types)
from echo_ddsaf._kernels._compiler._calls import LinkOnlyLibrary, compiled, declare_kernels
from echo_ddsaf._kernels._compiler._stages import array_at
from echo_ddsaf._kernels._compiler._types import WORD, StageType
from echo_ddsaf._kernels._signature import PYTHON_FUNCTIONS, SYMBOL, Signature
from echo_ddsaf._kernels._targets import Target, host_architecture

_POINTER = cgutils.voidptr_t
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of MXCSR
# Words after a NumPy array's object header, as its C interface fixes them.
_DATA_WORD, _SHAPE_WORD = 0, 2
# All that the code may take from the C library. LLVM aborts on a name that it cannot find.
_C_FUNCTIONS = {"sqrt", "sqrtf", "log2", "pow", "sin", "cos", "memset", "memcpy", "memmove"}
_FAILURE = "a kernel's index is out of bounds"


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _array_word(builder: Any, array: Any, word: int) -> Any:
    fields = builder.gep(array, [WORD(object.__basicsize__)])
    return builder.load(builder.gep(builder.bitcast(fields, WORD.as_pointer()), [WORD(word)]))


def _unboxed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == types.int64:
        return _call(builder, "PyLong_AsLongLong", WORD, value)
    data = _array_word(builder, value, _DATA_WORD)
    if isinstance(kind, StageType):
        return builder.inttoptr(data, kind.llvm_type)
    shape = builder.inttoptr(_array_word(builder, value, _SHAPE_WORD), WORD.as_pointer())
    return array_at(context, builder, kind, data, [builder.load(shape)])


@contextmanager
def _denormals_flushed(builder: Any, target: Target) -> Iterator[None]:
    """Decaying state reaches denormals in silence. x86 is slow on those, and ARM is not."""
    if target.architecture != "x86_64":
        yield
        return
    mode = cgutils.alloca_once(builder, ir.IntType(32))
    _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(mode, _POINTER))
    callers = builder.load(mode)

    def set_mode(value: Any) -> None:
        builder.store(value, mode)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(mode, _POINTER))

    set_mode(builder.or_(callers, callers.type(_FLUSH_DENORMALS)))
    yield
    set_mode(callers)


def _wrapper(module: Any, kernel: Any, has_stage: bool, target: Target) -> Any:
    """PyObject *entry(PyObject *stage, PyObject **arguments, Py_ssize_t count)"""
    context, kinds, result = kernel.target_context, kernel.signature.args, kernel.fndesc.restype
    prototype = ir.FunctionType(_POINTER, [_POINTER, _POINTER.as_pointer(), WORD])
    entry = ir.Function(module, prototype, SYMBOL)
    builder = ir.IRBuilder(entry.append_basic_block())
    stage, given, _ = entry.args
    objects = [stage] * has_stage
    objects += [builder.load(builder.gep(given, [WORD(i)])) for i in range(len(kinds) - has_stage)]
    values = [_unboxed(context, builder, *pair) for pair in zip(kinds, objects, strict=True)]

    thread = _call(builder, "PyEval_SaveThread", _POINTER)
    with _denormals_flushed(builder, target):
        callee = context.declare_function(module, kernel.fndesc)
        callee.attributes.add("noinline")  # so that no arithmetic moves past the change of mode
        status, value = context.call_conv.call_function(builder, callee, result, kinds, values)
    _call(builder, "PyEval_RestoreThread", ir.VoidType(), thread)

    with cgutils.if_unlikely(builder, status.is_error):
        error = builder.load(ir.GlobalVariable(module, _POINTER, "PyExc_IndexError"))
        message = context.insert_const_string(module, _FAILURE)
        _call(builder, "PyErr_SetString", ir.VoidType(), error, message)
        builder.ret(_POINTER(None))
    number = value if result == types.int64 else WORD(0)
    builder.ret(_call(builder, "PyLong_FromLongLong", _POINTER, number))
    return module


def _machine(target: Target, shared: bool) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    is_foreign = target.architecture != host_architecture()
    triple = f"{target.architecture}-unknown-linux-gnu" if is_foreign else llvm.get_process_triple()
    options: dict[str, object] = {"reloc": "pic", "codemodel": "small"}
    if not shared:  # as numba has it for code whose sections may be loaded anywhere
        relocation = {"x86_64": "static", "ppc64le": "pic"}.get(target.architecture, "default")
        options = {"reloc": relocation, "jit": True}
    return llvm.Target.from_triple(triple).create_target_machine(
        target.cpu, target.features, opt=3, **options
    )


def _optimised(kernel: Any, has_stage: bool, target: Target, machine: Any) -> Any:
    """numba's work suits any 64-bit target up to here, so it is done once for all of them."""
    generator = copy.copy(kernel.library.codegen)
    library = LinkOnlyLibrary(generator, SYMBOL)
    library.add_ir_module(_wrapper(library.create_ir_module(SYMBOL), kernel, has_stage, target))
    library.add_linking_library(kernel.library)
    library.finalize()
    module = library._final_module
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != SYMBOL:
            symbol.linkage = llvm.Linkage.internal
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    generator._tm = machine
    codegen.JITCodeLibrary._optimize_final_module(library)
    return library._final_module


@contextmanager
def _ready_to_emit(
    function: Callable[..., Any], signature: Signature, target: Target, shared: bool = False
) -> Iterator[tuple[Any, Any]]:
    kinds = [] if signature.stage is None else [StageType(signature.stage)]
    for parameter in signature.parameters:
        number = numba.from_dtype(np.dtype(parameter))
        kinds.append(types.int64 if parameter is int else types.Array(number, 1, "C"))
    with global_compiler_lock:
        declare_kernels()
        kernel, machine = compiled(function, tuple(kinds)), _machine(target, shared)
        module = _optimised(kernel, signature.stage is not None, target, machine)
        needed = {s.name for s in (*module.functions, *module.global_variables) if s.is_declaration}
        foreign = {name for name in needed if not name.startswith("llvm.")}
        if foreign := foreign - _C_FUNCTIONS - set(PYTHON_FUNCTIONS):
            raise RuntimeError(f"{function.__name__} needs {sorted(foreign)}, which may be missing")
        yield machine, module


def machine_code(
    function: Callable[..., Any], signature: Signature, target: Target, shared: bool = False
) -> bytes:
    """An object file whose `SYMBOL` is the kernel as `bind` describes it.

    It is for llvmlite to load, or if `shared`, for a linker to make a shared library of.
    """
    with _ready_to_emit(function, signature, target, shared) as (machine, module):
        return bytes(machine.emit_object(module))


def assembly(function: Callable[..., Any], signature: Signature, target: Target) -> str:
    """The same code as text."""
    with _ready_to_emit(function, signature, target) as (machine, module):
        return str(machine.emit_assembly(module))
