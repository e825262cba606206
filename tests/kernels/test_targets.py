"""Which instruction set a processor gets, and that lanes become that set's vector instructions."""

import re

import llvmlite.binding as llvm
import numpy as np
import pytest

from echo_ddsaf._kernels import (
    WIDTH,
    _targets,
    load,
    pack,
    store,
    unpack,
)
from echo_ddsaf._kernels._compiler import assembly
from echo_ddsaf._kernels._signature import Signature
from echo_ddsaf._kernels._targets import Target, built_targets, host_target

X86, ARM = "x86_64", "aarch64"
NEHALEM = "SSE2 SSE3 SSSE3 SSE41 SSE42 POPCNT"
HASWELL = f"{NEHALEM} AVX AVX2 F16C FMA3"
SKYLAKE_SERVER = f"{HASWELL} AVX512F AVX512BW AVX512CD AVX512DQ AVX512VL"


@pytest.fixture
def no_choice(monkeypatch):
    for variable in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"):
        monkeypatch.delenv(variable, raising=False)


@pytest.mark.parametrize(
    ("architecture", "features", "cpu"),
    [
        (X86, "SSE2 SSE3", "generic"),
        (X86, NEHALEM, "x86-64-v2"),
        (X86, f"{NEHALEM} AVX", "x86-64-v2"),
        (X86, HASWELL, "x86-64-v3"),
        (X86, f"{HASWELL} AVX512F AVX512CD", "x86-64-v3"),
        (X86, SKYLAKE_SERVER, "x86-64-v4"),
        (X86, SKYLAKE_SERVER.replace("FMA3", ""), "x86-64-v2"),  # as a hypervisor may mask it
        (X86, f"{HASWELL} -X86_V3", "x86-64-v2"),  # with no BMI2, say
        (ARM, "ASIMD", "generic"),
    ],
)
def test_a_processor_gets_the_widest_set_that_it_has_all_of(
    monkeypatch, no_choice, architecture, features, cpu
):
    reported = {name.lstrip("-"): name[0] != "-" for name in features.split()}
    monkeypatch.setattr(_targets, "_SUPPORTED", reported)
    assert host_target() == Target(architecture, cpu)
    assert (host_target() in built_targets(architecture)) == (features != "SSE2 SSE3")


@pytest.mark.skipif(host_target().architecture != X86, reason="only x86 has levels")
def test_numpy_sees_the_processor_as_llvm_does(no_choice):
    """A name that NumPy dropped would cost speed in silence."""
    seen = llvm.get_host_cpu_features()
    marks = {"x86-64-v2": "sse4.2", "x86-64-v3": "avx2", "x86-64-v4": "avx512vl"}
    assert host_target().cpu == [level for level, mark in marks.items() if seen[mark]][-1]


def multiply_and_add(x, pairs):
    store(x, 0, load(x, 0) * load(x, WIDTH) + load(x, 2 * WIDTH))


def packed_product(x, pairs):
    store(x, 0, pack(unpack(load(x, 0)) * load(x, WIDTH)))


SSE, AVX2, AVX512 = built_targets(X86)
(NEON,) = built_targets(ARM)
# How many of which instruction. With narrower registers, or none, there would be more or others.
INSTRUCTIONS = {
    multiply_and_add: {
        SSE: {r"\bmulps.*xmm": 4},
        AVX2: {r"vfmadd\d+ps.*ymm": 2},
        AVX512: {r"vfmadd\d+ps.*zmm": 1},
        NEON: {r"fmla\s+v\d+\.4s": 4},
    },
    packed_product: {
        SSE: {r"\bpaddd.*xmm": 8},
        AVX2: {r"vpaddd.*ymm": 4},
        AVX512: {r"vpaddd.*zmm": 2},
        NEON: {r"(?:usra|ushr|sri)\s+v\d+\.4s": 4},
    },
}


@pytest.mark.parametrize("function", INSTRUCTIONS)
@pytest.mark.parametrize(
    "target", [SSE, AVX2, AVX512, NEON], ids=["SSE", "AVX2", "AVX-512", "NEON"]
)
def test_lanes_fill_the_widest_registers(function, target):
    try:
        llvm.initialize_all_targets()
        llvm.Target.from_triple(f"{target.architecture}-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot emit {target.architecture}")
    text = assembly(function, Signature(None, (np.float32, np.int32)), target)
    expected = INSTRUCTIONS[function][target]
    assert {pattern: len(re.findall(pattern, text)) for pattern in expected} == expected
