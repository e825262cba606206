"""Loads an object file with llvmlite, for the code that no shared library holds."""

import ctypes
from typing import Any

import llvmlite.binding as llvm

from echo_ddsaf._errors import EchoError
from echo_ddsaf._kernels._signature import PYTHON_FUNCTIONS, SYMBOL

# An engine holds its code for good.
_ENGINES: list[Any] = []


def require_executable_memory(why_needed: str) -> None:
    """LLVM ignores the system's refusal, and the first call would then kill the process."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise EchoError(
            f"echo-ddsaf must make its machine code at run time, since {why_needed}, but this "
            "process may not make memory executable (systemd's MemoryDenyWriteExecute, or SELinux);"
            " use an ordinary install on Linux as it is (`pip install .`), or lift that rule"
        ) from error


def address_in(code: bytes) -> int:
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
    _ENGINES.append(engine)
    return int(engine.get_function_address(SYMBOL))
