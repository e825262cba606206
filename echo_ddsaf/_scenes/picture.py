"""The picture that `simulate` writes."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import convolve1d

from echo_ddsaf._audio_files import atomic_path
from echo_ddsaf._scenes.run import STEP_S, SceneRun, Series

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
# Half a second spans the gaps between words.
SMOOTHING_STEPS = 5
# No echo removal is drawn where the echo is 40 dB under its mean: there is nothing to remove.
AUDIBLE_ECHO = 1e-4
# The response is drawn over the span that holds all but this share of its energy at each end.
HIDDEN_ENERGY = 1e-4
MARGIN_MS = 10


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png")


def draw_report(run: SceneRun) -> Figure:
    loudspeakers = run.learned.shape[1]
    figure = Figure(figsize=(9, 2.6 * (loudspeakers + 2)), dpi=100, layout="constrained")
    *responses, misalignment, removed = figure.subplots(loudspeakers + 2)
    for loudspeaker, axes in enumerate(responses):
        _draw_response(axes, run, loudspeaker)
    _draw_misalignment(misalignment, run)
    _draw_echo_removed(removed, run)
    for axes in (misalignment, removed):
        shade_near_end(axes, run)
        for frame in list(run.scene.rooms)[1:]:
            time_s = frame / run.scene.sample_rate
            axes.axvline(time_s, color="black", linestyle=":", label="the room changes")
        axes.set(xlabel="Time (s)", ylabel="dB", xlim=(0, run.path_times_s[-1]))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def shade_near_end(axes: Axes, run: SceneRun) -> None:
    edges = np.flatnonzero(np.diff(run.talking, prepend=False, append=False)) * STEP_S
    for count, (start_s, end_s) in enumerate(edges.reshape(-1, 2)):
        label = None if count else "the near end talks"
        axes.axvspan(start_s, end_s, color=GREEN, alpha=0.12, linewidth=0, label=label)


def _draw_response(axes: Axes, run: SceneRun, loudspeaker: int) -> None:
    true = list(run.scene.rooms.values())[-1][:, loudspeaker]
    samples_per_ms = run.scene.sample_rate / 1000
    for response, colour, width, label in (
        (true, ORANGE, 2.5, "true"),
        (run.learned[:, loudspeaker], BLUE, 0.8, "learned"),
    ):
        padded = np.pad(response, 1)  # so that a tap at either end stands on the axis
        lags_ms = (np.arange(len(padded)) - 1) / samples_per_ms
        axes.plot(lags_ms, padded, color=colour, linewidth=width, label=label)
    energy = np.cumsum(true**2)
    shares = np.array([HIDDEN_ENERGY, 1 - HIDDEN_ENERGY])
    first_ms, last_ms = np.searchsorted(energy, shares * energy[-1]) / samples_per_ms
    which = f", loudspeaker {loudspeaker + 1}" if run.learned.shape[1] > 1 else ""
    axes.set(title=f"Room response at the end{which}", xlabel="Lag (ms)", ylabel="Gain")
    axes.set_xlim(first_ms - MARGIN_MS, last_ms + MARGIN_MS)


def _draw_misalignment(axes: Axes, run: SceneRun) -> None:
    plain, weighted = run.misalignment_db.T
    axes.plot(run.path_times_s, plain, color=ORANGE, label="all frequencies alike")
    axes.plot(run.path_times_s, weighted, color=BLUE, label="weighted by the\nfar end's spectrum")
    axes.set_title("Misalignment of the learned response (lower is better)")


def _draw_echo_removed(axes: Axes, run: SceneRun) -> None:
    echo, error = (_smoothed(energy) for energy in (run.echo_energy, run.error_energy))
    drawn = (echo > AUDIBLE_ECHO * echo.mean()) & (error > 0)
    removed_db = np.full(len(echo), np.nan)
    removed_db[drawn] = 10 * np.log10(echo[drawn] / error[drawn])
    times_s = (np.arange(len(echo)) + 0.5) * STEP_S
    axes.plot(times_s, removed_db, color=BLUE, label="echo over echo left\nand damage to the voice")
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set_title("Echo removed (higher is better)")


def _smoothed(energy: Series) -> Series:
    return np.asarray(convolve1d(energy, np.ones(SMOOTHING_STEPS), mode="constant"))
