"""The flags that `live`, `check`, `service install` and `stream` share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from echo_ddsaf._settings import MAX_LOOKAHEAD_MS, Settings, check_range

if TYPE_CHECKING:
    from echo_ddsaf.live._samples import Channels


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
FarMonitorOption = Annotated[
    bool,
    typer.Option(
        "--far-monitor",
        help="Offer only the virtual microphone, and cancel whatever the real loudspeaker plays.",
    ),
]
MicChannelOption = Annotated[
    int | None, typer.Option(metavar="N", help="The input's channel with the microphone, from 1.")
]
FarChannelOption = Annotated[
    list[int] | None,
    typer.Option(metavar="N", help="The input's channel with the far end. Twice for stereo."),
]


def with_lookahead(settings: Settings, lookahead_ms: float) -> Settings:
    check_range("--lookahead-ms", lookahead_ms, 0, MAX_LOOKAHEAD_MS)
    return replace(settings, lookahead_ms=lookahead_ms)


def channels_from(mic: int | None, far: list[int] | None) -> "Channels | None":
    from echo_ddsaf.live._samples import pick_channels

    if mic is None and not far:
        return None
    return pick_channels([] if mic is None else [mic], far or [])
