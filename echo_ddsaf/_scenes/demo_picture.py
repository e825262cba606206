"""The demo's picture: the microphone before and after, as waveforms and spectrograms."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from echo_ddsaf._scenes.picture import BLUE, ORANGE, shade_near_end
from echo_ddsaf._scenes.run import Audio, SceneRun, Series

CAPTION = "Synthetic voices in a simulated room. Where it is shaded, both ends talk at once."
WAVEFORM_COLUMNS = 1500
SPECTROGRAM_FRAME = 512
# Deep enough to show the room's noise, and so any echo that is left above it.
RANGE_DB = 80


def draw_before_and_after(run: SceneRun) -> Figure:
    scene = run.scene
    duration_s = len(scene.mic) / scene.sample_rate
    figure = Figure(figsize=(10, 4.4), dpi=110, layout="constrained")
    waveforms, spectrograms = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(2, 3))
    sides = (
        ("Before: the microphone", scene.mic, ORANGE),
        ("After: the echo removed", run.clean, BLUE),
    )
    top_db = _spectrogram_db(scene.mic).max()
    for waveform, spectrogram, (title, samples, colour) in zip(
        waveforms, spectrograms, sides, strict=True
    ):
        shade_near_end(waveform, run)
        _draw_waveform(waveform, samples, duration_s, colour)
        waveform.set_title(title)
        image = spectrogram.imshow(
            _spectrogram_db(samples) - top_db,
            origin="lower",
            aspect="auto",
            extent=(0, duration_s, 0, scene.sample_rate / 2000),
            cmap="magma",
            vmin=-RANGE_DB,
            vmax=0,
        )
        spectrogram.set_xlabel("Time (s)")
    waveforms[0].set_ylabel("Amplitude")
    spectrograms[0].set_ylabel("Frequency (kHz)")
    figure.colorbar(image, ax=spectrograms[1], label="dB")
    figure.supxlabel(CAPTION, fontsize="medium", color="dimgrey")
    return figure


def _draw_waveform(axes: Axes, samples: Audio, duration_s: float, colour: str) -> None:
    columns = np.array_split(samples, WAVEFORM_COLUMNS)
    times_s = np.linspace(0, duration_s, WAVEFORM_COLUMNS)
    low, high = [c.min() for c in columns], [c.max() for c in columns]
    axes.fill_between(times_s, low, high, color=colour, linewidth=0.5)


def _spectrogram_db(samples: Audio) -> Series:
    """`(bins, frames)`. Importing `scipy.signal` for this would take longer than the cancelling."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, SPECTROGRAM_FRAME)
    windowed = frames[:: SPECTROGRAM_FRAME // 2] * np.hanning(SPECTROGRAM_FRAME)
    power = np.abs(fft.rfft(windowed).T) ** 2
    return np.asarray(10 * np.log10(np.maximum(power, np.finfo(power.dtype).tiny)))
