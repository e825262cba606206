"""One long call with default settings, through `live --virtual` or a `LiveSession`."""

import json
import os
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from echo_ddsaf import EchoError
from echo_ddsaf.live import LiveSession
from echo_ddsaf.live._limits import BLOCK_MS
from echo_ddsaf.live._virtual import MIC, SPEAKER
from tests.live.sound_server import SoundServer, sound_server
from tests.support import RATE, far_speech
from tools.benchmarks.live.probes import cpu_s, latency, resident_mb, start_virtual

SPEECH_RATE_HZ = 24_000
BLOCKS_A_SECOND = 1000 // BLOCK_MS
QUEUED_S = 0.3

Figures = dict[str, Any]


@dataclass(frozen=True)
class Call:
    """`wait_for_others` returns when all the calls that run side by side are ready."""

    seconds: float
    realtime: bool
    buffer_ms: float | None
    busy_thread: bool
    wait_for_others: Callable[[], object]


def endure(kind: str, way: str, call: Call) -> Figures:
    """It takes over the environment, so give it a process of its own."""
    with sound_server(kind) as server:
        os.environ.update(server.environment())
        try:
            stats, figures = WAYS[way](server, call)
        except EchoError as error:  # a result too, and no reason to lose the others
            return {"server": kind, "through": way, "failed": str(error)}
    return {
        "server": kind,
        "through": way,
        "real-time": stats["realtime"],
        "xruns": stats["xruns"],
        "a minute": 60 * stats["xruns"] / call.seconds,
        "buffer, ms": stats["buffer_ms"],
        **figures,
    }


def _virtual(server: SoundServer, call: Call) -> tuple[Figures, Figures]:
    flags = ["--no-realtime"] * (not call.realtime)
    flags += [f"--buffer-ms={call.buffer_ms}"] * (call.buffer_ms is not None)
    command = start_virtual(server, *flags)
    speech = 0.5 * far_speech(call.seconds)
    call.wait_for_others()
    listener = server.record(MIC, RATE, stdout=subprocess.DEVNULL)
    player = server.play(speech, RATE, SPEAKER)
    figures = _watch(command.pid, call.seconds, time.sleep)
    player.wait()
    listener.terminate()
    figures = latency(server, MIC) | figures
    command.terminate()
    return json.loads(command.communicate()[0]), figures


def _session(server: SoundServer, call: Call) -> tuple[Figures, Figures]:
    pieces = np.array_split(0.5 * far_speech(30, SPEECH_RATE_HZ), 97)

    def talk(seconds: float) -> None:
        for _ in range(round(seconds * BLOCKS_A_SECOND)):
            while session.queued_s < QUEUED_S:
                pieces.append(pieces.pop(0))
                session.play(pieces[-1], SPEECH_RATE_HZ)
            session.read(session.sample_rate // BLOCKS_A_SECOND)

    if call.busy_thread:
        threading.Thread(target=_keep_busy, daemon=True).start()
    session = LiveSession(buffer_ms=call.buffer_ms, realtime=call.realtime)
    call.wait_for_others()
    with session:
        figures = _watch(os.getpid(), call.seconds, talk)
        session.interrupt()
        figures = latency(server, session) | figures
        return asdict(session.stats), figures


def _watch(process_id: int, seconds: float, run_for: Callable[[float], None]) -> Figures:
    cpu_before_s = cpu_s(process_id)
    run_for(0.1 * seconds)
    early_mb = resident_mb(process_id)
    run_for(0.9 * seconds)
    return {
        "CPU, %": 100 * (cpu_s(process_id) - cpu_before_s) / seconds,
        "growth, MB": resident_mb(process_id) - early_mb,
    }


def _keep_busy() -> None:
    """Pure Python that allocates and never gives up the GIL by itself."""
    while True:
        sorted({str(number): [number] for number in range(1000)})


WAYS = {"virtual": _virtual, "session": _session}
