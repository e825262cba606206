"""Runs calls through the product's own signal path, and keeps what a network learns from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from echo_ddsaf._kernels import bind
from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import _subband_loop
from echo_ddsaf.canceller._alignment._history import HIGH_PASS_HZ
from echo_ddsaf.canceller._engines._filterbank import make_filterbank
from echo_ddsaf.canceller._layout import HOPS_PER_FRAME, Layout, make_layout
from echo_ddsaf.canceller._suppressor import _features
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS, STEP_HOPS, band_edges
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, LIMIT, WHOLE_FEATURES
from echo_ddsaf.canceller._suppressor._network import GROUP_BANDS, GROUPS
from tools.training.calls.call import Call
from tools.training.calls.sources import Audio

Spectra = NDArray[np.complex64]  # (hops, bins)

# A byte holds a feature to 0.6 dB.
FEATURE_STEP = LIMIT / 127
FEATURE_ROWS = GROUP_BANDS + 1
# The rows of the targets: log2 of two powers, and the cosine between error and voice.
ERROR, VOICE, COSINE = range(3)
# Speech is within 20 dB of the voice's level, with its pauses of up to 0.15 s. Silence is 35 dB
# under it. A voice 15 dB under the rest of the error cannot be heard, and neither can an onset in
# its first 24 ms.
_SPEECH_SHARE, _SILENCE_SHARE, _AUDIBLE_SHARE = 1e-2, 3e-4, 0.03
_PAUSE_STEPS, _ONSET_STEPS, _FADE_STEPS = 19, 3, 12
_STEADY_PERCENTILE = 40
_TINY = 1e-12


class Seen(NamedTuple):
    """What the product has at each step."""

    layout: Layout
    of_bands: Audio  # (steps, bands, BAND_FEATURES)
    of_whole: Audio  # (steps, WHOLE_FEATURES)
    error: Spectra  # of every hop


class Example(NamedTuple):
    """Only a full-band call has more than SPEECH_BANDS."""

    features: NDArray[np.int8]  # see `arranged`
    of_top: NDArray[np.int8]  # (steps, bands above 8 kHz, BAND_FEATURES)
    targets: NDArray[np.float16]  # (steps, 3, bands), with the powers over the call's level
    speech: NDArray[np.int8]  # (steps,): 1, -1, or 0 where either answer will do
    noise: Audio  # (bands,): the power of its steady part, likewise
    restarts: tuple[int, ...]  # the steps at which a new canceller takes over


def _take_hop(stream: _subband_loop.SubbandStream, hop_of_step: int) -> None:
    """The suppressor's first part, with no network after it."""
    f, status, health = stream.suppressor.features, stream.alignment.status, stream.meter.health
    _features.gather(f, 0, stream.engine.signals[0], stream.subtraction.error[0], hop_of_step)
    if hop_of_step == STEP_HOPS - 1:
        _features.describe(f, 0, status, health)


