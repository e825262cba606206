"""The list of commands."""

from typing import Annotated

import typer

from echo_ddsaf.cli.batch import batch
from echo_ddsaf.cli.cancel import cancel
from echo_ddsaf.cli.demo import demo
from echo_ddsaf.cli.devices import devices
from echo_ddsaf.cli.live import check, live, service
from echo_ddsaf.cli.paper import paper
from echo_ddsaf.cli.simulate import simulate

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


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
app.command()(check)
app.command()(live)
app.add_typer(service, name="service")
app.command()(devices)
app.command()(paper)
