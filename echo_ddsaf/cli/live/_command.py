"""The flags of `live`, and its loop."""

from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS, MAX_LOOKAHEAD_MS, check_range
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EngineOption,
    JsonOption,
    MaxDelayOption,
    NoSuppressOption,
    TailOption,
    print_json,
    settings_from,
    tell,
)
from echo_ddsaf.cli.live._flags import (
    BufferOption,
    InputOption,
    LookaheadOption,
    MakeDefaultOption,
    NoRealtimeOption,
    OutputOption,
    device_option,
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
    quiet: Annotated[bool, typer.Option("--quiet", help="Show warnings, but no meter.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Cancel the echo on a running microphone and loudspeaker."""
    check_range("--lookahead-ms", lookahead_ms, 0, MAX_LOOKAHEAD_MS)
    settings = settings_from(engine, tail_ms, max_delay_ms, no_suppress, denoise)
    settings = replace(settings, lookahead_ms=lookahead_ms)
    from echo_ddsaf.cli.live._meter import describe, describe_route, meter
    from echo_ddsaf.live._run import Options, Run
    from echo_ddsaf.live._virtual import MIC, SPEAKER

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
        )
        run = stack.enter_context(Run(options))
        stop.running = True
        route = describe_route(run.route)
        tell(f"{route}, {run.rate} Hz. Ctrl-C stops.")
        if virtual:
            tell(f"In other programs, play to {SPEAKER} and record from {MIC}.")
        problems: list[str] = []
        with meter(quiet=quiet) as show:
            while run.step() and not stop.asked:
                if route != (route := describe_route(run.route)):
                    tell(f"{route}.")
                current = run.problems
                problems += [name for name in current if name not in problems]
                show(run.elapsed_s, run.monitor.levels, run.stats, current)
    tell(f"Stopped after {run.elapsed_s:.1f} s: {describe(run.last_stats)}")
    if as_json:
        totals = {"duration_s": run.elapsed_s, "sample_rate": run.rate, "problems": problems}
        print_json(asdict(run.last_stats) | totals)
