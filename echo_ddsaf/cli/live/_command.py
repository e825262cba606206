"""The flags of `live`, and its loop."""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EchoOption,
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
from echo_ddsaf.cli.live._flags import (
    BufferOption,
    FarChannelOption,
    FarMonitorOption,
    InputOption,
    LookaheadOption,
    MakeDefaultOption,
    MicChannelOption,
    NoRealtimeOption,
    OutputOption,
    channels_from,
    device_option,
    with_lookahead,
)
from echo_ddsaf.cli.live._process import quiet_libraries, stop_signals
from echo_ddsaf.live._limits import DEFAULT_RATE_HZ


def live(
    play: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play this file as the far end.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Record the clean microphone as WAV."),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Stop then. Default: after --play, or on Ctrl-C."),
    ] = None,
    input_device: InputOption = None,
    output_device: OutputOption = None,
    virtual: Annotated[
        bool,
        typer.Option(
            "--virtual",
            help="Offer echo_ddsaf_speaker and echo_ddsaf_mic to other programs"
            " (PulseAudio, PipeWire).",
        ),
    ] = False,
    make_default: MakeDefaultOption = False,
    far_monitor: FarMonitorOption = False,
    mic_channel: MicChannelOption = None,
    far_channel: FarChannelOption = None,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait", help="With --virtual, start even if a device or the server is away."
        ),
    ] = False,
    far_device: Annotated[
        str | None, device_option("Loopback device to take the far end from")
    ] = None,
    clean_device: Annotated[
        str | None, device_option("Loopback device for the clean microphone")
    ] = None,
    dump: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save far.wav, mic.wav and clean.wav, to replay a run."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    rate: Annotated[
        int | None,
        typer.Option(metavar="HZ", help=f"Default: the rate of --play, or else {DEFAULT_RATE_HZ}."),
    ] = None,
    buffer_ms: BufferOption = None,
    no_realtime: NoRealtimeOption = False,
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    lookahead_ms: LookaheadOption = 0.0,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    echo: EchoOption = "unknown",
    max_reduction_db: MaxReductionOption = None,
    no_high_pass: NoHighPassOption = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show warnings, but no meter.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Cancel the echo on a running microphone and loudspeaker."""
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
    from echo_ddsaf.cli.live._meter import describe, describe_route, how_to_use, meter
    from echo_ddsaf.live._run import Options, Run

    with stop_signals() as stop, quiet_libraries(), ExitStack() as stack:
        options = Options(
            settings=settings,
            play=play,
            output=output,
            dump=dump,
            force=force,
            duration_s=duration,
            rate=rate,
            buffer_ms=buffer_ms,
            input_device=input_device,
            output_device=output_device,
            realtime=not no_realtime,
            virtual=virtual,
            make_default=make_default,
            wait=wait,
            far_device=far_device,
            clean_device=clean_device,
            far_monitor=far_monitor,
            channels=channels_from(mic_channel, far_channel),
        )
        run = stack.enter_context(Run(options))
        stop.running = True
        route = describe_route(run.route, options)
        tell(f"{route}, {run.rate} Hz. Ctrl-C stops.")
        if virtual:
            tell(how_to_use(options))
        problems: list[str] = []
        with meter(quiet=quiet) as show:
            while run.step() and not stop.asked:
                if route != (route := describe_route(run.route, options)):
                    tell(f"{route}.")
                current = run.problems
                problems += [name for name in current if name not in problems]
                levels = None if run.is_resting else run.monitor.levels
                show(run.elapsed_s, levels, run.stats, current)
    tell(f"Stopped after {run.elapsed_s:.1f} s: {describe(run.last_stats)}")
    if as_json:
        totals = {"duration_s": run.elapsed_s, "sample_rate": run.rate, "problems": problems}
        print_json(asdict(run.last_stats) | totals)
