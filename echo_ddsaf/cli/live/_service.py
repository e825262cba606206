"""`echo-ddsaf service`: run `live --virtual` from login on."""

from dataclasses import asdict
from typing import Annotated

import typer

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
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
    MakeDefaultOption,
    NoRealtimeOption,
    OutputOption,
)
from echo_ddsaf.live._limits import check_buffer

ForceOption = Annotated[
    bool, typer.Option("--force", help="Even if the unit was not written by this command.")
]

service = typer.Typer(no_args_is_help=True, help="Offer the clean microphone from login on.")


@service.command()
def install(
    input_device: InputOption = None,
    output_device: OutputOption = None,
    make_default: MakeDefaultOption = False,
    buffer_ms: BufferOption = None,
    no_realtime: NoRealtimeOption = False,
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    force: ForceOption = False,
) -> None:
    """Start `live --virtual` now and at each login."""
    # A bad value is refused now, and not at each start of the service.
    settings_from("subband", tail_ms, max_delay_ms, no_suppress, denoise)
    check_buffer("--buffer-ms", buffer_ms)
    from echo_ddsaf.live._virtual import MIC, SPEAKER, install_service, lasting_name

    values = {
        "--input-device": input_device and lasting_name(input_device, "input"),
        "--output-device": output_device and lasting_name(output_device, "output"),
        "--buffer-ms": buffer_ms,
        "--tail-ms": tail_ms,
        "--max-delay-ms": None if max_delay_ms == DEFAULT_MAX_DELAY_MS else max_delay_ms,
    }
    switches = {
        "--make-default": make_default,
        "--no-realtime": no_realtime,
        "--no-suppress": no_suppress,
        "--denoise": denoise,
    }
    flags = [f"{flag}={value}" for flag, value in values.items() if value not in (None, "")]
    path = install_service(flags + [flag for flag, on in switches.items() if on], force=force)
    tell(f"Wrote {path} and started it. `echo-ddsaf service status` shows how it is doing.")
    if not make_default:
        tell(f"In other programs, play to {SPEAKER} and record from {MIC}.")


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
