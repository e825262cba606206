"""CPU time, memory and start-up. Run it on a quiet Linux machine.

cpu       30 s of real double talk in 10 ms blocks from Python, each system in turn, repeated
stages    the time of each stage of the default path
memory    resident memory of one instance that has been running
silence   after the speech, two minutes with a silent far end, and two of digital silence
threads   two streams on two threads against one on one
start-up  `--help`, and import, construct and first block, cached and not
hour      an hour of simulated echo: memory, and the last minute against the second
"""

import argparse
from collections.abc import Callable

from tools.benchmarks import command
from tools.benchmarks.speed import blocks, memory, stages, start_up
from tools.benchmarks.systems import STREAMS

PARTS: dict[str, Callable[[argparse.Namespace], command.Records]] = {
    "cpu": lambda a: blocks.cpu(a.data, a.systems, a.repeats),
    "stages": lambda a: stages.stages(a.data, a.repeats),
    "memory": lambda a: memory.instances(a.data, a.systems),
    "silence": lambda a: blocks.silence(a.data, a.repeats),
    "threads": lambda a: blocks.threads(a.data, a.repeats),
    "start-up": lambda a: start_up.start_up(a.repeats),
    "hour": lambda a: memory.endurance(a.data, a.minutes),
}


def _measure(arguments: argparse.Namespace) -> object:
    result = {}
    for part in arguments.parts:
        result[part] = PARTS[part](arguments)
        print(f"{part}\n")
        command.print_records(result[part])
    return result


def main() -> None:
    parser = command.new_parser(__doc__)
    command.add_choice_list(parser, "--parts", PARTS)
    command.add_choice_list(
        parser,
        "--systems",
        STREAMS,
        ["default", "denoise", "linear", "fullband", "speex", "aec3-ns"],
    )
    parser.add_argument("--repeats", type=command.positive, default=5, help="(default: 5)")
    parser.add_argument(
        "--minutes", type=command.positive, default=60, help="length of the hour (default: 60)"
    )
    command.run(parser, _measure)


if __name__ == "__main__":
    main()
