"""The time of each stage: the product's own loop, compiled again with timers round its calls."""

import time
from collections import defaultdict
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from echo_ddsaf import EchoCanceller
from echo_ddsaf._kernels import Floats, bind, kernel
from echo_ddsaf.canceller import _subband_loop
from tools.benchmarks.command import Records
from tools.benchmarks.data import FULL_RATE_HZ, RATE_HZ
from tools.benchmarks.speed.blocks import double_talk, feed

# Each kernel that the loop calls, by the name it uses, and the stage that it counts toward.
STAGES = {
    "alignment.append": "input and stats",
    "measure": "input and stats",
    "alignment.update": "delay and drift",
    "alignment.advance": "delay and drift",
    "apply_changes": "delay and drift",
    "alignment.plan_match": "delay and drift",
    "alignment.match": "delay and drift",
    "subband.predict": "delay and drift",
    "subband.hear_far": "transforms",
    "subband.hear_mic": "transforms",
    "synthesise": "transforms",
    "subband.adapt": "filter",
    "subtract": "filter",
    "suppress": "suppressor",
}
_WORD = ir.IntType(64)
_WALL_CLOCK = len(STAGES)  # the counter after the stages'


@intrinsic
def _add_clock(_: Any, slot: Any, sign: Any) -> Any:
    """Add the cycle count, times `sign`, to a counter in the compiled code, and return that."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counters = builder.module.globals.get("ticks")
        if counters is None:
            counters = ir.GlobalVariable(
                builder.module, ir.ArrayType(_WORD, len(STAGES) + 1), "ticks"
            )
            counters.linkage, counters.initializer = "common", counters.value_type(None)
        kind = ir.FunctionType(_WORD, [])
        clock = cgutils.get_or_insert_function(builder.module, kind, "llvm.readcyclecounter")
        word = builder.gep(counters, [_WORD(0), values[0]])
        ticks = builder.add(builder.load(word), builder.mul(builder.call(clock, []), values[1]))
        builder.store(ticks, word)
        return ticks

    return types.int64(types.int64, types.int64), lower


def _as_kernel(function: Any, name: str) -> Any:
    """numba calls only a function that it can find again by its module and name."""
    function.__module__, function.__name__, function.__qualname__ = __name__, name, name
    globals()[name] = kernel(function)
    return function


def _timed(function: Any, slot: int) -> Any:
    count = function.__code__.co_argcount
    arguments = ", ".join(f"a{i}" for i in range(count))
    names = {"clock": _add_clock, "function": function, "__name__": __name__}
    # Kernels take no *arguments, so the wrapper is written out for each count.
    body = f"clock({slot}, -1); result = function({arguments}); clock({slot}, 1); return result"
    exec(f"def timed({arguments}): {body}", names)
    return _as_kernel(names["timed"], f"_timed_stage_{slot}")


def _timed_loop() -> Any:
    names = dict(vars(_subband_loop))
    for slot, path in enumerate(STAGES):
        module, _, name = path.rpartition(".")
        scope = names
        if module:
            copy = ModuleType(module)
            vars(copy).update(vars(names[module]))
            names[module], scope = copy, vars(copy)
        scope[name] = _timed(scope[name], slot)
    for name, value in vars(_subband_loop).items():
        if isinstance(value, FunctionType) and value.__module__ == _subband_loop.__name__:
            names[name] = _as_kernel(FunctionType(value.__code__, names), f"_copy_of_{name}")
    return names["run"]


_run = _timed_loop()


class _TimedStream(NamedTuple):
    stream: Any
    ticks: Any


def _run_timed(timed: _TimedStream, mic: Floats, far: Floats, clean: Floats) -> None:
    _run(timed.stream, mic, far, clean)
    for slot in range(_WALL_CLOCK):
        timed.ticks[slot] = _add_clock(slot, 0)
    # What this call adds to the last counter is the time itself.
    earlier = _add_clock(_WALL_CLOCK, 0)
    timed.ticks[_WALL_CLOCK] = _add_clock(_WALL_CLOCK, 1) - earlier


def stages(data: Path, repeats: int) -> Records:
    rows: dict[str, dict[str, Any]] = defaultdict(dict)
    for rate in (RATE_HZ, FULL_RATE_HZ):
        audio, runs_us = double_talk(data, rate), []
        for _ in range(repeats):
            aec, ticks = EchoCanceller(rate), np.zeros(len(STAGES) + 1, np.int64)
            aec._run = bind(_run_timed, _TimedStream(aec._stream, ticks), *[np.float32] * 3)
            feed(aec, audio[:1])
            before, start_s = ticks.copy(), time.perf_counter()
            feed(aec, audio[1:])
            block_us = (time.perf_counter() - start_s) * 1e6 / len(audio)
            runs_us.append((ticks - before) / (ticks - before)[_WALL_CLOCK] * block_us)
        *each_us, all_us = np.median(runs_us, axis=0)
        key = f"block_us_at_{rate}_hz"
        for stage, us in zip(
            [*STAGES.values(), "the rest, and Python"],
            [*each_us, all_us - sum(each_us)],
            strict=True,
        ):
            rows[stage][key] = rows[stage].get(key, 0.0) + float(us)
    return [{"stage": stage, **row} for stage, row in rows.items()]
