"""What happens to the near end.

flag    false starts on real echo, and how surely and how soon a voice over it is heard
noise   speech in real noise with a silent far end, beside three noise suppressors
voices  other languages, children, singing and laughter over real echo
"""

import argparse

from tools.benchmarks import command
from tools.benchmarks.near_end import flag, noise, voices

PARTS = {"flag": flag.measure, "noise": noise.measure, "voices": voices.measure}


def _measure(arguments: argparse.Namespace) -> object:
    result = {}
    for part in arguments.parts:
        result[part] = PARTS[part](arguments.data, with_peers=not arguments.ours)
        print(f"{part}\n")
        command.print_records(result[part])
    return result


if __name__ == "__main__":
    parser = command.new_parser(__doc__)
    command.add_choice_list(parser, "--parts", PARTS)
    parser.add_argument("--ours", action="store_true", help="leave out the other systems")
    command.run(parser, _measure)
