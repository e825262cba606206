"""The `live` command's display: a panel on a terminal, and plain lines anywhere else."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from echo_ddsaf.cli._common import tell
from echo_ddsaf.live._devices import Route
from echo_ddsaf.live._duplex import LiveStats
from echo_ddsaf.live._run import Levels, Options
from echo_ddsaf.live._virtual import MIC, SPEAKER

Show = Callable[[float, Levels | None, LiveStats, dict[str, str]], None]  # no levels at rest

_LINE_EVERY_S = 2.0
_BAR_CELLS = 30
_BAR_RANGE_DB = 60.0
_LABELS = ("far", "mic", "clean")


def describe(stats: LiveStats) -> str:
    delay = "not found" if stats.delay_ms is None else f"{stats.delay_ms:.0f} ms"
    return (
        f"echo removed {stats.erle_db:.1f} dB, delay {delay}, drift {stats.drift_ppm:.0f} ppm,"
        f" load {stats.callback_load:.0%}, buffer {stats.buffer_ms:.0f} ms, xruns {stats.xruns}"
    )


def how_to_use(options: Options) -> str:
    play = "" if options.far_monitor or options.has_far_channel else f"play to {SPEAKER} and "
    return f"In other programs, {play}record from {MIC}."


def describe_route(route: Route, options: Options | None = None) -> str:
    if options and options.has_far_channel and not route.speaker:
        return f"Microphone {route.mic or 'missing'}"
    return f"Microphone {route.mic or 'missing'}, loudspeaker {route.speaker or 'missing'}"


@contextmanager
def meter(*, quiet: bool = False) -> Iterator[Show]:
    """Gives the function that shows the time, levels, figures and problems of a run."""
    console = Console(stderr=True)
    if quiet or not sys.stderr.isatty() or console.is_dumb_terminal:
        yield _Lines(math.inf if quiet else _LINE_EVERY_S)
        return
    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
        yield lambda *state: live.update(_panel(*state), refresh=True)


def _panel(
    elapsed_s: float, levels: Levels | None, stats: LiveStats, problems: dict[str, str]
) -> Group:
    warnings = [Text(message, "yellow") for message in problems.values()]
    if levels is None:
        return Group(Text(f"Resting until a program records from {MIC}."), *warnings)
    lines = []
    for label, level_db in zip(_LABELS, levels, strict=True):
        lit = round(_BAR_CELLS * min(1, max(0, 1 + level_db / _BAR_RANGE_DB)))
        bar = ("#" * lit, "green"), ("." * (_BAR_CELLS - lit), "dim")
        lines.append(Text.assemble(f"{label:<6}", *bar, f" {level_db:4.0f} dBFS"))
    lines.append(Text(f"{elapsed_s:.0f} s: {describe(stats)}"))
    return Group(*lines, *warnings)


class _Lines:
    def __init__(self, first_line_s: float) -> None:
        self._next_s = first_line_s
        self._told: set[str] = set()

    def __call__(
        self, elapsed_s: float, levels: Levels | None, stats: LiveStats, problems: dict[str, str]
    ) -> None:
        if levels and elapsed_s >= self._next_s:
            self._next_s = (elapsed_s // _LINE_EVERY_S + 1) * _LINE_EVERY_S
            heard = ", ".join(f"{name} {db:.0f}" for name, db in zip(_LABELS, levels, strict=True))
            tell(f"{elapsed_s:.0f} s: {heard} dBFS; {describe(stats)}")
        for name, message in problems.items():
            if name not in self._told:
                self._told.add(name)
                tell(f"warning: {message}")
