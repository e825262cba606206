"""`echo-ddsaf tracks`: microphones that hear one another's talkers."""

from pathlib import Path
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    JsonOption,
    MaxReductionOption,
    NoHighPassOption,
    NoSuppressOption,
    TailOption,
    print_json,
    settings_from,
)
from echo_ddsaf.cli._recorded import (
    ForceOption,
    RawChannelsOption,
    RawEncodingOption,
    RawRateOption,
    long_task,
)


def tracks(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            readable=False,
            help="A file for each talker, or one with a track or a channel for each; up to 8.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for the clean files.")
    ],
    raw_rate: RawRateOption = None,
    raw_encoding: RawEncodingOption = None,
    raw_channels: RawChannelsOption = 1,
    force: ForceOption = False,
    tail_ms: TailOption = None,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    max_reduction_db: MaxReductionOption = None,
    no_high_pass: NoHighPassOption = False,
    as_json: JsonOption = False,
) -> None:
    """Remove each talker from all the other microphones.

    The outputs keep their names, lengths and timing.
    """
    settings = settings_from(
        "subband",
        tail_ms,
        DEFAULT_MAX_DELAY_MS,
        no_suppress,
        denoise,
        max_reduction_db=max_reduction_db,
        no_high_pass=no_high_pass,
    )
    from echo_ddsaf._audio_files import RawForm
    from echo_ddsaf.offline._report import shown
    from echo_ddsaf.offline._tracks import clean_tracks

    raw = RawForm(raw_rate, raw_encoding, raw_channels)
    with long_task("Cleaning tracks") as progress:
        results = clean_tracks(files, output, settings, raw=raw, force=force, progress=progress)
    if as_json:
        rows = [{"name": r.name, "output": str(r.output), "removed": r.removed} for r in results]
        print_json({"tracks": rows})
        return
    for result in results:
        what = f"removed {', '.join(result.removed)}" if result.removed else "holds no other talker"
        print(shown(f"{result.name}: {what}; wrote {result.output}"))
