"""Teaches numba the kernels' types, and emits machine code. Imported only to compile.

This folder alone uses numba, and it uses its internals, which is why numba has an upper bound.
"""

from echo_ddsaf._kernels._compiler._entry import assembly, machine_code

__all__ = ["assembly", "machine_code"]
