"""A voice agent in a real framework, on a loudspeaker, behind a network with jitter and loss.

The agent gives replies of 4 s in an evaluation talker's voice, each with a new delay. The other
talkers, as loud as the echo, talk over every third. The framework's own voice detector decides when
the agent is interrupted. AEC3 gets the same reference and the same filled gaps as echo-ddsaf, from
the same adapter. The sockets are real and time is simulated, so a run repeats exactly.

  protobuf, twilio  Pipecat's FastAPI WebSocket with that serializer
  unstamped         protobuf from a client that sends no timestamps
  webrtc            Pipecat's SmallWebRTC with an aiortc client
  livekit           LiveKit Agents in a simulated room, which has no timestamps either

  echo removed      from the second reply on, wherever the user is silent
  voice lost        of the user's sentences
  interrupts itself replies after the first in which the agent stopped though the user was silent
  heard             the agent stopped within a second of the user's first word
"""

import argparse
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf import DuplexCanceller, EchoCanceller
from echo_ddsaf.canceller._duplex import _canceller
from echo_ddsaf.canceller._duplex._loop import Loop
from tools.benchmarks import command
from tools.benchmarks.agents.client import Audio, Client, Network
from tools.benchmarks.agents.clock import run_simulated
from tools.benchmarks.agents.conversation import Call, Voices, call_seconds, converse
from tools.benchmarks.agents.transports import TRANSPORTS, harness
from tools.benchmarks.data import RATE_HZ, high_passed, load_talkers
from tools.benchmarks.peers import INT16_SCALE, Aec3, block_frames

SYSTEMS = ("untouched", "aec3", "default")
DELAY_MS = (75, 250)  # the network, the jitter buffer and the device


class _Aec3Loop(Loop):
    """The compiled call's work, with AEC3 in it. Gathering its blocks adds 10 ms of latency."""

    def __init__(self, canceller: EchoCanceller, lag_frames: int, mics: int, speakers: int) -> None:
        super().__init__(canceller, lag_frames, mics, speakers)
        self._aec3, self._block = (
            Aec3(canceller.sample_rate, 1),
            block_frames(canceller.sample_rate),
        )
        self._mic, self._far = np.zeros(lag_frames, np.float32), np.zeros(0, np.float32)
        self._clean, self._kept = np.zeros(self._block, np.float32), np.zeros(0, np.float32)
        self._is_real = np.ones(lag_frames + self._block + self._aec3.latency_samples, bool)

    @property
    def latency_frames(self) -> int:
        return len(self._is_real)

    def clean(self, samples: NDArray[Any], tape: Audio, frames: int, *_: int) -> int:
        (mic, far), samples = np.zeros((2, frames), np.float32), samples[:frames]
        mic[: samples.size], far[: tape.size] = samples / INT16_SCALE, tape[:frames]
        self._mic, self._far = np.append(self._mic, mic), np.append(self._far, far)
        while len(self._far) >= self._block:
            (mic, self._mic), (far, self._far) = (
                np.split(each, [self._block]) for each in (self._mic, self._far)
            )
            self._clean = np.append(self._clean, self._aec3.process(mic=mic, far=far))
        is_real = np.append(self._is_real, np.full(frames, samples.size > 0))
        kept = np.append(self._kept, self._clean[:frames][is_real[:frames]])
        self._clean, self._is_real = self._clean[frames:], is_real[frames:]
        samples[:] = np.rint(INT16_SCALE * kept[: samples.size]).clip(-INT16_SCALE, INT16_SCALE - 1)
        self._kept = kept[samples.size :]
        return 0


def _run(transport: str, system: str, voices: Voices, arguments: argparse.Namespace) -> Call:
    call, attach, rate_hz = harness(transport)
    loss = arguments.loss_percent / 100, arguments.playback_loss_percent / 100
    network = Network(arguments.jitter_ms, *loss)
    client = Client(call_seconds(arguments.replies), DELAY_MS, network, arguments.seed)
    if arguments.dump and system == "default":
        attach = partial(attach, dump=arguments.dump / transport)
    with mock.patch.object(_canceller, "Loop", _Aec3Loop) if system == "aec3" else nullcontext():
        latency_samples = DuplexCanceller(rate_hz).latency_samples
        if system == "untouched":
            attach, latency_samples = None, 0
        running = partial(call, client, attach)
        return run_simulated(
            converse(client, running, arguments.replies, rate_hz, latency_samples, voices)
        )


def _measure(arguments: argparse.Namespace) -> object:
    talkers = [high_passed(talker) for talker in load_talkers(arguments.data)]
    voices = Voices.of(talkers, RATE_HZ, arguments.seed)
    records = [
        {"transport": name, "system": system, **_run(name, system, voices, arguments).scores()}
        for name in arguments.transports
        for system in arguments.systems
    ]
    rows = [
        [
            r["transport"],
            r["system"],
            f"{r['echo_removed_db']:.1f} dB",
            f"{r['voice_lost_db']:.1f} dB",
            f"{r['self_interrupted_replies']} of {arguments.replies - 1}",
            f"{r['interruptions_heard']} of {r['interruptions']}",
        ]
        for r in records
    ]
    header = ["transport", "system", "echo removed", "voice lost", "interrupts itself", "heard"]
    command.print_table(header, rows)
    return records


def main() -> None:
    parser = command.new_parser(__doc__)
    add = parser.add_argument
    command.add_choice_list(parser, "--transports", TRANSPORTS)
    command.add_choice_list(parser, "--systems", SYSTEMS)
    add("--replies", type=int, choices=range(3, 201), default=40, metavar="N", help="default: 40")
    add("--jitter-ms", type=float, default=30, help="the mean extra delay, each way (default: 30)")
    add("--loss-percent", type=float, default=2, help="of the microphone's packets (default: 2)")
    add("--playback-loss-percent", type=float, default=2, help="default: 2")
    add("--seed", type=int, default=1, help="of the agent's voice, the room and the network")
    add("--dump", type=Path, metavar="FOLDER", help="record echo-ddsaf's calls, for replay")
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
