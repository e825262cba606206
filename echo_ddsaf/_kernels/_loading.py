"""Finds or compiles a kernel's machine code, and makes it a function that Python can call."""

import ctypes
import hashlib
import logging
import os
import sys
import sysconfig
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from echo_ddsaf._kernels import _store
from echo_ddsaf._kernels._definitions import CHECKS_BOUNDS
from echo_ddsaf._kernels._signature import PYTHON_FUNCTIONS, SYMBOL, Signature
from echo_ddsaf._kernels._stage import pin

_PACKAGE = Path(__file__).parents[1]
# Every folder that holds kernels, or constants that they read.
_SOURCE_FOLDERS = ("_kernels", "filters", "canceller")
_METH_FASTCALL = 0x80

_log = logging.getLogger("echo_ddsaf")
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
    with _lock:
        definition, _ = _loaded(function, Signature(members, parameters))
    bound: Callable[..., Any] = _new_function(definition, words, None)
    return bound


@cache
def source_version() -> bytes:
    """A digest of the kernels' source, which also fixes the layout of their state."""
    files = sorted(file for name in _SOURCE_FOLDERS for file in (_PACKAGE / name).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _processor() -> tuple[str, str]:
    """The name and features to compile for. numba's two variables override the host's."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return (
        os.environ.get("NUMBA_CPU_NAME", llvm.get_host_cpu_name()),
        os.environ.get("NUMBA_CPU_FEATURES", features),
    )


def _key(function: Callable[..., Any], signature: Signature) -> str:
    """Covers all that the code depends on, so that it never meets another source or layout."""
    interpreter = sysconfig.get_platform(), sys.implementation.cache_tag, object.__basicsize__
    facts = signature, _processor(), interpreter, llvmlite.__version__, CHECKS_BOUNDS
    own_source = Path(function.__code__.co_filename).read_bytes()
    return hashlib.sha256(source_version() + own_source + repr(facts).encode()).hexdigest()[:24]


@cache
def _tell_once(message: str) -> None:
    _log.warning(message)


@cache
def _loaded(function: Callable[..., Any], signature: Signature) -> tuple[_MethodDefinition, Any]:
    """The function's definition, and the engine that holds its code. Both live for good."""
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}".lstrip("_")
    key = _key(function, signature)
    code = _store.read(name, key)
    if code is None:
        _tell_once("Compiling echo-ddsaf for this computer; later runs start at once.")
        from echo_ddsaf._kernels._compiler import machine_code

        code = machine_code(function, signature)
        if not _store.write(name, key, code):
            _tell_once(
                "The compiled code could not be saved, so the next run compiles again; "
                "set NUMBA_CACHE_DIR to a writable folder with free space."
            )
    engine = _engine_with(code)
    address = engine.get_function_address(SYMBOL)
    return _MethodDefinition(name.encode(), address, _METH_FASTCALL, None), engine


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
