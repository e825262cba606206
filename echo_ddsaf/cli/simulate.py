"""`echo-ddsaf simulate`: play a file into a simulated room and cancel its echo."""

from pathlib import Path
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EngineOption,
    JsonOption,
    MaxDelayOption,
    NoSuppressOption,
    TailOption,
    settings_from,
    tell,
)
from echo_ddsaf.cli._scene_summary import print_figures


def simulate(
    far: Annotated[Path, typer.Option(metavar="FILE", help="What the loudspeaker plays.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for the results.")
    ],
    near: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A voice at the microphone.")
    ] = None,
    near_start: Annotated[
        float | None, typer.Option(metavar="S", help="When the voice starts.  [default: halfway]")
    ] = None,
    voice_to_echo_db: Annotated[float, typer.Option(help="The voice's level over the echo.")] = 0,
    room: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A measured response, in place of a sparse room."),
    ] = None,
    taps: Annotated[
        int | None, typer.Option(help="Reflections in a sparse room.  [default: 12]")
    ] = None,
    length_ms: Annotated[
        float | None, typer.Option(help="The span that they fall in.  [default: 90]")
    ] = None,
    decay_ms: Annotated[
        float | None, typer.Option(help="Time for them to fall by 60 dB.  [default: 300]")
    ] = None,
    delay_ms: Annotated[
        float | None, typer.Option(help="Delay before the room.  [default: 40; with --room, 0]")
    ] = None,
    noise_db: Annotated[float, typer.Option(help="White noise's level over the echo.")] = -45,
    distortion: Annotated[
        float, typer.Option(help="The loudspeaker's soft clipping: 0 is none, 2 is harsh.")
    ] = 0,
    change_at: Annotated[
        float | None, typer.Option(metavar="S", help="When a new sparse room takes over.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Use only the start of the far end.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the rooms and the noise.")] = 0,
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    force: Annotated[bool, typer.Option("--force", help="Replace earlier results.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Cancel the echo of a simulated room, and judge the result."""
    settings = settings_from(engine, tail_ms, max_delay_ms, no_suppress, denoise)
    sparse = {"taps": taps, "length_ms": length_ms, "decay_ms": decay_ms}
    from echo_ddsaf._scenes.folder import REPORT, simulate_into
    from echo_ddsaf._scenes.inputs import SceneOptions

    options = SceneOptions(
        far=far,
        near=near,
        room=room,
        sparse={name: value for name, value in sparse.items() if value is not None},
        delay_ms=delay_ms,
        change_at_s=change_at,
        near_start_s=near_start,
        voice_to_echo_db=voice_to_echo_db,
        noise_db=noise_db,
        distortion=distortion,
        duration_s=duration,
        seed=seed,
    )
    figures = simulate_into(output, options, settings, force=force)
    print_figures(figures, as_json=as_json)
    tell(f"Wrote the signals and {REPORT} to {output}")
