"""The entry point: lists the commands, and turns a user's fault into one line."""

import sys
import warnings
from typing import Annotated

import typer

from echo_ddsaf._errors import EchoError
from echo_ddsaf.cli._common import tell
from echo_ddsaf.cli.batch import batch
from echo_ddsaf.cli.cancel import cancel
from echo_ddsaf.cli.demo import demo
from echo_ddsaf.cli.devices import devices
from echo_ddsaf.cli.live import live
from echo_ddsaf.cli.paper import paper
from echo_ddsaf.cli.simulate import simulate

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"echo-ddsaf {version('echo-ddsaf')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Remove loudspeaker echo from a microphone, live or from files."""


app.command()(demo)
app.command()(cancel)
app.command()(batch)
app.command()(simulate)
app.command()(live)
app.command()(devices)
app.command()(paper)


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    app.pretty_exceptions_enable = False
    try:
        app(prog_name="echo-ddsaf")
    except (EchoError, OSError) as error:
        tell(f"error: {error}")
        sys.exit(1)
