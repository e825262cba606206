"""The picture of a cleaned recording."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from scipy import ndimage

from echo_ddsaf.offline._report.names import removal_of, shown
from echo_ddsaf.offline._report.timeline import Curve, Timeline, removed_db
from echo_ddsaf.offline._result import CancelResult

_RANGE_DB = 80  # of the spectrograms' colours
_SMOOTH_S = 0.5
_MINUTES_FROM_S = 300
_NAME_CHARACTERS, _MAX_NAMES = 40, 2
_PATH_SHARE = 0.999  # of the path's energy is shown
_PATH_MARGIN_MS = 10


def draw_report(
    path: Path,
    timeline: Timeline,
    result: CancelResult,
    names: list[str],
    title: str | None = None,
    *,
    denoised: bool = False,
) -> None:
    """`names` are the microphone's and the far ends'. A panel with nothing to show is left out."""
    has_delay = result.delay_ms is not None
    has_path = has_delay and timeline.echo_path is not None and bool(timeline.echo_path.any())
    heights = [3, 3, 2, *[1.4, 1.4] * has_delay, *[2] * has_path]
    figure = Figure(figsize=(12, 1 + 11 * sum(heights) / 12.8), dpi=100, layout="constrained")
    panels = figure.subplots(len(heights), height_ratios=heights)
    over_time = panels[:-1] if has_path else panels
    families, title = _fonts_for(title or f"{_subject(names)}\n{_headline(result, denoised)}")
    figure.suptitle(title, parse_math=False, usetex=False, fontfamily=families)

    unit, unit_s = ("min", 60) if timeline.duration_s >= _MINUTES_FROM_S else ("s", 1)
    end = timeline.duration_s / unit_s
    columns = len(timeline.delay_ms)
    time = (np.arange(columns) + 0.5) * end / columns
    _draw_spectrograms(figure, panels[0], panels[1], timeline, end)
    removed = ["echo"] * result.echo_found + ["noise"] * denoised
    _draw_removed(panels[2], timeline, time, " and ".join(removed) or "sound")
    if has_delay:
        _draw_estimate(panels[3], time, timeline.delay_ms, "Delay (ms)", least_margin=2)
        _draw_estimate(panels[4], time, timeline.drift_ppm, "Drift (ppm)", least_margin=10)
    for axes in over_time:
        axes.set_xlim(0, end)
        axes.tick_params(labelbottom=axes is over_time[-1])
    over_time[-1].set_xlabel(f"Time ({unit})")
    if has_path:
        _draw_path(panels[-1], timeline)
    figure.savefig(path, format="png", metadata={"Title": ", ".join(map(shown, names))})


def _subject(names: list[str]) -> str:
    mic, *fars = map(_plain, names)
    if len(fars) > _MAX_NAMES:
        return f"{mic}, with {len(fars)} far ends"
    return f"{mic}, with the far end{'s' * (len(fars) > 1)} {' and '.join(fars)}" if fars else mic


def _plain(name: str) -> str:
    if len(name) > _NAME_CHARACTERS:
        name = f"{name[: _NAME_CHARACTERS // 2]}…{name[-_NAME_CHARACTERS // 2 :]}"
    return shown(name)


def _fonts_for(text: str) -> tuple[list[str], str]:
    """Installed font families that cover `text`, and `text` with escapes for what none can draw."""
    missing = {c for c in text if not c.isascii() and unicodedata.category(c) != "Cf"}
    families: list[str] = []
    for path in _font_files():
        with suppress(RuntimeError, OSError, NotImplementedError):  # such as a bitmap font
            font = FT2Font(path)
            drawn = {c for c in missing if font.get_char_index(ord(c))}
            if (drawn or not families) and "LastResort" not in font.family_name.replace(" ", ""):
                font_manager.fontManager.addfont(path)  # matplotlib's own list may be out of date
                families.append(font.family_name)
                missing -= drawn
        if not missing:
            break
    return families, "".join(ascii(c)[1:-1] if c in missing else c for c in text)


def _font_files() -> Iterator[str]:
    yield font_manager.findfont("DejaVu Sans")  # comes with matplotlib
    plain_first = sorted(font_manager.findSystemFonts(), key=lambda p: ("Regular" not in p, p))
    yield from plain_first


def _headline(result: CancelResult, denoised: bool) -> str:
    if not result.far_ends:
        return removal_of(result)
    if not result.echo_found:
        finding = "The far end holds a copy of it" if result.swapped else "No echo was found"
        return f"{finding}\n{removal_of(result)}" if denoised else f"{finding}, so nothing changed"
    headline = removal_of(result)
    if result.offset_ms:
        headline += f"\nThe far end was moved by {result.offset_ms / 1000:+g} s"
    return headline


def _draw_spectrograms(
    figure: Figure, before: Axes, after: Axes, timeline: Timeline, end: float
) -> None:
    levels = timeline.spectrograms_db()
    top = float(levels[0].max())
    for axes, level, name in zip((before, after), levels, ("Before", "After"), strict=True):
        image = axes.imshow(
            level.T,
            origin="lower",
            aspect="auto",
            extent=(0, end, 0, timeline.rate / 2000),
            vmin=top - _RANGE_DB,
            vmax=top,
            cmap="magma",
            interpolation_stage="data",
        )
        axes.set_ylabel(f"{name} (kHz)")
    figure.colorbar(image, ax=[before, after], label="Level (dBFS)", pad=0.01, aspect=40)


def _draw_removed(axes: Axes, timeline: Timeline, time: Curve, what: str) -> None:
    width = max(1, round(_SMOOTH_S * len(time) / timeline.duration_s))

    def smooth(energy: Curve) -> Curve:
        return np.asarray(ndimage.convolve1d(energy, np.ones(min(width, len(time))), axis=1))

    voiceless = timeline.energy_without_voice
    echo_db = np.where(voiceless[0] > 0, removed_db(smooth(voiceless)), np.nan)
    axes.set_ylabel(f"{what.capitalize()}\nremoved (dB)")
    if not voiceless.any():
        axes.plot(time, removed_db(smooth(timeline.energy)))
    else:
        axes.plot(time, removed_db(smooth(timeline.energy)), color="0.7", label="all sound")
        axes.plot(time, echo_db, color="C0", label="where the near end is silent")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    axes.grid(alpha=0.3)


def _draw_estimate(axes: Axes, time: Curve, values: Curve, label: str, least_margin: float) -> None:
    axes.set_ylabel(label)
    low, high = np.nanmin(values), np.nanmax(values)
    margin = max(least_margin, 0.1 * (high - low))
    axes.plot(time, values)
    axes.set_ylim(low - margin, high + margin)
    axes.grid(alpha=0.3)


def _draw_path(axes: Axes, timeline: Timeline) -> None:
    axes.set(xlabel="Lag (ms)", ylabel="Echo path at the end")
    path = timeline.echo_path
    assert path is not None
    share = np.cumsum(np.sum(path**2, axis=(0, 1)))
    first, last = np.searchsorted(share / share[-1], [1 - _PATH_SHARE, _PATH_SHARE])
    margin = _PATH_MARGIN_MS * timeline.rate // 1000
    span = np.arange(max(0, first - margin), min(len(share), last + margin))
    lag_ms = timeline.echo_path_start_ms + 1000 * span / timeline.rate
    for mic, loudspeaker in np.ndindex(path.shape[:2]):
        label = f"loudspeaker {loudspeaker + 1} to microphone {mic + 1}"
        axes.plot(lag_ms, path[mic, loudspeaker, span], linewidth=0.7, label=label)
    if len(axes.lines) > 1:
        axes.legend(loc="upper right", fontsize="x-small", ncols=path.shape[1])
    axes.grid(alpha=0.3)
