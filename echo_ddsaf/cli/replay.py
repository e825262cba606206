"""`echo-ddsaf replay`: what happened in a voice agent's call."""

import logging
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from echo_ddsaf.cli._common import JsonOption, print_json, tell

_PICTURE = "replayed.png"


def replay(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="What DuplexCanceller(dump=FOLDER) recorded.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="Folder for the results, not FOLDER."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run an agent's recorded call again; draw and diagnose it."""
    from echo_ddsaf._audio_files import atomic_path
    from echo_ddsaf._replay.diagnosis import diagnose
    from echo_ddsaf._replay.picture import draw_call
    from echo_ddsaf._replay.reading import Recording
    from echo_ddsaf._replay.running import run_again

    recording, output, log = Recording(folder), output or folder, logging.getLogger("echo_ddsaf")
    log.addFilter(_is_news)
    try:
        trace = run_again(recording, output)
    finally:
        log.removeFilter(_is_news)
    if trace.points:
        with atomic_path(output / _PICTURE) as partial:
            draw_call(partial, trace)
        trace.outputs.append(output / _PICTURE)
    findings = diagnose(trace)
    if recording.why_it_stopped:
        tell(f"warning: the dump lacks the call's end: {recording.why_it_stopped}")
    if recording.others:
        tell(f"{folder} holds {len(recording.others)} more, such as {recording.others[0]}")
    if as_json:
        print_json(
            {
                "identical": trace.differs_from_s is None,
                "summary": trace.summary | {"dump": str(folder)},
                "diagnosis": findings,
                "outputs": [str(path) for path in trace.outputs],
            }
        )
        return
    print(_overview(trace.summary))
    if trace.differs_from_s is None:
        print("The replay gives the same samples as the call did.")
    else:
        level_db = 20 * math.log10(max(trace.largest_difference, 1e-10))
        print(
            f"From {trace.differs_from_s:.1f} s on, the replay differs from the call by up to "
            f"{level_db:.0f} dBFS, as it does with another version or kind of processor."
        )
    print("\n".join(findings.values()) or "No fault was found.")
    if trace.outputs:
        tell(f"Wrote {' and '.join(map(str, trace.outputs))}")


def _is_news(record: logging.LogRecord) -> bool:
    """The diagnosis covers the call's own warnings."""
    return not hasattr(record, "call")


def _overview(summary: dict[str, Any]) -> str:
    text = (
        "The call has {duration_s:.1f} s of audio, with {echo_s:.1f} s of echo and "
        "{double_talk_s:.1f} s of double talk."
    )
    if summary["worst_erle_db"] is not None:
        text += " Its worst second, at {worst_at_s:.0f} s, had {worst_erle_db:.0f} dB removed."
    return text.format(**summary)
