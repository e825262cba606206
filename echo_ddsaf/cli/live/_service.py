"""`echo-ddsaf service`: run `live --virtual` from login on."""

from dataclasses import asdict
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EchoOption,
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
    with_lookahead,
)

ForceOption = Annotated[
    bool, typer.Option("--force", help="Even if the unit was not written by this command.")
]

service = typer.Typer(no_args_is_help=True, help="Offer the clean microphone from login on.")


@service.command()
def install(
    input_device: InputOption = None,
    output_device: OutputOption = None,
    make_default: MakeDefaultOption = False,
    far_monitor: FarMonitorOption = False,
    mic_channel: MicChannelOption = None,
    far_channel: FarChannelOption = None,
    buffer_ms: BufferOption = None,
    no_realtime: NoRealtimeOption = False,
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    lookahead_ms: LookaheadOption = 0.0,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    echo: EchoOption = "unknown",
    max_reduction_db: MaxReductionOption = None,
    no_high_pass: NoHighPassOption = False,
    force: ForceOption = False,
) -> None:
    """Start `live --virtual` now and at each login."""
    # A bad value is refused now, and not at each start of the service.
    settings = settings_from(
        "subband",
        tail_ms,
        max_delay_ms,
        no_suppress,
        denoise,
        echo=echo,
        max_reduction_db=max_reduction_db,
        no_high_pass=no_high_pass,
    )
    from echo_ddsaf.cli.live._meter import how_to_use
    from echo_ddsaf.live._run import Options
    from echo_ddsaf.live._virtual import install_service, lasting_name

    options = Options(
        settings=with_lookahead(settings, lookahead_ms),
        buffer_ms=buffer_ms,
        virtual=True,
        far_monitor=far_monitor,
        channels=channels_from(mic_channel, far_channel),
    )
    values = {
        "--input-device": input_device and lasting_name(input_device, "input"),
        "--output-device": output_device and lasting_name(output_device, "output"),
        "--buffer-ms": buffer_ms,
        "--tail-ms": tail_ms,
        "--max-delay-ms": None if max_delay_ms == DEFAULT_MAX_DELAY_MS else max_delay_ms,
        "--lookahead-ms": lookahead_ms or None,
        "--echo": None if echo == "unknown" else echo,
        "--max-reduction-db": max_reduction_db,
        "--mic-channel": mic_channel,
    }
    switches = {
        "--make-default": make_default,
        "--no-realtime": no_realtime,
        "--no-suppress": no_suppress,
        "--denoise": denoise,
        "--no-high-pass": no_high_pass,
        "--far-monitor": far_monitor,
    }
    flags = [f"{flag}={value}" for flag, value in values.items() if value not in (None, "")]
    flags += [f"--far-channel={number}" for number in far_channel or []]
    path = install_service(flags + [flag for flag, on in switches.items() if on], force=force)
    tell(f"Wrote {path} and started it. `echo-ddsaf service status` shows how it is doing.")
    if not make_default:
        tell(how_to_use(options))


@service.command()
def status(as_json: JsonOption = False) -> None:
    """Say whether it is installed and running."""
    from echo_ddsaf.live._virtual import UNIT, service_status

    found = service_status()
    if as_json:
        print_json(asdict(found))
    elif not found.installed:
        print("The service is not installed. `echo-ddsaf service install` sets it up.")
    else:
        now = "is running" if found.running else f"is not running ({found.state})"
        print(f"The service {now}, and {'starts' if found.enabled else 'does not start'} at login.")
        print(f"Unit:     {found.unit_file}")
        print(f"Command:  {found.command}")
        print(f"Messages: journalctl --user --unit {UNIT}")


@service.command()
def remove(force: ForceOption = False) -> None:
    """Stop it, and delete its unit."""
    from echo_ddsaf.live._virtual import remove_service

    tell("Removed the service." if remove_service(force=force) else "It was not installed.")
