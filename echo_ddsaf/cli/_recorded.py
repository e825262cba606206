"""What the commands for recorded pairs share."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

CausalOption = Annotated[
    bool,
    typer.Option(
        "--causal", help="Give exactly what live use would: no offset search, no second pass."
    ),
]
OffsetOption = Annotated[
    float | None,
    typer.Option(
        "--offset-ms",
        help="Play the far end this much later (earlier if negative) instead of searching.",
    ),
]
MicTrackOption = Annotated[
    int | None, typer.Option(metavar="N", help="The microphone's audio track, counted from 1.")
]
FarTrackOption = Annotated[
    int | None, typer.Option(metavar="N", help="The far end's audio track, counted from 1.")
]
MicChannelOption = Annotated[
    int | None, typer.Option(metavar="N", help="The microphone's channel, counted from 1.")
]
FarChannelOption = Annotated[
    int | None, typer.Option(metavar="N", help="The far end's channel, counted from 1.")
]
RawRateOption = Annotated[
    int | None, typer.Option(metavar="HZ", help="The sample rate of files with no header.")
]
RawEncodingOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Their encoding: s16le, s16be, s24le, s32le, f32le, f64le, u8, mulaw or alaw.",
    ),
]
RawChannelsOption = Annotated[int, typer.Option(metavar="N", help="Their number of channels.")]
FarRawRateOption = Annotated[
    int | None, typer.Option(metavar="HZ", help="The far end's raw rate, if it differs.")
]
FarRawEncodingOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The far end's raw encoding, if it differs.")
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace existing output files.")]


@contextmanager
def long_task(label: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the share done, and shows it if standard error is a terminal.

    A request to terminate unwinds like Ctrl-C meanwhile, so that partial files are removed.
    """
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        if not sys.stderr.isatty():
            yield lambda _: None
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=1)
            yield lambda share: bar.update(task, completed=share)
    finally:
        signal.signal(signal.SIGTERM, previous)
