"""Both inputs' spectra up to 4 kHz, with each bin scaled toward unit size: the phase transform."""

from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Table,
    Transform,
    forward,
    kernel,
    load,
    make_transform,
    padded,
    power,
    splat,
    sqrt,
    store,
    total,
    zeros,
)
from echo_ddsaf.canceller._alignment._history import History, locate
from echo_ddsaf.canceller._layout import HOP_MS, Layout

# The correlators' decays and counts are per step of 16 ms.
STEP_MS = 16
STEP_HOPS = STEP_MS // HOP_MS
assert STEP_HOPS * HOP_MS == STEP_MS
# 31 Hz apart, up to 4 kHz: what every rate and every loudspeaker has.
BINS = 128
GROUPS = BINS // WIDTH
# Bin powers are those of a 16 kHz stream at every rate.
_NOMINAL_FRAME_SAMPLES = 512
# Each bin is divided by its size now plus this share of its mean power: a loud voice then counts
# no more than the echo, and the pauses' noise counts less.
_WHITENING_FLOOR = 0.1
_MEAN_POWER_DECAY = 0.98
# Per bin, about -100 dB of full scale. Below it there is nothing to correlate.
_SILENT_POWER = 1e-8


class Spectra(NamedTuple):
    whitened: Table  # (channels, groups)
    mean_power: Table  # (channels, groups)
    frame_power: Floats  # (channels,), before whitening


class Whitening(NamedTuple):
    transform: Transform
    window: Table
    mixed: Floats  # scratch: the loudspeakers' sum
    spectrum: Table  # scratch
    mic: Spectra  # each microphone apart, since any of them may be broken or inverted
    far: Spectra  # one channel


def frame_samples(layout: Layout) -> int:
    return max(padded(2 * STEP_HOPS * layout.hop_samples), 2 * BINS)


def make_whitening(layout: Layout) -> Whitening:
    size = frame_samples(layout)
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) * _NOMINAL_FRAME_SAMPLES / size
    mic, far = (
        Spectra(Table.zeros(COMPLEX, count, GROUPS), Table.zeros(REAL, count, GROUPS), zeros(count))
        for count in (layout.mics, 1)
    )
    spectrum = Table.zeros(COMPLEX, padded(size // 2) // WIDTH)
    return Whitening(make_transform(size), Table.constant(window), zeros(size), spectrum, mic, far)


@kernel
def _whiten(w: Whitening, samples: Floats, start: int, target: Spectra, channel: int) -> None:
    forward(w.transform, samples, start, w.window, w.spectrum)
    mean_power, frame_power = target.mean_power[channel], splat(0)
    for group in range(GROUPS):
        bin_power = power(w.spectrum[group])
        mean = mean_power[group] = bin_power + _MEAN_POWER_DECAY * (mean_power[group] - bin_power)
        scale = 1 / sqrt(bin_power + _WHITENING_FLOOR * mean + _SILENT_POWER)
        target.whitened[channel, group] = w.spectrum[group] * scale
        frame_power += bin_power
    target.frame_power[channel] = total(frame_power)


@kernel
def listen(w: Whitening, history: History) -> None:
    """Take in the newest frame of every input."""
    start = locate(history, history.state.samples - w.transform.size)
    for speaker in range(len(history.far)):
        for n in range(0, w.transform.size, WIDTH):
            # Unequal weights, so that channels in opposite phase do not cancel.
            weighted = load(history.far, speaker, start + n) * (2 / (2 + speaker))
            store(w.mixed, n, weighted + load(w.mixed, n) if speaker else weighted)
    _whiten(w, w.mixed, 0, w.far, 0)
    for mic in range(len(history.mic)):
        _whiten(w, history.mic[mic], start, w.mic, mic)
