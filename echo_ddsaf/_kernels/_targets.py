"""The instruction sets that code is emitted for, and the one that this processor gets."""

import os
import platform
from importlib import import_module
from typing import NamedTuple

# What the processor and the system both support. NumPy has asked, but has no public name for it.
_SUPPORTED: dict[str, bool] = import_module("numpy._core._multiarray_umath").__cpu_features__


class Target(NamedTuple):
    """In LLVM's names."""

    architecture: str
    cpu: str = "generic"
    features: str = ""


# The levels of the x86-64 ABI, each with what it needs beyond the level before it.
_X86_LEVELS = {
    "x86-64-v2": ("SSE3", "SSSE3", "SSE41", "SSE42", "POPCNT"),
    "x86-64-v3": ("AVX", "AVX2", "F16C", "FMA3"),
    "x86-64-v4": ("AVX512F", "AVX512BW", "AVX512CD", "AVX512DQ", "AVX512VL"),
}


def built_targets(architecture: str) -> list[Target]:
    """What a wheel holds. Every 64-bit ARM processor has NEON, so one object serves them all."""
    if architecture == "x86_64":
        return [Target(architecture, level) for level in _X86_LEVELS]
    return [Target(architecture)]


def host_architecture() -> str:
    """Of this process. Under emulation, Windows would name the real processor's instead."""
    if _SUPPORTED.get("SSE2"):
        return "x86_64"
    return "aarch64" if _SUPPORTED.get("ASIMD") else platform.machine()


def host_target() -> Target:
    """The widest set that the processor and the system support, unless numba's variables choose.

    Code that is compiled on first use gets the same set as a wheel's. It then gives the same
    output at the same speed, and a cache serves every processor of its level.
    """
    cpu = "generic"
    for level, needs in _X86_LEVELS.items():
        # Later NumPys judge whole levels, with the scalar instructions that came along with them.
        is_whole = _SUPPORTED.get(f"X86_V{level[-1]}", True)
        if not (is_whole and all(map(_SUPPORTED.get, needs))):
            break
        cpu = level
    return Target(
        host_architecture(),
        os.environ.get("NUMBA_CPU_NAME") or cpu,
        os.environ.get("NUMBA_CPU_FEATURES", ""),
    )
