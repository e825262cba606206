"""The same call in the same room, through our virtual devices and the server's own module.

The room is a convolver inside the server, so its latency is known to the module as a sound card's
would be: the sink `loudspeaker` plays through it into `room`, whose monitor is the microphone.
On PulseAudio a loopback adds about 30 ms that no canceller is told of.
"""

import json
import subprocess
import time
from typing import Any

import numpy as np
import soundfile
from scipy.signal import correlate

from echo_ddsaf.live._virtual import MIC, SPEAKER
from echo_ddsaf.simulation import sparse_room
from tests.live.harness import ROOM_NOISE_DB, Tap
from tests.live.sound_server import SoundServer, sound_server, wait_until
from tests.support import RATE, far_speech, level_db, near_speech, span
from tools.benchmarks.live.probes import cpu_s, latency, start_virtual
from tools.benchmarks.scores import removed_db, stoi

ROOM_RATE_HZ = 48_000
ROOM_PEAK = 0.4  # PulseAudio scales every response to this
LOOPBACK_MS = 30
LEARNING_S, FAR_ONLY_S, DOUBLE_TALK_S = 5, 10, 10
# Gain control would change the level of the voice and of the echo alike.
MODULE_OPTIONS = {
    "pulseaudio": ["aec_args='analog_gain_control=0 digital_gain_control=0'"],
    "pipewire": [],  # it is off by default
}
SYSTEMS = "none", "module-echo-cancel", "echo-ddsaf"


def compare(kind: str, system: str) -> dict[str, Any]:
    with sound_server(kind) as server:
        build_room(server)
        sink, source, ours = _start(server, system)
        working = [process.pid for process in server.processes]
        voice = 0.5 * near_speech(DOUBLE_TALK_S)
        near = np.concatenate([np.zeros((LEARNING_S + FAR_ONLY_S) * RATE), voice, np.zeros(RATE)])
        near += 10 ** (ROOM_NOISE_DB / 20) * np.random.default_rng(0).standard_normal(len(near))
        taps = Tap(server, "room.monitor"), Tap(server, source)
        started, cpu_before_s = time.monotonic(), sum(map(cpu_s, working))
        players = (
            server.play(0.5 * far_speech(len(near) / RATE), RATE, sink),
            server.play(near, RATE),
        )
        for player in players:
            player.wait()
        cpu = (sum(map(cpu_s, working)) - cpu_before_s) / (time.monotonic() - started)
        recordings = [tap.stop() for tap in taps]
        delays = latency(server, source)
        if ours:
            ours.terminate()
        (echo, _), (left, kept) = (_around(voice, recording) for recording in recordings)
        return {
            "server": kind,
            "canceller": system,
            "echo, dBFS": level_db(echo),
            "echo removed, dB": removed_db(echo, left),
            "voice STOI": f"{stoi(voice, kept):.3f}",
            "voice level, dB": level_db(kept) - level_db(voice),
            "CPU, %": 100 * cpu,
            **delays,
            "xruns": json.loads(ours.communicate()[0])["xruns"] if ours else "-",
        }


def _around(voice: np.ndarray, recording: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stretch of far end alone, and the double talk."""
    onset = int(np.abs(correlate(recording, voice, "valid")).argmax())
    return recording[:onset][span(-FAR_ONLY_S)], recording[onset : onset + len(voice)]


def build_room(server: SoundServer) -> None:
    path = server.folder / "room.wav"
    response = sparse_room(ROOM_RATE_HZ, seed=0)
    soundfile.write(path, ROOM_PEAK * response / np.abs(response).max(), ROOM_RATE_HZ, "FLOAT")
    if server.kind == "pulseaudio":
        # The module deadlocks if one thread serves its source and its sink, so a loopback
        # parts them.
        server.add_sink("air")
        steady = f"latency_msec={LOOPBACK_MS}", "adjust_time=0"
        server.pactl("load-module", "module-loopback", "source=air.monitor", "sink=room", *steady)
        options = "sink_name=loudspeaker", "sink_master=air", f"hrir={path}"
        server.pactl("load-module", "module-virtual-surround-sink", *options)
    else:
        convolver = {"type": "builtin", "name": "room", "label": "convolver"}
        chain = {
            "filter.graph": {"nodes": [convolver | {"config": {"filename": str(path)}}]},
            "audio.position": ["MONO"],
            "capture.props": {"node.name": "loudspeaker", "media.class": "Audio/Sink"},
            "playback.props": {"node.name": "echo", "target.object": "room"},
        }
        needed = "rt", "protocol-native", "client-node", "adapter"
        modules: list[object] = [{"name": f"libpipewire-module-{name}"} for name in needed]
        modules.append({"name": "libpipewire-module-filter-chain", "args": chain})
        libraries = {
            "audio.convert.*": "audioconvert/libspa-audioconvert",
            "support.*": "support/libspa-support",
        }
        config = server.folder / "room.conf"
        sections = {"context.spa-libs": libraries, "context.modules": modules}
        config.write_text(json.dumps(sections, indent=1))
        server.spawn("pipewire", "-c", config)
    _wait_for(server, "sinks", "loudspeaker")


def _start(server: SoundServer, system: str) -> tuple[str, str, subprocess.Popen[bytes] | None]:
    """The sink and the source for a call through `system`, and our command if it is that."""
    if system == "none":
        return "loudspeaker", "room.monitor", None
    # The modules refuse a monitor as their microphone.
    server.plug("source", "microphone")
    if system == "echo-ddsaf":
        devices = "--input-device=microphone", "--output-device=loudspeaker"
        return SPEAKER, MIC, start_virtual(server, *devices)
    masters = "source_master=microphone", "sink_master=loudspeaker"
    options = "sink_name=own_sink", "source_name=own_source", "aec_method=webrtc"
    server.pactl("load-module", system, *masters, *options, *MODULE_OPTIONS[server.kind])
    _wait_for(server, "sources", "own_source")
    return "own_sink", "own_source", None


def _wait_for(server: SoundServer, kind: str, name: str) -> None:
    wait_until(lambda: name in server.pactl("list", "short", kind), name, 20)
