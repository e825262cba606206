"""Options and output that every command shares."""

import json
import sys
from collections.abc import Mapping
from typing import Annotated

import typer

from echo_ddsaf._settings import Echo, Engine, Settings

EngineOption = Annotated[Engine, typer.Option("--engine", help="The adaptive filter to use.")]
TailOption = Annotated[
    float | None,
    typer.Option("--tail-ms", help="Length of echo that the filter models, after the delay."),
]
MaxDelayOption = Annotated[
    float, typer.Option("--max-delay-ms", help="Longest delay to search for.")
]
NoSuppressOption = Annotated[
    bool, typer.Option("--no-suppress", help="Keep the linear filter's output as it is.")
]
DenoiseOption = Annotated[bool, typer.Option("--denoise", help="Remove noise as well as echo.")]
EchoOption = Annotated[
    Echo, typer.Option("--echo", help="Whether to expect an echo before one has been heard.")
]
MaxReductionOption = Annotated[
    float | None,
    typer.Option("--max-reduction-db", help="The most that the suppressor or denoiser may take."),
]
NoHighPassOption = Annotated[
    bool, typer.Option("--no-high-pass", help="Keep the sound below 55 Hz.")
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print the result as one JSON object on standard output.")
]


def settings_from(
    engine: Engine,
    tail_ms: float | None,
    max_delay_ms: float,
    no_suppress: bool,
    denoise: bool = False,
    *,
    echo: Echo = "unknown",
    max_reduction_db: float | None = None,
    no_high_pass: bool = False,
) -> Settings:
    return Settings(
        engine,
        False if no_suppress else None,
        tail_ms,
        max_delay_ms,
        denoise=denoise,
        echo=echo,
        max_reduction_db=max_reduction_db,
        high_pass=not no_high_pass,
    )


def tell(message: str) -> None:
    """One plain line on standard error, whatever a file name in it holds."""
    plain = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    print(plain, file=sys.stderr, flush=True)


def print_json(result: Mapping[str, object]) -> None:
    print(json.dumps(result, allow_nan=False))
