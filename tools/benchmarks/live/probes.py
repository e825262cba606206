"""Measuring a running system from outside: its latency, CPU time and memory."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf import EchoError
from tests.live.sound_server import SoundServer
from tests.support import RATE

CLICKS = 20
CLICK_EVERY_S = 0.613  # no multiple of a block, so the clicks meet every phase of it
CLICK_LEVEL = 0.1
TAP_MS = 5
SETTLE_S = 3.0  # until then the suppressor takes a click for the last of the echo
WATCH_PRIORITY = 10
WATCH_EVERY_S = 0.005

Blocks = Iterable[NDArray[Any]]


def start_virtual(server: SoundServer, *flags: object) -> subprocess.Popen[bytes]:
    """`live --virtual`, once its devices are there. It prints its JSON when it is terminated."""
    words = sys.executable, "-m", "echo_ddsaf", "live", "--virtual", "--quiet", "--json", *flags
    command = server.spawn(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    if not any(b"Ctrl-C stops" in line for line in command.stderr):
        raise EchoError("`live --virtual` did not start; run it to see why")
    return command


def cpu_s(process_id: int) -> float:
    fields = Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_mb(process_id: int) -> float:
    pages = int(Path(f"/proc/{process_id}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def longest_pause_ms(seconds: float) -> float:
    """How late a sleeper wakes that outranks our audio threads. No program can avoid that."""
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(WATCH_PRIORITY))
    longest_s, now = 0.0, time.monotonic()
    end = now + seconds
    while (before := now) < end:
        time.sleep(WATCH_EVERY_S)
        now = time.monotonic()
        longest_s = max(longest_s, now - before - WATCH_EVERY_S)
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return 1000 * longest_s


def latency(server: SoundServer, reader: str | Blocks) -> dict[str, float]:
    """From the room to a recorder on the source named `reader`, or to those blocks."""
    tapped: list[float] = []
    read: list[float] = []
    with ExitStack() as stack:
        blocks = _recorded(server, reader, stack) if isinstance(reader, str) else reader
        for pair in (_recorded(server, "room.monitor", stack), tapped), (blocks, read):
            threading.Thread(target=_note_clicks, args=pair, daemon=True).start()
        time.sleep(SETTLE_S)
        started = time.perf_counter()
        period = np.zeros(round(CLICK_EVERY_S * RATE))
        period[RATE // 2 : RATE // 2 + 32] = 0.8 * np.sin(np.arange(32) * np.pi / 8)
        server.play(np.tile(period, CLICKS), RATE).wait()
        time.sleep(CLICK_EVERY_S)
    # An xrun can swallow a click, so each is paired with the nearest.
    nearest_s = [
        min((r - at for r in read), key=abs, default=np.inf) for at in tapped if at > started
    ]
    delays_ms = [1000 * s for s in nearest_s if abs(s) < CLICK_EVERY_S / 2]
    return {
        "clicks": len(delays_ms),
        "latency, ms": float(np.median(delays_ms or np.nan)),
        "longest, ms": max(delays_ms, default=np.nan),
    }


def _note_clicks(blocks: Blocks, times: list[float]) -> None:
    for block in blocks:
        now = time.perf_counter()
        loud = np.abs(block).max(initial=0) > CLICK_LEVEL
        if loud and (not times or now - times[-1] > CLICK_EVERY_S / 2):
            times.append(now)


def _recorded(server: SoundServer, source: str, stack: ExitStack) -> Iterator[NDArray[Any]]:
    tap = server.record(source, RATE, TAP_MS, stdout=subprocess.PIPE)
    stack.callback(tap.terminate)
    return (np.frombuffer(data, "<f4") for data in iter(tap.stdout.read1, b""))
