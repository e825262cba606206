"""`echo-ddsaf demo`: hear the canceller with nothing to set up."""

from pathlib import Path
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EngineOption,
    JsonOption,
    NoSuppressOption,
    TailOption,
    settings_from,
    tell,
)
from echo_ddsaf.cli._scene_summary import print_figures


def demo(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for the results.")
    ] = Path("demo-output"),
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Clean a bundled conversation; write before and after."""
    settings = settings_from(engine, tail_ms, DEFAULT_MAX_DELAY_MS, no_suppress, denoise)
    tell("Two synthetic voices talk over each other in a simulated room.")
    from echo_ddsaf._scenes.demo import AFTER, BEFORE, PICTURE, demo_into

    figures = demo_into(output, settings)
    print_figures(figures, as_json=as_json)
    tell(f"Listen to {output / BEFORE}, then {output / AFTER}; look at {output / PICTURE}")
