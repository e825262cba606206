"""Marks functions as kernels. Nothing is compiled, and numba is not imported, until it must be."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# With this set, an index outside any array or table raises IndexError instead of touching memory.
CHECKS_BOUNDS = os.environ.get("ECHO_DDSAF_CHECK_BOUNDS", "0") not in ("", "0")


class Options(NamedTuple):
    inline: bool = False
    fastmath: tuple[str, ...] = ()  # LLVM's flags, for arithmetic on single numbers


KERNELS: dict[Callable[..., Any], Options] = {}


def kernel_with(
    *, inline: bool = False, fastmath: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Let other kernels call a function, and `bind` compile it. The function is left as it is."""

    def mark(function: Function) -> Function:
        KERNELS[function] = Options(inline, fastmath)
        return function

    return mark


kernel = kernel_with()
# For a few lines of arithmetic within a loop, where a call would spill the vector registers.
inline_kernel = kernel_with(inline=True)
