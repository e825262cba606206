"""The instruction sets that code is emitted for, and the one that this processor gets."""

import os
from typing import NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    """In LLVM's names."""

    triple: str
    cpu: str = "generic"
    features: str = ""

    @property
    def architecture(self) -> str:
        return self.triple.partition("-")[0]


# The levels of the x86-64 ABI, each with what it needs beyond the level before it.
_X86_LEVELS = {
    "x86-64-v2": ("cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"),
    "x86-64-v3": ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"),
    "x86-64-v4": ("avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"),
}


def built_targets(triple: str) -> list[Target]:
    """What a wheel holds. Every 64-bit ARM processor has NEON, so one object serves them all."""
    if Target(triple).architecture == "x86_64":
        return [Target(triple, level) for level in _X86_LEVELS]
    return [Target(triple)]


def host_target() -> Target:
    """The widest set that the processor and the system support, unless numba's variables choose.

    Code that is compiled on first use gets the same set as a wheel's. It then gives the same
    output at the same speed, and a cache serves every processor of its level.
    """
    best = Target(llvm.get_process_triple())
    try:
        supported = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask on every system
        supported = {}
    for level, needs in _X86_LEVELS.items():
        if not all(supported.get(feature) for feature in needs):
            break
        best = best._replace(cpu=level)
    return best._replace(
        cpu=os.environ.get("NUMBA_CPU_NAME") or best.cpu,
        features=os.environ.get("NUMBA_CPU_FEATURES", ""),
    )