def watch(mic: Audio, far: Audio, rate_hz: int, echo: str = "unknown") -> Seen:
    layout = make_layout(rate_hz, Settings(echo=echo), 1, 1)
    stream = _subband_loop.make_stream(layout, with_suppressor=False)
    table, features = stream.subtraction.error, stream.suppressor.features
    run = bind(_subband_loop.run, stream, np.float32, np.float32, np.float32)
    take = bind(_take_hop, stream, int)

    hop = layout.hop_samples
    steps = len(mic) // hop // STEP_HOPS
    hops = steps * STEP_HOPS
    mic, far = (np.array(x[: hops * hop], np.float32).reshape(hops, hop) for x in (mic, far))
    unused = np.empty(hop, np.float32)
    error = np.empty((hops, *table.array.shape), np.float32)
    of_bands = np.empty((steps, *features.of_bands.array.shape), np.float32)
    of_whole = np.empty((steps, WHOLE_FEATURES), np.float32)
    for index in range(hops):
        step, hop_of_step = divmod(index, STEP_HOPS)
        run(mic[index], far[index], unused)
        take(hop_of_step)
        error[index] = table.array
        if hop_of_step == STEP_HOPS - 1:
            of_bands[step], of_whole[step] = features.of_bands.array, features.of_whole
    spectra = np.moveaxis(error, -2, -1).copy().view(np.complex64)
    return Seen(
        layout,
        of_bands.reshape(steps, BAND_FEATURES, -1).transpose(0, 2, 1),
        of_whole,
        spectra.reshape(steps * STEP_HOPS, -1)[:, : layout.frame_samples // 2],
    )


def _half_bin(frame: int) -> Spectra:
    return np.exp(-1j * np.pi * np.arange(frame) / frame).astype(np.complex64)


def analyse(x: Audio, seen: Seen, every: int = 1) -> Spectra:
    """A part of the microphone's sound, high-passed and in the frames of `seen.error`."""
    layout = seen.layout
    frame, hop = layout.frame_samples, layout.hop_samples
    high_pass = signal.butter(2, HIGH_PASS_HZ, "highpass", fs=layout.rate_hz, output="sos")
    heard = np.pad(signal.sosfilt(high_pass, x + _TINY).astype(np.float32), (frame, 0))
    frames = np.lib.stride_tricks.sliding_window_view(heard, frame)[hop::hop]
    window = make_filterbank(layout).analysis.read() * _half_bin(frame)
    spectra = fft.fft(frames[: len(seen.error) : every] * window, overwrite_x=True)
    return spectra[:, : frame // 2]


def synthesise(spectra: Spectra, layout: Layout) -> Audio:
    """The reverse, with the microphone's timing. The last frame's samples are missing."""
    frame, hop = layout.frame_samples, layout.hop_samples
    frames = 2 * (fft.ifft(spectra, frame) * _half_bin(frame).conj()).real
    frames = (frames * make_filterbank(layout).synthesis.read()).reshape(-1, HOPS_PER_FRAME, hop)
    overlap = np.zeros((len(frames) + HOPS_PER_FRAME, hop), np.float32)
    for part in range(HOPS_PER_FRAME):
        overlap[part : part + len(frames)] += frames[:, part]
    return overlap[HOPS_PER_FRAME - 1 : len(frames)].ravel()


def bins_of_bands(seen: Seen) -> Audio:
    """(bands, bins): one where a bin lies in a band."""
    bins = np.arange(seen.error.shape[1])
    edges = band_edges(len(bins))[: seen.of_bands.shape[1] + 1, None]
    return ((edges[:-1] <= bins) & (bins < edges[1:])).astype(np.float32)


def _active_level(power: Audio) -> float:
    """A mean over steps, in which pauses hardly count."""
    return float((power.sum() / np.sqrt(power + _TINY).sum()) ** 2) + _TINY


def _speech_labels(voice: Audio, error: Audio) -> NDArray[np.int8]:
    """From each step's powers."""

    def has_been(is_true: NDArray[np.bool_], steps: int) -> NDArray[np.bool_]:
        return np.convolve(is_true, np.ones(steps + 1))[: len(voice)] > 0

    level = max(_active_level(voice), 1e3 * _TINY / _SILENCE_SHARE)
    is_loud = voice > np.maximum(_SPEECH_SHARE * level, _AUDIBLE_SHARE * error)
    is_speech = ndimage.binary_closing(is_loud, np.ones(_PAUSE_STEPS))
    is_settled = ~has_been(~is_speech, _ONSET_STEPS)
    is_silent = ~has_been(is_speech | (voice > _SILENCE_SHARE * level), _FADE_STEPS)
    return is_settled.astype(np.int8) - is_silent


def arranged(of_bands: Audio, of_whole: Audio) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
    """In units of FEATURE_STEP: the features up to 8 kHz, and those above.

    The first are (steps, FEATURE_ROWS, BAND_FEATURES, GROUPS), with a row for each of a group's
    bands, and a last one for the whole signal.
    """
    bands, whole = (np.rint(x * (1 / FEATURE_STEP)).astype(np.int8) for x in (of_bands, of_whole))
    features = np.zeros((len(whole), FEATURE_ROWS, BAND_FEATURES, GROUPS), np.int8)
    by_group = bands[:, :SPEECH_BANDS].reshape(len(whole), GROUPS, GROUP_BANDS, -1)
    features[:, :-1] = np.moveaxis(by_group, 1, -1)
    features[:, -1, :WHOLE_FEATURES] = whole[..., None]
    return features, bands[:, SPEECH_BANDS:].copy()


def observe(call: Call) -> Example:
    pieces = zip(*(np.split(x, call.restarts) for x in (call.mic, call.far)), strict=True)
    layouts, *parts = zip(*(watch(*x, call.rate_hz, call.echo) for x in pieces), strict=True)
    seen = Seen(layouts[0], *map(np.concatenate, parts))
    members = bins_of_bands(seen)
    # Spectra are viewed as real and imaginary parts by turns.
    pooling = np.repeat(members / members.sum(axis=1, keepdims=True).clip(1), 2, axis=1).T

    def by_step(product: Audio) -> Audio:
        return sum(product[hop::STEP_HOPS] for hop in range(STEP_HOPS)) @ pooling / STEP_HOPS

    def of_speech_bands(power: Audio) -> Audio:
        return power[:, :SPEECH_BANDS].mean(axis=1)

    e, s = seen.error.view(np.float32), analyse(call.voice + call.tones, seen).view(np.float32)
    error, kept = by_step(e * e) + _TINY, by_step(s * s) + _TINY
    voice = kept
    if call.tones.any():  # they are kept, but are no speech
        voice = by_step(analyse(call.voice, seen).view(np.float32) ** 2) + _TINY
    noise = analyse(call.noise, seen, every=10).view(np.float32) ** 2 @ pooling
    noise = np.percentile(ndimage.uniform_filter1d(noise, 6, axis=0), _STEADY_PERCENTILE, axis=0)
    # The loss is measured against the voice's level, or with no voice against the microphone's.
    mic = analyse(call.mic, seen, every=10).view(np.float32) ** 2 @ pooling
    level, mic_level = _active_level(of_speech_bands(kept)), _active_level(of_speech_bands(mic))
    level = level if level > 1e-3 * mic_level else mic_level
    cosine = by_step(e * s) / np.sqrt(error * kept)
    targets = np.stack([np.log2(error / level), np.log2(kept / level), cosine], axis=1)
    features, of_top = arranged(seen.of_bands, seen.of_whole)
    speech = _speech_labels(of_speech_bands(voice), of_speech_bands(error))
    restarts = tuple(at // (STEP_HOPS * seen.layout.hop_samples) for at in call.restarts)
    return Example(
        features, of_top, targets.astype(np.float16), speech, abs(noise) / level, restarts
    )
