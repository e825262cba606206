"""Both inputs' spectra up to 4 kHz, with each bin scaled toward unit size: the phase transform."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Record,
    Table,
    Transform,
    forward,
    if_above,
    kernel,
    load,
    magnitude,
    make_transform,
    padded,
    power,
    record,
    splat,
    sqrt,
    store,
    total,
    zeros,
)
from echo_ddsaf.canceller._alignment._history import History, locate_far, locate_mic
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
# A tone has few bins within 40 dB of its whole power, or a spectrum that hardly changes from step
# to step. Speech is like that only for a moment, so it must last for 64 ms.
_FILLED_SHARE = 1e-4
_TONE_BINS = 16
_STEADY_CHANGE = 0.03
TONE_STEPS = 4
# The edges of a beep are no tones, but they are over sooner than this.
RICH_STEPS = 6
# Sound 25 dB under the tones, such as a line's hiss, does not end them.
_AUDIBLE_SHARE = 3e-3


class Spectra(NamedTuple):
    whitened: Table  # (channels, groups)
    mean_power: Table  # (channels, groups)
    last_power: Table  # (channels, groups)
    frame_power: Floats  # (channels,), before whitening
    tone_steps: NDArray[np.int64]  # (channels,), in a row


class Whitening(NamedTuple):
    transform: Transform
    window: Table
    mixed: Floats  # scratch: the loudspeakers' sum
    spectrum: Table  # scratch
    mic: Spectra  # each microphone apart, since any of them may be broken or inverted
    far: Spectra  # one channel
    state: Record


def frame_samples(layout: Layout) -> int:
    return max(padded(2 * STEP_HOPS * layout.hop_samples), 2 * BINS)


def make_whitening(layout: Layout) -> Whitening:
    size = frame_samples(layout)
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) * _NOMINAL_FRAME_SAMPLES / size
    mic, far = (
        Spectra(
            whitened=Table.zeros(COMPLEX, count, GROUPS),
            mean_power=Table.zeros(REAL, count, GROUPS),
            last_power=Table.zeros(REAL, count, GROUPS),
            frame_power=zeros(count),
            tone_steps=np.zeros(count, np.int64),
        )
        for count in (layout.mics, 1)
    )
    spectrum = Table.zeros(COMPLEX, padded(size // 2) // WIDTH)
    return Whitening(
        make_transform(size),
        Table.constant(window),
        zeros(size),
        spectrum,
        mic,
        far,
        record(rich_steps=RICH_STEPS),
    )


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
def _follow_tone(w: Whitening, target: Spectra, is_audible: bool) -> None:
    """Judge the frame that was whitened last. A tone fits every period, so it is left out."""
    frame_power, filled, change = target.frame_power[0], splat(0), splat(0)
    for group in range(GROUPS):
        bin_power = power(w.spectrum[group])
        filled += if_above(bin_power, _FILLED_SHARE * frame_power, 1, 0)
        change += magnitude(bin_power - target.last_power[0, group])
        target.last_power[0, group] = bin_power
    is_tone = total(filled) <= _TONE_BINS or total(change) < _STEADY_CHANGE * frame_power
    is_tone &= frame_power > BINS * _SILENT_POWER
    target.tone_steps[0] = target.tone_steps[0] + 1 if is_tone else 0
    if target.tone_steps[0] >= TONE_STEPS or (
        w.state.rich_steps < RICH_STEPS and (is_tone or not is_audible)
    ):
        w.state.rich_steps = 0
    else:
        w.state.rich_steps += 1
    for group in range(GROUPS * (target.tone_steps[0] >= TONE_STEPS)):
        target.whitened[0, group] = 0


@kernel
def forget_levels(w: Whitening) -> None:
    w.state.rich_steps = RICH_STEPS + 1  # so that nothing from before is replayed
    for group in range(GROUPS):
        w.far.mean_power[0, group] = 0
        for mic in range(len(w.mic.frame_power)):
            w.mic.mean_power[mic, group] = 0


@kernel
def listen(w: Whitening, history: History) -> None:
    """Take in the newest frame of every input."""
    first = history.state.samples - w.transform.size
    start = locate_far(history, first)
    for speaker in range(len(history.far)):
        for n in range(0, w.transform.size, WIDTH):
            # Unequal weights, so that channels in opposite phase do not cancel.
            weighted = load(history.far, speaker, start + n) * (2 / (2 + speaker))
            store(w.mixed, n, weighted + load(w.mixed, n) if speaker else weighted)
    _whiten(w, w.mixed, 0, w.far, 0)
    _follow_tone(
        w,
        w.far,
        history.state.far_power > _AUDIBLE_SHARE * history.state.far_peak,
    )
    for mic in range(len(history.mic)):
        _whiten(w, history.mic[mic], locate_mic(history, first), w.mic, mic)
