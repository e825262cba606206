"""Runs simulated calls through the product's own signal path, and stores what it saw."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from echo_ddsaf._kernels import REAL, WIDTH, Table, bind
from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import _subband_loop
from echo_ddsaf.canceller._alignment._history import HIGH_PASS_HZ
from echo_ddsaf.canceller._layout import make_layout
from echo_ddsaf.canceller._subband_loop import SubbandStream
from echo_ddsaf.canceller._suppressor import _network
from echo_ddsaf.canceller._suppressor._bands import BANDS, SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, FEATURES, STEP_HOPS, STEP_MS
from tools.training.calls.corpus import Corpus
from tools.training.calls.scenes import SCENE_S, Call, make_calls
from tools.training.calls.sources import RATE_HZ, Audio

STEPS = SCENE_S * 1000 // STEP_MS - 12  # less the latency
# Features lie within +-4, so a byte holds them to 0.6 dB.
FEATURE_STEP = 1 / 31
# Targets, for each step and band: log2 of two powers, and the cosine between error and voice.
ERROR, VOICE, COSINE = range(3)
EXAMPLE = np.dtype(
    [
        ("features", np.int8, (STEPS, FEATURES)),
        ("targets", np.float16, (STEPS, 3, BANDS)),
        ("speech", np.int8, STEPS),  # 1, -1, or 0 where either answer will do
        ("noise", np.float32, BANDS),  # log2 of its steady part
        ("level", np.float32),  # log2 of the power that the call's loss is measured against
        ("is_full_band", np.bool_),
        ("has_echo", np.bool_),
    ],
    align=True,
)
# Speech is within 20 dB of the voice's level, with its pauses of up to 0.15 s. Silence is 35 dB
# under it. A voice 15 dB under the rest of the error cannot be heard, and neither can an onset in
# its first 24 ms.
_SPEECH_SHARE, _SILENCE_SHARE, _AUDIBLE_SHARE = 1e-2, 3e-4, 0.03
_PAUSE_STEPS, _ONSET_STEPS, _FADE_STEPS = 19, 3, 12
_STEADY_PERCENTILE = 40
# The band feature that gives the microphone's power back, and its scale.
_MIC_OVER_ERROR = 1
_LOG2_PER_UNIT = 3
_TINY = 1e-12


def _run_product(call: Call) -> tuple[SubbandStream, Audio, Audio]:
    """The stream, its features at every step, and the filter's error, one frame late."""
    layout = make_layout(call.rate_hz, Settings(), 1, 1)
    stream = _subband_loop.make_stream(layout, with_suppressor=True, denoise=True)
    # An empty network and rules whose gains are all one. The features do not depend on the gains.
    weights = stream.suppressor.network.weights
    empty = weights.context._replace(weights=Table.zeros(REAL, 0, 0, 2))
    weights = weights._replace(summary=empty, gates=empty, context=empty)
    rules = stream.suppressor.rules._replace(deepest_cut=0.0, noise_kept=0.0)
    network = _network.make_network(weights, 1)
    stream = stream._replace(suppressor=stream.suppressor._replace(network=network, rules=rules))
    run = bind(_subband_loop.run, stream, np.float32, np.float32, np.float32)

    mic, far = (
        np.ascontiguousarray(x, np.float32).reshape(-1, STEP_HOPS * layout.hop_samples)
        for x in (call.mic, call.far)
    )
    error = np.empty_like(mic)
    features = np.empty((len(mic), FEATURES), np.float32)
    seen = stream.suppressor.features.values
    for step in range(len(mic)):
        run(mic[step], far[step], error[step])
        features[step] = seen
    return stream, features[:STEPS], error.ravel()


def _active_level(band_powers: Audio) -> float:
    """The mean power of a band, in which pauses hardly count."""
    size = np.sqrt(band_powers[:, :SPEECH_BANDS].mean(axis=1))
    return float(((size * size).sum() / size.sum()) ** 2)


