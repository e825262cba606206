"""The flags that `live`, `check` and `service install` share."""

from typing import Annotated

import typer


def device_option(role: str) -> object:
    return typer.Option(metavar="DEVICE", help=f"{role}: a number or part of a name.")


InputOption = Annotated[str | None, device_option("The microphone")]
OutputOption = Annotated[str | None, device_option("The loudspeaker")]
MakeDefaultOption = Annotated[
    bool,
    typer.Option("--make-default", help="Make the virtual devices the defaults while it runs."),
]
BufferOption = Annotated[
    float | None,
    typer.Option(metavar="MS", help="How late a block may be. Default: what suits the host."),
]
NoRealtimeOption = Annotated[
    bool, typer.Option("--no-realtime", help="Do not ask for real-time priority.")
]
LookaheadOption = Annotated[
    float, typer.Option(help="Delay the microphone, for a far end that comes after its echo.")
]
