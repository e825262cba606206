"""What the benchmarks' command lines share: arguments, tables and one-line errors."""

import argparse
import json
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from echo_ddsaf import EchoError

Records = list[dict[str, Any]]


def new_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the data folder; see tools/benchmarks/data.py")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every figure here")
    return parser


def add_choice_list(
    parser: argparse.ArgumentParser,
    flag: str,
    known: Collection[str],
    default: Sequence[str] | None = None,
) -> None:
    """An option that takes names separated by commas. The default is all of them."""

    def parse(text: str) -> list[str]:
        names = text.split(",")
        if unknown := [name for name in names if name not in known]:
            raise argparse.ArgumentTypeError(f"no {unknown[0]!r}; choose from {', '.join(known)}")
        return names

    chosen = list(default or known)
    usual = ",".join(default) if default else "all"
    parser.add_argument(
        flag, type=parse, default=chosen, help=f"some of {','.join(known)} (default: {usual})"
    )


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("use 1 or more")
    return int(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A Markdown table that also lines up in a terminal."""
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)) + " |")
    print(flush=True)


def print_records(records: Records) -> None:
    """A table with a column for each key."""

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.{0 if abs(value) >= 100 else 2 if abs(value) >= 1 else 3}f}"

    print_table(list(records[0]), [[cell(value) for value in r.values()] for r in records])


def run(parser: argparse.ArgumentParser, measure: Callable[[argparse.Namespace], object]) -> None:
    """Parse, measure and write the result as JSON if asked."""
    arguments = parser.parse_args()
    try:
        if arguments.json:
            arguments.json.touch()  # fail now rather than after a long run
        result = measure(arguments)
        if arguments.json:
            arguments.json.write_text(json.dumps(result, indent=1) + "\n")
    except (EchoError, OSError) as error:
        sys.exit(f"error: {error}")
    except ModuleNotFoundError as error:
        sys.exit(f"error: {error}; install the optional groups: pip install -e '.[bench,barge-in]'")
