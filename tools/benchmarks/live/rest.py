"""The service at rest, and as it wakes, in the simulated room of the comparison."""

import time
from statistics import median
from typing import Any

import numpy as np

from echo_ddsaf.live._virtual import MIC, SPEAKER
from tests.live.desktop import our_roles, wake
from tests.live.harness import Tap, room_noise
from tests.live.sound_server import sound_server, wait_until
from tests.support import RATE, far_speech, removed_db
from tools.benchmarks.live.comparison import build_room
from tools.benchmarks.live.probes import cpu_s, start_virtual

MODES = {"speaker": [], "monitor": ["--far-monitor"]}
IDLE_S = 20
PLAYING_S = 5
LEARNING_S = 8
WAKES = 8


def rest(kind: str, mode: str) -> dict[str, Any]:
    with sound_server(kind) as server:
        build_room(server)
        server.plug("source", "microphone")
        devices = "--input-device=microphone", "--output-device=loudspeaker"
        command = start_virtual(server, *devices, *MODES[mode])

        def cpu_percent(seconds: float) -> float:
            before_s = cpu_s(command.pid)
            time.sleep(seconds)
            return 100 * (cpu_s(command.pid) - before_s) / seconds

        def wait_for_rest() -> None:
            wait_until(lambda: "mic" not in our_roles(server), "the rest")

        time.sleep(1)
        idle = cpu_percent(IDLE_S)
        server.play(0.5 * far_speech(120), RATE, "loudspeaker" if MODES[mode] else SPEAKER)
        playing = cpu_percent(PLAYING_S)
        with room_noise(server):
            room, program = Tap(server, "room.monitor"), Tap(server, MIC)
            program.wait_for(LEARNING_S)
            steady_db = removed_db(room.last(3), program.last(3))
            program.stop()
            wakes = []
            for _ in range(WAKES):
                wait_for_rest()
                time.sleep(2.5)  # the run is as deeply at rest as it gets
                wakes.append(wake(server, room))
        waits_ms, removed = np.transpose(wakes).tolist()
        return {
            "server": kind,
            "reference": mode,
            "CPU at rest, %": idle,
            "while playing, %": playing,
            "echo removed, dB": steady_db,
            "wakes in, ms": median(waits_ms),
            "longest, ms": max(waits_ms),
            "first second, dB": median(removed),
            "least, dB": min(removed),
        }
