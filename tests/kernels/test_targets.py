"""Which instruction set a processor gets, and that lanes become that set's vector instructions."""

import re

import llvmlite.binding as llvm
import numpy as np
import pytest

from echo_ddsaf._kernels import WIDTH, load, store
from echo_ddsaf._kernels._compiler import assembly
from echo_ddsaf._kernels._signature import Signature
from echo_ddsaf._kernels._targets import Target, built_targets, host_target

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
NEHALEM = "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3"
HASWELL = f"{NEHALEM} avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
SKYLAKE_SERVER = f"{HASWELL} avx512bw avx512cd avx512dq avx512f avx512vl"


@pytest.mark.parametrize(
    ("triple", "features", "cpu"),
    [
        (X86, "sse3", "generic"),
        (X86, NEHALEM, "x86-64-v2"),
        (X86, f"{NEHALEM} avx xsave", "x86-64-v2"),
        (X86, HASWELL, "x86-64-v3"),
        (X86, f"{HASWELL} avx512f avx512cd", "x86-64-v3"),
        (X86, SKYLAKE_SERVER, "x86-64-v4"),
        (X86, SKYLAKE_SERVER.replace("fma", ""), "x86-64-v2"),  # as a hypervisor may mask it
        (ARM, "neon", "generic"),
    ],
)
def test_a_processor_gets_the_widest_set_that_it_has_all_of(monkeypatch, triple, features, cpu):
    reported = {name: name in features.split() for name in SKYLAKE_SERVER.split()}
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: reported)
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    for variable in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"):
        monkeypatch.delenv(variable, raising=False)
    assert host_target() == Target(triple, cpu)
    assert (host_target() in built_targets(triple)) == (features != "sse3")


def multiply_and_add(x):
    store(x, 0, load(x, 0) * load(x, WIDTH) + load(x, 2 * WIDTH))


@pytest.mark.parametrize(
    ("target", "instruction", "count"),
    [
        (Target(X86, "x86-64-v2"), r"\bmulps.*xmm", 4),
        (Target(X86, "x86-64-v3"), r"vfmadd\d+ps.*ymm", 2),
        (Target(X86, "x86-64-v4"), r"vfmadd\d+ps.*zmm", 1),
        (Target(ARM), r"fmla\s+v\d+\.4s", 4),
    ],
    ids=["SSE", "AVX2", "AVX-512", "NEON"],
)
def test_lanes_fill_the_widest_registers(target, instruction, count):
    try:
        llvm.initialize_all_targets()
        llvm.Target.from_triple(target.triple)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot emit {target.architecture}")
    text = assembly(multiply_and_add, Signature(None, (np.float32,)), target)
    assert len(re.findall(instruction, text)) == count
