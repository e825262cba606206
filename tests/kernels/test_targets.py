"""Which instruction set a processor gets, and that lanes become that set's vector instructions."""

import re

import llvmlite.binding as llvm
import numpy as np
import pytest

from echo_ddsaf._kernels import (
    WIDTH,
    add_first_products,
    add_second_products,
    from_integers,
    load,
    pack,
    store,
    unpack,
)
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


def multiply_and_add(x, pairs):
    store(x, 0, load(x, 0) * load(x, WIDTH) + load(x, 2 * WIDTH))


def integer_layer(x, pairs):
    sums = add_first_products(load(x, 0), load(x, WIDTH), pairs[0])
    store(x, 0, from_integers(add_second_products(sums, load(x, WIDTH), pairs[1])))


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
    integer_layer: {
        SSE: {r"\bpmaddwd.*xmm": 8, r"\bcvtdq2ps.*xmm": 4},
        AVX2: {r"vpmaddwd.*ymm": 4, r"vcvtdq2ps.*ymm": 2},
        AVX512: {r"vpmaddwd.*zmm": 2, r"vcvtdq2ps.*zmm": 1},
        NEON: {r"sm(?:ull|lal)2?\s+v\d+\.4s": 16, r"scvtf\s+v\d+\.4s": 4},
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
        llvm.Target.from_triple(target.triple)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot emit {target.architecture}")
    text = assembly(function, Signature(None, (np.float32, np.int32)), target)
    expected = INSTRUCTIONS[function][target]
    assert {pattern: len(re.findall(pattern, text)) for pattern in expected} == expected
