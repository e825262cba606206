"""The list of commands, and the rule that all of them share: a flag is given once."""

from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from echo_ddsaf._errors import SettingError
from echo_ddsaf.cli.batch import batch
from echo_ddsaf.cli.cancel import cancel
from echo_ddsaf.cli.demo import demo
from echo_ddsaf.cli.devices import devices
from echo_ddsaf.cli.live import check, live, service
from echo_ddsaf.cli.paper import paper
from echo_ddsaf.cli.replay import replay
from echo_ddsaf.cli.simulate import simulate
from echo_ddsaf.cli.stream import stream
from echo_ddsaf.cli.tracks import tracks


class _Command(TyperCommand):
    """Refuses a repeated flag that takes one value. The parser would keep the last in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        if not any(flag.is_eager for flag in given):  # --help still answers
            for flag, times in Counter(given).items():
                if times > 1 and not flag.multiple and not getattr(flag, "count", False):
                    names = " / ".join([*flag.opts, *flag.secondary_opts])
                    raise SettingError(f"{names} is given {times} times; give it once")
        return super().parse_args(ctx, args)


def _refuse_repeated_flags(group: typer.Typer) -> None:
    for command in group.registered_commands:
        command.cls = _Command
    for subgroup in group.registered_groups:
        assert subgroup.typer_instance is not None
        _refuse_repeated_flags(subgroup.typer_instance)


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
app.command()(tracks)
app.command()(simulate)
app.command()(check)
app.command()(live)
app.command()(stream)
app.add_typer(service, name="service")
app.command()(devices)
app.command()(replay)
app.command()(paper)
_refuse_repeated_flags(app)
