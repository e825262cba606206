"""`echo-ddsaf batch`: every recorded pair in a folder."""

from collections import Counter
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EngineOption,
    JsonOption,
    MaxDelayOption,
    MaxReductionOption,
    NoHighPassOption,
    NoSuppressOption,
    TailOption,
    print_json,
    settings_from,
    tell,
)
from echo_ddsaf.cli._recorded import (
    CausalOption,
    FarChannelOption,
    FarRawEncodingOption,
    FarRawRateOption,
    FarTrackOption,
    ForceOption,
    MicChannelOption,
    MicTrackOption,
    OffsetOption,
    RawChannelsOption,
    RawEncodingOption,
    RawRateOption,
    long_task,
)

if TYPE_CHECKING:
    from echo_ddsaf.offline._batch import Outcome

_STATUSES = ("done", "skipped", "failed")


def batch(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Holds files with mic and far in their names.")
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for the clean files.")
    ],
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Pairs at a time; by default one for each core.")
    ] = None,
    mic_track: MicTrackOption = None,
    far_track: FarTrackOption = None,
    mic_channel: MicChannelOption = None,
    far_channel: FarChannelOption = None,
    raw_rate: RawRateOption = None,
    raw_encoding: RawEncodingOption = None,
    raw_channels: RawChannelsOption = 1,
    far_raw_rate: FarRawRateOption = None,
    far_raw_encoding: FarRawEncodingOption = None,
    offset_ms: OffsetOption = None,
    causal: CausalOption = False,
    force: ForceOption = False,
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    max_reduction_db: MaxReductionOption = None,
    no_high_pass: NoHighPassOption = False,
    as_json: JsonOption = False,
) -> None:
    """Clean every recorded pair in a folder.

    Pairs that are already done are skipped. With --denoise, lone files are cleaned too.
    """
    settings = settings_from(
        engine,
        tail_ms,
        max_delay_ms,
        no_suppress,
        denoise,
        max_reduction_db=max_reduction_db,
        no_high_pass=no_high_pass,
    )
    if jobs is not None and jobs < 1:
        raise SettingError(f"jobs is {jobs}; use 1 or more")
    from echo_ddsaf import EchoCanceller
    from echo_ddsaf.offline._batch import Work, clean_pairs, find_pairs, usable_cores
    from echo_ddsaf.offline._inputs import Choice, raw_forms
    from echo_ddsaf.offline._pair import Options

    mic_raw, far_raw = raw_forms(
        raw_rate, raw_encoding, raw_channels, far_raw_rate, far_raw_encoding
    )
    mic, far = Choice(mic_track, mic_channel, mic_raw), Choice(far_track, far_channel, far_raw)
    work = Work(Options(settings, causal, offset_ms), mic, far, force)
    within_files = None not in (mic_track, far_track) or None not in (mic_channel, far_channel)
    candidates, left_out = find_pairs(folder, output, within_files=within_files, lone_files=denoise)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EchoError(f"cannot make the folder {output}: {error.strerror}; change -o") from error
    EchoCanceller(**asdict(settings))  # compile once here, and not in every worker
    outcomes = []
    running = clean_pairs(candidates, work, jobs=jobs or usable_cores())
    with long_task(f"Cancelling {len(candidates)} pairs") as progress, closing(running):
        for outcome in running:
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
        pairs = [_as_json(outcome) for outcome in outcomes]
        print_json({**totals, "pairs": pairs, "left_out": [str(path) for path in left_out]})
    else:
        _print_table(outcomes, [path.relative_to(folder).as_posix() for path in left_out])
        summary = ", ".join(f"{count} {status}" for status, count in totals.items())
        print(summary + (f", {len(left_out)} left out" if left_out else ""))
    if counts["failed"]:
        raise typer.Exit(1)


def _as_json(outcome: "Outcome") -> dict[str, object]:
    return {**asdict(outcome), "output": outcome.output and str(outcome.output)}


def _print_table(outcomes: list["Outcome"], left_out: list[str]) -> None:
    from rich.cells import cell_len

    from echo_ddsaf.offline._report import shown

    rows = [("pair", "status", "ERLE dB", "delay ms", "offset ms", "note"), *map(_row, outcomes)]
    rows += [(name, "left out", "", "", "", "its name pairs it with no file") for name in left_out]
    width = max(cell_len(shown(name)) for name, *_ in rows)  # a Chinese character takes two cells
    for name, status, erle, delay, offset, note in rows:
        padded = shown(name) + " " * (width - cell_len(shown(name)))
        print(f"{padded}  {status:<8}  {erle:>7}  {delay:>8}  {offset:>9}  {shown(note)}".rstrip())


def _row(outcome: "Outcome") -> tuple[str, str, str, str, str, str]:
    result = outcome.result
    if result is None:
        return outcome.name, outcome.status, "", "", "", outcome.error or ""
    delay = "" if result.delay_ms is None else str(round(result.delay_ms))
    note = "look swapped" if result.swapped else "" if result.echo_found else "no echo"
    if not result.far_ends:
        return outcome.name, outcome.status, "", "", "", "noise only"
    if result.echo_found:
        note = f"ERLE over {result.erle_share:.0%} of it, delay over {result.delay_share:.0%}"
    return (
        outcome.name,
        outcome.status,
        f"{result.erle_db:.1f}",
        delay,
        f"{result.offset_ms:.0f}",
        note,
    )
