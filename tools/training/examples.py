"""Runs simulated calls through the product's own signal path, and stores what it saw."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from echo_ddsaf._kernels import REAL, Table, bind
from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import _subband_loop
from echo_ddsaf.canceller._alignment._history import HIGH_PASS_HZ
from echo_ddsaf.canceller._layout import HOP_MS, make_layout
from echo_ddsaf.canceller._subband_loop import SubbandStream
from echo_ddsaf.canceller._suppressor import _network
from echo_ddsaf.canceller._suppressor._bands import SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import STEP_HOPS
from tools.training.scenes import SCENE_S, Call, make_call
from tools.training.sources import Audio

STEPS = SCENE_S * 1000 // (STEP_HOPS * HOP_MS) - 12  # less the latency
CALLS_PER_SHARD = 100
# Features lie within +-4, so a byte holds them to 0.6 dB.
FEATURE_STEP = 1 / 31
# Targets, for each step and band: log2 of three powers, and the cosine between error and voice.
ERROR, VOICE, NOISE, COSINE = range(4)
EXAMPLE = np.dtype(
    [("features", np.int8, _network.INPUTS), ("targets", np.float16, (4, SPEECH_BANDS))]
)
_TINY = 1e-12


def _run_product(call: Call) -> tuple[SubbandStream, Audio, Audio]:
    """The stream, its features at every step, and the filter's error, one frame late."""
    layout = make_layout(call.rate_hz, Settings(), 1, 1)
    stream = _subband_loop.make_stream(layout, with_suppressor=True)
    # An empty network whose gains are all one. The features do not depend on the gains.
    weights = stream.suppressor.network.weights
    layer = weights.context
    empty = layer._replace(
        weights=Table.zeros(REAL, layer.weights.shape[0], 0, 2),
        bias=Table.constant(np.full_like(layer.bias.read(), 1e3)),
    )
    weights = weights._replace(summary=empty._replace(weights=Table.zeros(REAL, 0, 0, 2)))
    weights = weights._replace(gates=empty, context=empty)
    network = _network.make_network(weights._replace(band_out=0 * weights.band_out), 1)
    stream = stream._replace(suppressor=stream.suppressor._replace(network=network))
    run = bind(_subband_loop.run, stream, np.float32, np.float32, np.float32)

    mic, far = (
        np.ascontiguousarray(x, np.float32).reshape(-1, STEP_HOPS * layout.hop_samples)
        for x in (call.mic, call.far)
    )
    error = np.empty_like(mic)
    features = np.empty((len(mic), _network.INPUTS), np.float32)
    seen = stream.suppressor.features.values[: _network.INPUTS]
    for step in range(len(mic)):
        run(mic[step], far[step], error[step])
        features[step] = seen
    return stream, features[:STEPS], error.ravel()


def _observe(call: Call) -> NDArray[np.void]:
    stream, features, error = _run_product(call)
    frame, hop = stream.engine.layout.frame_samples, stream.engine.layout.hop_samples
    # The product's transform as a matrix, and the mean over a band's bins as another.
    bins = np.repeat(np.arange(frame // 2), 2)[:, None]
    turns = (bins.T + 0.5) * np.arange(frame)[:, None] / frame + np.arange(frame) % 2 / 4
    transform = (stream.engine.bank.analysis.read()[:, None] * np.cos(2 * np.pi * turns)).astype(
        np.float32
    )
    edges = stream.suppressor.features.edges[: SPEECH_BANDS + 1].astype(int)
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
        return np.ascontiguousarray(frames) @ transform

    def by_step(product: Audio) -> Audio:
        return (product @ pooling).reshape(STEPS, STEP_HOPS, -1).mean(axis=1)

    e, s = spectra(frames_of(error)), spectra(as_heard(call.voice))
    noise_power = np.mean(spectra(as_heard(call.noise)[::10]) ** 2, axis=0) @ pooling
    error_power, voice_power = by_step(e * e) + _TINY, by_step(s * s) + _TINY
    example = np.empty(STEPS, EXAMPLE)
    example["features"] = np.rint(features / FEATURE_STEP)
    for row, power in ((ERROR, error_power), (VOICE, voice_power), (NOISE, noise_power + _TINY)):
        example["targets"][:, row] = np.log2(power)
    example["targets"][:, COSINE] = by_step(e * s) / np.sqrt(error_power * voice_power)
    return example


def shard(
    folder: Path, name: str, seed: Sequence[int], talkers: Sequence[Audio]
) -> NDArray[np.void]:
    """`CALLS_PER_SHARD` calls as (calls, STEPS) examples, made once and then read from disk."""
    path = folder / f"{name}.npy"
    if not path.exists():
        calls = (
            make_call(np.random.default_rng([*seed, i]), talkers) for i in range(CALLS_PER_SHARD)
        )
        partial = path.with_suffix(".partial.npy")
        np.save(partial, np.stack([_observe(call) for call in calls]))
        partial.replace(path)
    return np.load(path, mmap_mode="r")
