"""`echo-ddsaf stream`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import (
    DEFAULT_MAX_DELAY_MS,
    MAX_FAR_CHANNELS,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    check_range,
)
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EchoOption,
    EngineOption,
    MaxDelayOption,
    MaxReductionOption,
    NoHighPassOption,
    NoSuppressOption,
    TailOption,
    settings_from,
)
from echo_ddsaf.cli.live._flags import FarChannelOption, LookaheadOption, with_lookahead
from echo_ddsaf.cli.live._process import stop_signals
from echo_ddsaf.live._limits import Encoding

_MAX_CHANNELS = 64  # as many as a sound card has
_MAX_PIPE_RATE_HZ = 192_000


def stream(
    rate: Annotated[int, typer.Option(metavar="HZ", help="Of the input and the output.")] = 16_000,
    channels: Annotated[int, typer.Option(metavar="N", help="Of the input.")] = 1,
    encoding: Annotated[
        Encoding, typer.Option(help="Of the input and the output. s24le has 3 bytes.")
    ] = "s16le",
    mic_channel: Annotated[
        list[int] | None,
        typer.Option(
            metavar="N",
            help="The input's channel with the microphone, from 1. Repeat it to clean several."
            " Default: the first that is not the far end.",
        ),
    ] = None,
    far_channel: FarChannelOption = None,
    far_pipe: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", readable=False, help="A named pipe that players write the far end to."
        ),
    ] = None,
    pipe_rate: Annotated[int | None, typer.Option(metavar="HZ", help="Default: --rate.")] = None,
    pipe_channels: Annotated[
        int | None, typer.Option(metavar="N", help="1 or 2. Default: 1.")
    ] = None,
    pipe_encoding: Annotated[Encoding | None, typer.Option(help="Default: --encoding.")] = None,
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    lookahead_ms: LookaheadOption = 0.0,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    echo: EchoOption = "unknown",
    max_reduction_db: MaxReductionOption = None,
    no_high_pass: NoHighPassOption = False,
) -> None:
    """Clean raw audio from standard input to standard output."""
    settings = settings_from(
        engine,
        tail_ms,
        max_delay_ms,
        no_suppress,
        denoise,
        echo=echo,
        max_reduction_db=max_reduction_db,
        no_high_pass=no_high_pass,
    )
    settings = with_lookahead(settings, lookahead_ms)
    check_range("--rate", rate, MIN_RATE_HZ, MAX_RATE_HZ)
    check_range("--channels", channels, 1, _MAX_CHANNELS)
    if far_pipe is None and (pipe_rate, pipe_channels, pipe_encoding) != (None, None, None):
        raise SettingError("the --pipe flags describe a named pipe; add --far-pipe")
    pipe_rate = rate if pipe_rate is None else pipe_rate
    pipe_channels = 1 if pipe_channels is None else pipe_channels
    check_range("--pipe-rate", pipe_rate, MIN_RATE_HZ, _MAX_PIPE_RATE_HZ)
    check_range("--pipe-channels", pipe_channels, 1, MAX_FAR_CHANNELS)
    if far_channel and far_pipe:
        raise SettingError("--far-channel and --far-pipe are two references; drop one")
    if not (far_channel or far_pipe or denoise):
        raise SettingError("there is no far end; give --far-channel or --far-pipe, or --denoise")
    # A signal, or a reader that has left, is how a pipeline ends.
    with suppress(KeyboardInterrupt, BrokenPipeError, ConnectionResetError), stop_signals():
        from echo_ddsaf.live._raw import FarPipe, Pcm, clean_stream
        from echo_ddsaf.live._samples import pick_channels

        picked = pick_channels(mic_channel or [], far_channel or [])
        picked.require(channels, "the input, by --channels,")
        _require_pipes()
        far_pcm = Pcm(pipe_encoding or encoding, pipe_channels, f"what came to {far_pipe}")
        pipe = FarPipe(far_pipe, far_pcm, pipe_rate) if far_pipe else None
        clean_stream(Pcm(encoding, channels, "the input"), rate, picked, pipe, settings)


def _require_pipes() -> None:
    for number, name, remedy in (1, "output", "into a program or a file"), (0, "input", "in"):
        if os.isatty(number):
            raise SettingError(f"standard {name} is a terminal; pipe the raw audio {remedy}")
        if sys.platform != "win32":
            os.set_blocking(number, True)  # a parent such as Node.js may have left it otherwise
