"""Makes a kernel's machine code a function that Python can call."""

import ctypes
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from echo_ddsaf._errors import EchoError
from echo_ddsaf._kernels._code import code_for, library_for, name_of, why_not_built
from echo_ddsaf._kernels._signature import SYMBOL, Signature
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


# Each kernel bound so far, with the definition that its functions point to.
LOADED: dict[tuple[Callable[..., Any], Signature], _MethodDefinition] = {}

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
        if (definition := LOADED.get(entry)) is None:  # a stage's members are slow to hash
            name, address = name_of(function).encode(), _address_of(*entry)
            definition = LOADED[entry] = _MethodDefinition(name, address, _METH_FASTCALL, None)
    bound: Callable[..., Any] = _new_function(definition, words, None)
    return bound


def _address_of(function: Callable[..., Any], signature: Signature) -> int:
    target = host_target()
    try:
        if library := library_for(function, signature, target):
            return _address_in(library)
        from echo_ddsaf._kernels import _jit

        _jit.require_executable_memory(why_not_built(function))
        return _jit.address_in(code_for(function, signature, target))
    except ModuleNotFoundError as error:
        raise EchoError(
            f"echo-ddsaf must make its machine code at run time, since {why_not_built(function)}, "
            f"but {error.name} is missing; use an ordinary install on Linux as it is "
            "(`pip install .`), or install echo-ddsaf with its dependencies"
        ) from error


def _address_in(library: Path) -> int:
    try:
        entry = ctypes.CDLL(str(library))[SYMBOL]  # ctypes never closes a library
    except OSError as error:
        raise EchoError(f"cannot load {error}; install echo-ddsaf again") from error
    return ctypes.cast(entry, ctypes.c_void_p).value or 0
