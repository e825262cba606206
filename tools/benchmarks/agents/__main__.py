"""A voice agent in a real framework, on a loudspeaker, with a new delay for each reply.

The agent gives replies of 4 s in a synthetic voice. A second synthetic voice, as loud as the echo,
talks over every third. The framework's own voice detector decides when the agent is interrupted.
AEC3 gets the same reference as echo-ddsaf, from the same adapter. Time is simulated, so a run
repeats exactly.

  echo removed      from the second reply on, wherever the user is silent
  voice lost        of the user's sentences
  interrupts itself replies after the first in which the agent stopped though the user was silent
  heard             the agent stopped within a second of the user's first word
"""

import argparse
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soundfile

from echo_ddsaf import DuplexCanceller, EchoCanceller, Stats
from echo_ddsaf.canceller._duplex import _canceller
from echo_ddsaf.canceller._duplex._resampler import reference_lag_frames
from tools.benchmarks import command
from tools.benchmarks.agents.client import Audio, Client
from tools.benchmarks.agents.clock import run_simulated
from tools.benchmarks.agents.conversation import Call, call_seconds, converse
from tools.benchmarks.peers import Aec3
from tools.benchmarks.systems import blocks

FRAMEWORKS = ("pipecat", "livekit")
SYSTEMS = ("untouched", "aec3", "default")
DELAY_MS = (40, 250)


class _Aec3(Aec3):
    """What `DuplexCanceller` needs of `EchoCanceller`."""

    stats = Stats(delay_ms=0)

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate, 1)
        self.sample_rate = sample_rate

    def process(self, *, mic: Audio, far: Audio) -> Audio:
        process = super().process
        return np.concatenate(
            [process(mic=m, far=f) for m, f in blocks(mic, far, self.sample_rate)]
        )


def _run(framework: str, system: str, arguments: argparse.Namespace) -> tuple[Call, Audio]:
    """The call, and the reference that the canceller got."""
    harness = import_module(f"tools.benchmarks.agents.{framework}_call")
    attach = import_module(f"echo_ddsaf.integrations.{framework}").cancel_echo
    fixed_ms, rate_hz = arguments.delay_ms, harness.MIC_RATE_HZ
    delay_ms = (fixed_ms, fixed_ms) if fixed_ms else DELAY_MS
    client = Client(call_seconds(arguments.replies), delay_ms, arguments.jitter_ms, arguments.seed)
    canceller = _Aec3(rate_hz) if system == "aec3" else EchoCanceller(rate_hz)
    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(_canceller, "EchoCanceller", lambda _: canceller))
        latency_samples = DuplexCanceller(rate_hz).latency_samples
        if system == "untouched":
            attach, latency_samples = None, 0
        process = patches.enter_context(
            mock.patch.object(canceller, "process", wraps=canceller.process)
        )
        call = run_simulated(
            converse(
                client,
                lambda: harness.call(client, attach),
                arguments.replies,
                rate_hz,
                latency_samples,
            )
        )
    far = [each.kwargs["far"] for each in process.call_args_list]
    lagging = np.concatenate([*far, np.zeros(len(call.mic) + rate_hz, np.float32)])
    return call, lagging[reference_lag_frames(rate_hz) :][: len(call.mic)]


def _measure(arguments: argparse.Namespace) -> object:
    records: list[dict[str, Any]] = []
    for framework in arguments.frameworks:
        for system in arguments.systems:
            call, far = _run(framework, system, arguments)
            records.append({"framework": framework, "system": system, **call.scores()})
            if arguments.keep:
                arguments.keep.mkdir(parents=True, exist_ok=True)
                sounds = {"far": far, "mic": call.mic, "clean": call.clean, "voice": call.voice}
                for name, audio in sounds.items():
                    path = arguments.keep / f"{framework}-{system}-{name}.wav"
                    soundfile.write(path, audio, call.rate_hz)
    rows = [
        [
            r["framework"],
            r["system"],
            f"{r['echo_removed_db']:.1f} dB",
            f"{r['voice_lost_db']:.1f} dB",
            f"{r['self_interrupted_replies']} of {arguments.replies - 1}",
            f"{r['interruptions_heard']} of {r['interruptions']}",
        ]
        for r in records
    ]
    header = ["framework", "system", "echo removed", "voice lost", "interrupts itself", "heard"]
    command.print_table(header, rows)
    return records


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    command.add_choice_list(parser, "--frameworks", FRAMEWORKS)
    command.add_choice_list(parser, "--systems", SYSTEMS)
    add("--replies", type=int, choices=range(3, 201), default=20, metavar="N", help="default: 20")
    add("--delay-ms", type=command.positive, help="one delay for all replies, not 40 to 250 ms")
    add("--jitter-ms", type=float, default=0, help="how late a microphone packet may be")
    add("--seed", type=int, default=1, help="of the room, the delays and the jitter")
    add("--keep", type=Path, metavar="FOLDER", help="write each call's audio here")
    add("--json", type=Path, metavar="FILE", help="also write every figure here")
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
