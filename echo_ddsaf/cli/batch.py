"""`echo-ddsaf batch`: every recorded pair in a folder."""

import sys
from collections import Counter
from contextlib import closing, redirect_stderr
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    EngineOption,
    JsonOption,
    MaxDelayOption,
    NoSuppressOption,
    TailOption,
    print_json,
    settings_from,
    tell,
)
from echo_ddsaf.cli._recorded import CausalOption, ForceOption, OffsetOption, long_task

if TYPE_CHECKING:
    from echo_ddsaf.offline._batch import Outcome

_STATUSES = ("done", "skipped", "failed")


def batch(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Holds NAME_mic and NAME_far, _lpb or _ref files.")
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for the clean files.")
    ],
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Pairs at a time; by default one for each core.")
    ] = None,
    offset_ms: OffsetOption = None,
    causal: CausalOption = False,
    force: ForceOption = False,
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    no_suppress: NoSuppressOption = False,
    as_json: JsonOption = False,
) -> None:
    """Clean every recorded pair in a folder.

    Pairs that are already done are skipped.
    """
    settings = settings_from(engine, tail_ms, max_delay_ms, no_suppress)
    if jobs is not None and jobs < 1:
        raise SettingError(f"jobs is {jobs}; use 1 or more")
    from echo_ddsaf import EchoCanceller
    from echo_ddsaf.offline._batch import clean_pairs, find_pairs, usable_cores
    from echo_ddsaf.offline._pair import Options

    options = Options(settings, causal, offset_ms)
    candidates = find_pairs(folder, output)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EchoError(f"cannot make the folder {output}: {error.strerror}; change -o") from error
    EchoCanceller(**asdict(settings))  # compile once here, and not in every worker
    outcomes = []
    work = clean_pairs(candidates, options, force=force, jobs=jobs or usable_cores())
    with long_task(f"Cancelling {len(candidates)} pairs") as progress, closing(work):
        for outcome in work:
            outcomes.append(outcome)
            progress(len(outcomes) / len(candidates))
            for warning in outcome.warnings:
                tell(f"warning: {warning}")
            if outcome.error:
                tell(f"error: {outcome.name}: {outcome.error}")
    outcomes.sort(key=lambda outcome: outcome.name)
    counts = Counter[str](outcome.status for outcome in outcomes)
    totals = {status: counts[status] for status in _STATUSES}
    if as_json:
        print_json({**totals, "pairs": [_as_json(outcome) for outcome in outcomes]})
    else:
        _print_table(outcomes)
        print(", ".join(f"{count} {status}" for status, count in totals.items()))
    if counts["failed"]:
        raise typer.Exit(1)


def _as_json(outcome: "Outcome") -> dict[str, object]:
    return {**asdict(outcome), "output": outcome.output and str(outcome.output)}


def _print_table(outcomes: list["Outcome"]) -> None:
    width = max(len("pair"), *(len(outcome.name) for outcome in outcomes))
    print(f"{'pair':<{width}}  status   ERLE dB  delay ms  offset ms  note")
    for outcome in outcomes:
        erle = delay = offset = ""
        name, note = outcome.name, outcome.error or ""
        if result := outcome.result:
            erle, offset = f"{result.erle_db:.1f}", f"{result.offset_ms:.0f}"
            delay = "" if result.delay_ms is None else f"{result.delay_ms:.0f}"
            note = "look swapped" if result.swapped else "" if result.echo_found else "no echo"
        row = f"{name:<{width}}  {outcome.status:<7}  {erle:>7}  {delay:>8}  {offset:>9}  {note}"
        with redirect_stderr(sys.stdout):  # `tell` keeps a file name plain
            tell(row.rstrip())
