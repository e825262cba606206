"""Finds a kernel's machine code in the wheel or the cache, or else compiles it and says so."""

import hashlib
import logging
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from echo_ddsaf._kernels import _store
from echo_ddsaf._kernels._definitions import CHECKS_BOUNDS
from echo_ddsaf._kernels._signature import Signature
from echo_ddsaf._kernels._targets import Target

_PACKAGE = Path(__file__).parents[1]
# Every file that holds kernels, or constants that they read.
_SOURCES = ("_kernels/**/*.py", "filters/**/*.py", "canceller/**/*.py", "_settings.py")
_COVERED_MODULES = ("echo_ddsaf._kernels.", "echo_ddsaf.filters.", "echo_ddsaf.canceller.")

_log = logging.getLogger("echo_ddsaf")


def _source_on_disk() -> bytes:
    files = [file for pattern in _SOURCES for file in _PACKAGE.glob(pattern)]
    # An editor's lock file is hidden, and may be a link to nothing.
    names = sorted(file.relative_to(_PACKAGE).as_posix() for file in files if file.name[0] != ".")
    if not names:  # a bundle keeps only the bytecode, which nobody edits
        return _store.built_source_version()
    digest = hashlib.sha256()
    for name in names:
        digest.update(name.encode() + hashlib.sha256((_PACKAGE / name).read_bytes()).digest())
    return digest.digest()


_IMPORTED_SOURCE = _source_on_disk()


def source_version() -> bytes:
    """A digest of the kernels' source, which also fixes the layout of their state."""
    return _IMPORTED_SOURCE


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}".lstrip("_")


def _key(function: Callable[..., Any], signature: Signature, target: Target) -> str:
    """Covers all that the code depends on, so that it never meets another source or layout."""
    # The code calls only Python's stable interface, and reads an array just past its header.
    system = sys.platform, object.__basicsize__, *target
    # `.ci/lowest` shows that an old LLVM loads a new one's objects, but only on Linux.
    loader = None
    if sys.platform != "linux":
        import llvmlite.binding as llvm

        loader = llvm.llvm_version_info[0]
    place = function.__module__, function.__code__.co_firstlineno
    facts = place, signature, system, loader, CHECKS_BOUNDS
    is_covered = function.__module__.startswith(_COVERED_MODULES)
    own_source = b"" if is_covered else Path(function.__code__.co_filename).read_bytes()
    return hashlib.sha256(source_version() + own_source + repr(facts).encode()).hexdigest()[:24]


def library_name(function: Callable[..., Any], signature: Signature, target: Target) -> str:
    return f"{name_of(function)}-{_key(function, signature, target)}.so"


def library_for(function: Callable[..., Any], signature: Signature, target: Target) -> Path | None:
    """The wheel's shared library that holds the kernel as this process imported it, if one does."""
    library = _store.BUILT / library_name(function, signature, target)
    return library if library.exists() and _source_on_disk() == _IMPORTED_SOURCE else None


def why_not_built(function: Callable[..., Any]) -> str:
    if _store.has_built(name_of(function)):
        return "its built code does not fit this source, this processor or a NUMBA_CPU_* setting"
    return "this install holds no built code"


@cache
def _tell_once(message: str) -> None:
    _log.warning(message)


def _compile(function: Callable[..., Any], signature: Signature, target: Target, why: str) -> bytes:
    from echo_ddsaf._kernels._compiler import machine_code

    _tell_once(f"Compiling echo-ddsaf{why}.")
    return machine_code(function, signature, target)


def code_for(function: Callable[..., Any], signature: Signature, target: Target) -> bytes:
    """An object file that holds the kernel as this process imported it."""
    if function.__closure__:
        raise TypeError(f"{function.__name__} reads a closure, which no source file describes")
    if _source_on_disk() != _IMPORTED_SOURCE:
        # Some modules may be old and some new, so no key describes them.
        return _compile(function, signature, target, ", whose source changed after it was imported")
    name, key = name_of(function), _key(function, signature, target)
    if code := _store.read(name, key):
        return code
    why = f", since {why_not_built(function)}" if _store.has_built(name) else " for this computer"
    code = _compile(function, signature, target, f"{why}; later runs start at once")
    if not _store.write(name, key, code):
        _tell_once(
            "The compiled code could not be saved, so the next run compiles again; "
            "set NUMBA_CACHE_DIR to a writable folder with free space."
        )
    return code
