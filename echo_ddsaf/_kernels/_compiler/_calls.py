"""Compiles each kernel to LLVM's intermediate form, once for each set of argument types."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from numba.core import codegen, compiler, cpu
from numba.core.registry import cpu_target

from echo_ddsaf._kernels._compiler._types import define
from echo_ddsaf._kernels._definitions import CHECKS_BOUNDS, KERNELS, Options


class LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """numba would optimise and emit a kernel again inside each of its callers. Once is enough."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def compiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """numba's result for a kernel, whose library holds the kernels that it calls too."""
    options = KERNELS.get(function, Options())
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt = False  # no allocation and no reference counts
    flags.error_model = "numpy"
    flags.boundscheck = CHECKS_BOUNDS
    flags.forceinline = options.inline
    flags.fastmath = cpu.FastMathOptions(set(options.fastmath))
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = LinkOnlyLibrary(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)


def _result_of(function: Callable[..., Any], *arguments: Any) -> Any:
    return compiled(function, arguments).signature.return_type


def _call(function: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    callee = compiled(function, signature.args)
    context.active_code_library.add_linking_library(callee.library)
    return context.call_internal(builder, callee.fndesc, signature, values)


@cache
def _declare(function: Callable[..., Any]) -> None:
    define(function, partial(_result_of, function), partial(_call, function))


def declare_kernels() -> None:
    """Let kernels call every function that has been marked so far."""
    for function in list(KERNELS):
        _declare(function)