def _speech_labels(voice: Audio, error: Audio) -> NDArray[np.int8]:
    def has_been(is_true: NDArray[np.bool_], steps: int) -> NDArray[np.bool_]:
        return np.convolve(is_true, np.ones(steps + 1))[:STEPS] > 0

    level = max(_active_level(voice), 1e3 * _TINY / _SILENCE_SHARE)
    voice, error = (x[:, :SPEECH_BANDS].mean(axis=1) for x in (voice, error))
    is_loud = voice > np.maximum(_SPEECH_SHARE * level, _AUDIBLE_SHARE * error)
    is_speech = ndimage.binary_closing(is_loud, np.ones(_PAUSE_STEPS))
    is_settled = ~has_been(~is_speech, _ONSET_STEPS)
    is_silent = ~has_been(is_speech | (voice > _SILENCE_SHARE * level), _FADE_STEPS)
    return is_settled.astype(np.int8) - is_silent


def observe(call: Call) -> NDArray[np.void]:
    stream, features, error = _run_product(call)
    frame, hop = stream.engine.layout.frame_samples, stream.engine.layout.hop_samples
    # The product's half-bin transform, and the mean over a band's bins as a matrix.
    window = stream.engine.bank.analysis.read() * np.exp(-1j * np.pi * np.arange(frame) / frame)
    bins, edges = np.arange(frame)[:, None] // 2, stream.suppressor.features.edges.astype(int)
    is_in_band = (edges[:-1] <= bins) & (bins < edges[1:])
    pooling = (is_in_band / np.maximum(np.diff(edges), 1)).astype(np.float32)
    high_pass = signal.butter(2, HIGH_PASS_HZ, "highpass", fs=call.rate_hz, output="sos")

    def frames_of(late: Audio) -> Audio:
        """The frames that each step's gains apply to."""
        frames = np.lib.stride_tricks.sliding_window_view(late, frame)[STEP_HOPS * hop :: hop]
        return frames[: STEPS * STEP_HOPS]

    def as_heard(x: Audio) -> Audio:
        return frames_of(np.pad(signal.sosfilt(high_pass, x + _TINY).astype("f4"), (frame, 0)))

    def spectra(frames: Audio) -> Audio:
        """Real and imaginary parts by turns."""
        transformed = fft.fft(frames * window.astype(np.complex64), overwrite_x=True)
        return transformed.view(np.float32)[:, :frame]

    def by_step(product: Audio) -> Audio:
        return product.reshape(STEPS, STEP_HOPS, -1).mean(axis=1) @ pooling

    e, s = spectra(frames_of(error)), spectra(as_heard(call.voice))
    noise = ndimage.uniform_filter1d(spectra(as_heard(call.noise)[::10]) ** 2 @ pooling, 6, axis=0)
    error_power, voice_power = by_step(e * e) + _TINY, by_step(s * s) + _TINY
    example = np.zeros((), EXAMPLE)
    example["features"] = np.rint(features / FEATURE_STEP)
    example["targets"][:, ERROR] = np.log2(error_power)
    example["targets"][:, VOICE] = np.log2(voice_power)
    example["targets"][:, COSINE] = by_step(e * s) / np.sqrt(error_power * voice_power)
    example["speech"] = _speech_labels(voice_power, error_power)
    example["noise"] = np.log2(np.percentile(abs(noise), _STEADY_PERCENTILE, axis=0) + _TINY)
    own = features[:, WIDTH:].reshape(STEPS, -1, BAND_FEATURES, WIDTH)
    removed = np.exp2(own[:, :, _MIC_OVER_ERROR].reshape(STEPS, -1) * _LOG2_PER_UNIT)
    voice_level, mic_level = _active_level(voice_power), _active_level(error_power * removed)
    example["level"] = np.log2(voice_level if voice_level > 1e-3 * mic_level else mic_level)
    example["is_full_band"] = call.rate_hz > RATE_HZ
    example["has_echo"] = stream.alignment.status["found"]
    return example


def shard(
    folder: Path, name: str, seed: Sequence[int], corpus: Corpus, with_echo: bool = True
) -> NDArray[np.void]:
    """One set of `make_calls` as examples, made once and then read from disk."""
    path = folder / f"{name}.npy"
    if not path.exists():
        calls = make_calls(np.random.default_rng(seed), corpus, with_echo)
        partial = path.with_suffix(".partial.npy")
        np.save(partial, np.stack([observe(call) for call in calls]))
        partial.replace(path)
    return np.load(path, mmap_mode="r")
