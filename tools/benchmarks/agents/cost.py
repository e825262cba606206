"""The CPU time and memory of many calls on one thread, from their construction on.

Each call sends 24 kHz playback and receives a 16 kHz microphone, as bytes in 20 ms packets. The
agent talks for 4 s in every 5 and the user for 1.5 s, and each call has its own talkers, room and
delay. Bare AEC3 gets the same calls as floats, with the playback already at 16 kHz. The two take
turns by the second, so that a busy machine slows both.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import soxr
from scipy.signal import fftconvolve

from echo_ddsaf import DuplexCanceller
from tools.benchmarks import command
from tools.benchmarks.agents.client import RATE_HZ as PLAYBACK_RATE_HZ
from tools.benchmarks.agents.client import Audio, room_response, to_bytes
from tools.benchmarks.data import RATE_HZ, load_talkers
from tools.benchmarks.speed.memory import resident_mb

_PACKETS_PER_S = 50
_TURN_S, _REPLY_S, _VOICE_FROM_S = 5, 4, 3.5
_WEIGHED_CALLS = 20


class _Packet(NamedTuple):
    played: bytes  # empty between replies
    heard: bytes
    far: Audio
    mic: Audio


def _call(talkers: list[Audio], seed: int, seconds: int, has_echo: bool) -> list[_Packet]:
    rng = np.random.default_rng(seed)
    turn_s = np.arange(seconds * RATE_HZ) / RATE_HZ % _TURN_S
    far, voice = (
        np.resize(np.roll(x, rng.integers(len(x))), len(turn_s)) * np.float32(0.07 / x.std())
        for x in (talkers[n] for n in rng.choice(len(talkers), 2, replace=False))
    )
    far *= turn_s < _REPLY_S
    path = np.pad(room_response(rng, RATE_HZ), (rng.integers(640, 4000), 0))  # 40 to 250 ms
    mic = has_echo * fftconvolve(far, path)[: len(far)] + voice * (turn_s > _VOICE_FROM_S)
    mic = (mic + 2e-4 * rng.standard_normal(len(far))).astype(np.float32)
    played = soxr.resample(far, RATE_HZ, PLAYBACK_RATE_HZ)
    packets = (np.split(x, seconds * _PACKETS_PER_S) for x in (played, far, mic))
    return [
        _Packet(to_bytes(p) if f.any() else b"", to_bytes(m), f, m)
        for p, f, m in zip(*packets, strict=True)
    ]


def _ours() -> Callable[[_Packet], Any]:
    aec = DuplexCanceller(RATE_HZ)

    def serve(packet: _Packet) -> bytes:
        if packet.played:
            aec.playback(packet.played, PLAYBACK_RATE_HZ)
        return aec.capture(packet.heard)

    return serve


def _aec3() -> Callable[[_Packet], Any]:
    from pywebrtc_audio import EchoCanceller

    process = EchoCanceller(RATE_HZ, 1).process
    return lambda packet: process(packet.mic, packet.far)


_SYSTEMS = {"ours": _ours, "aec3": _aec3}


def _cpu_s(calls: list[list[_Packet]]) -> dict[str, float]:
    spent_s, servers = {}, {}
    for name, make in _SYSTEMS.items():
        make()(calls[0][0])  # loads the code
        began_s = time.process_time()
        servers[name] = [make() for _ in calls]
        spent_s[name] = time.process_time() - began_s
    for first in range(0, len(calls[0]), _PACKETS_PER_S):
        for name in _SYSTEMS:
            began_s = time.process_time()
            for n in range(first, first + _PACKETS_PER_S):
                for serve, call in zip(servers[name], calls, strict=True):
                    serve(call[n])
            spent_s[name] += time.process_time() - began_s
    return spent_s


def _instance_mb(name: str, calls: list[list[_Packet]]) -> float:
    def after(call: list[_Packet]) -> object:
        serve = _SYSTEMS[name]()
        for packet in call:
            serve(packet)
        return serve

    servers = [after(calls[0])]  # loads the code, which instances share
    before_mb = resident_mb()
    servers += [after(call) for call in calls]
    return (resident_mb() - before_mb) / len(calls)


def _measure(arguments: argparse.Namespace) -> object:
    talkers, records = load_talkers(arguments.data), []
    for has_echo in (True, False):
        calls = [_call(talkers, n, arguments.seconds, has_echo) for n in range(arguments.calls)]
        spent_s, size_mb = _cpu_s(calls), {}
        for name in _SYSTEMS:  # each in a new process, so that none inherits another's memory
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                size_mb[name] = pool.submit(_instance_mb, name, calls[:_WEIGHED_CALLS]).result()
        packets = len(calls) * len(calls[0])
        records.append(
            {
                "echo": has_echo,
                **{f"{name}_us_a_packet": 1e6 * spent_s[name] / packets for name in _SYSTEMS},
                "cpu_ratio": spent_s["ours"] / spent_s["aec3"],
                **{f"{name}_mb": size_mb[name] for name in _SYSTEMS},
                "memory_ratio": size_mb["ours"] / size_mb["aec3"],
            }
        )
    command.print_records(records)
    return records


def main() -> None:
    parser = command.new_parser(__doc__)
    parser.add_argument("--calls", type=command.positive, default=100, help="default: 100")
    parser.add_argument("--seconds", type=command.positive, default=10, help="default: 10")
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
