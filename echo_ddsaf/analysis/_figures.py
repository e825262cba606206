"""One figure an experiment, fit for print."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from echo_ddsaf.analysis._runner import Result
from echo_ddsaf.filters._kernels import Vector

# Okabe and Ito's palette without its yellow, and three of Tol's. Colour-blind readers can tell
# these apart. In grey the markers do it, and 10, 11 and 3 styles make 330 that all differ.
_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00"),
    *("#56B4E9", "#000000", "#882255", "#999933", "#332288"),
)
_MARKERS = ("o", "s", "D", "^", "v", "x", "<", "+", "*", ">", "p")
_LINES = ("-", (0, (5, 1.5)), (0, (6, 1.2, 1.2, 1.2)))
_PREDICTION_LINES = {
    "paper_approximate": (":", "DD-SAF, the paper's closed form"),
    "diffusion": ("--", "DD-SAF, this project's prediction"),
}
_BAND_OPACITY = 0.15
_DRAWN_POINTS = 500  # more would fill in the dashes, and swell the vector files
_MARKS = 10  # on each learning curve
_SMOOTHED_POINTS = 15  # so that noise does not count as length
_LEGEND_COLUMNS, _LEGEND_ROW_INCHES = 3, 0.19
_WIDEST_LABEL = 34  # characters that fit in a column
# Publishers refuse matplotlib's default Type 3 fonts. A dollar in a name is no formula. With no
# date and a fixed salt, the same results give the same files.
_STYLE: Any = {"pdf.fonttype": 42, "text.parse_math": False, "svg.hashsalt": "echo-ddsaf"}
_METADATA: dict[str, Any] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def save(result: Result, title: str, stem: Path) -> None:
    """As PNG, PDF and SVG."""
    with matplotlib.rc_context(_STYLE):
        figure = draw(result, title)
        for ending, metadata in _METADATA.items():
            figure.savefig(f"{stem}.{ending}", metadata=metadata)


def draw(result: Result, title: str) -> Figure:
    """7.2 inches wide, which is two columns of a journal."""
    experiment = result.experiment
    figure = Figure(dpi=110, layout="constrained")
    axes = figure.subplots()
    draw_filter = _draw_sweep if experiment._sweep else _draw_learning_curve
    for number, name in enumerate(result.curves):
        draw_filter(axes, result, name, number)
    for key, (style, label) in _PREDICTION_LINES.items():
        if key in result.predicted_msd_db:
            level_db = result.predicted_msd_db[key]
            axes.axhline(level_db, color="black", linestyle=style, linewidth=1.2, label=label)
    axes.set_title(title, wrap=True)
    axes.grid(alpha=0.3)
    labels = axes.get_legend_handles_labels()[1]
    columns = int(np.clip(_LEGEND_COLUMNS * _WIDEST_LABEL // max(map(len, labels)), 1, 3))
    figure.legend(
        loc="outside lower center",
        ncols=columns,
        title=f"{experiment.trials} trials, 95% intervals" if experiment.trials > 1 else "1 trial",
        fontsize="small",
        title_fontsize="small",
        handlelength=3,
        columnspacing=1,
        frameon=False,
    )
    figure.set_size_inches(7.2, 4.3 + _LEGEND_ROW_INCHES * -(-len(labels) // columns))
    return figure


def _style(number: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _LINES[number // len(_LINES) % len(_LINES)],
        "markerfacecolor": "none" if number % 2 else None,
        "markersize": 5.5,
        "linewidth": 1.1,
    }


def _draw_learning_curve(axes: Axes, result: Result, name: str, number: int) -> None:
    curve, style = result.best(name), _style(number)
    length = curve.msd_db.size
    sides = [at + side for at in result.experiment.changes for side in (-1, 0)]
    drawn = np.union1d(np.linspace(0, length - 1, _DRAWN_POINTS), sides).round().astype(int)
    label = f"{name}, μ = {curve.mu:.3g}" + (", diverged" if curve.diverged_trials else "")
    marks = _marks(curve.msd_db[drawn], (number + 0.5) / len(result.curves))
    axes.plot(drawn + 1, curve.msd_db[drawn], markevery=marks, label=label, **style)
    if curve.msd_ci95_db is not None:
        low, high = curve.msd_ci95_db[:, drawn]
        axes.fill_between(drawn + 1, low, high, color=style["color"], alpha=_BAND_OPACITY, lw=0)
    axes.set(xlabel="Iteration", ylabel="MSD (dB)", xlim=(0, length))


def _marks(levels_db: Vector, stagger: float) -> list[int]:
    """Evenly along the curve, so that its steep part has some, and apart from other curves'."""
    if not np.isfinite(levels_db).all():
        return []
    sides = _SMOOTHED_POINTS // 2
    smooth_db = np.convolve(np.pad(levels_db, sides, "edge"), np.ones(2 * sides + 1), "valid")
    falls = np.maximum(-np.diff(smooth_db), 0) / (np.ptp(smooth_db) or 1)
    way = np.cumsum(np.hypot(1 / falls.size, falls))
    return [*map(int, np.searchsorted(way, (np.arange(_MARKS) + stagger) * way[-1] / _MARKS))]


def _draw_sweep(axes: Axes, result: Result, name: str, number: int) -> None:
    experiment, style = result.experiment, _style(number)
    order = np.argsort(experiment._sweep)
    positions = np.array(experiment._sweep)[order]
    curves, best = [result.curves[name][at] for at in order], result.best(name)
    label = name if experiment.active_taps else f"{name}, best μ = {best.mu:.2g}"
    levels_db = [curve.steady_state_msd_db for curve in curves]
    label = f"{name}, diverged" if best.diverged_trials else label
    axes.plot(positions, levels_db, label=label, **style)
    low, high = np.transpose([curve.steady_state_ci95_db or (np.nan, np.nan) for curve in curves])
    axes.fill_between(positions, low, high, color=style["color"], alpha=_BAND_OPACITY, lw=0)
    axes.set(xlabel="Step size μ", ylabel="Steady-state MSD (dB)")
    if experiment.active_taps:
        axes.set(xlabel=f"Active taps, of {experiment.taps}", xscale="log")
        axes.set_xticks(positions, list(map(str, positions)))
        axes.xaxis.set_minor_locator(NullLocator())
