"""Makes a kernel's machine code a function that Python can call. This needs no numba."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from echo_ddsaf._kernels._code import code_for, name_of
from echo_ddsaf._kernels._signature import PYTHON_FUNCTIONS, SYMBOL, Signature
from echo_ddsaf._kernels._stage import pin
from echo_ddsaf._kernels._targets import host_target

_METH_FASTCALL = 0x80

_lock = threading.Lock()


class _MethodDefinition(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class _Words(np.ndarray[Any, Any]):
    """A pinned stage's words, which keep alive all that they point to."""

    owner: list[object]


# Each kernel bound so far, with its definition and the engine that holds its code for good.
LOADED: dict[tuple[Callable[..., Any], Signature], tuple[_MethodDefinition, Any]] = {}

_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.POINTER(_MethodDefinition), ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))


def bind(function: Callable[..., Any], stage: Any, *parameters: type) -> Callable[..., Any]:
    """`function(stage, ...)` as a built-in function, or `function(...)` if `stage` is None.

    Each parameter is `int`, or the dtype of a flat, contiguous, aligned array. The result checks
    none of that. It releases the GIL, flushes denormals to zero while it runs, and keeps the
    stage alive. It returns the kernel's integer, or 0.
    """
    owner: list[object] = []
    block, members = (np.zeros(1, np.int64), None) if stage is None else pin(stage, owner)
    words = block.view(_Words)
    words.owner = owner
    entry = function, Signature(members, parameters)
    with _lock:
        if entry not in LOADED:
            LOADED[entry] = _load(*entry)
    bound: Callable[..., Any] = _new_function(LOADED[entry][0], words, None)
    return bound


def _load(function: Callable[..., Any], signature: Signature) -> tuple[_MethodDefinition, Any]:
    engine = _engine_with(code_for(function, signature, host_target()))
    address = engine.get_function_address(SYMBOL)
    return _MethodDefinition(name_of(function).encode(), address, _METH_FASTCALL, None), engine


def _engine_with(code: bytes) -> Any:
    if llvm.llvm_version_info < (20,):  # later versions do this themselves, and refuse the call
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in PYTHON_FUNCTIONS:
        llvm.add_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
