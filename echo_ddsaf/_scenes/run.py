"""Cancel a simulated scene's echo and judge the result against the ground truth."""

from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import EchoCanceller
from echo_ddsaf.simulation import Scene

Audio = NDArray[np.float32]
Series = NDArray[np.float64]

# About a syllable: short enough to tell who is talking.
STEP_S = 0.1
# Reading the learned response is dear, so it is done at most this often in a scene.
PATH_READINGS = 100
# The far end's spectrum is taken in frames of this length to weight the misalignment.
SPECTRUM_FRAME_S = 0.032
# 200 dB down: keeps a ratio finite when one side is digital silence.
TINY_RATIO = 1e-20


@dataclass(frozen=True)
class SceneFigures:
    """The JSON keys of `simulate` and `demo`. None where the scene has nothing to measure."""

    erle_db: float | None
    delay_ms: float | None
    misalignment_db: float | None
    voice_change_db: float | None
    voice_to_echo_before_db: float | None
    voice_to_echo_after_db: float | None


@dataclass(frozen=True)
class SceneRun:
    scene: Scene
    clean: Audio
    learned: Series  # the last response, (samples, loudspeakers)
    path_times_s: Series
    misalignment_db: Series  # a column for all frequencies, one weighted by the far end's spectrum
    talking: NDArray[np.bool_]  # whether the near end talks, for each step
    echo_energy: Series  # for each step
    error_energy: Series  # for each step: echo that is left, and damage to the voice
    figures: SceneFigures


def run_scene(scene: Scene, settings: Settings) -> SceneRun:
    rate = scene.sample_rate
    canceller = EchoCanceller(rate, **asdict(settings))
    spectrum = _power_spectrum(scene.far, rate)
    block = max(round(STEP_S * rate), len(scene.mic) // PATH_READINGS)
    outputs, times_s, misalignments = [], [], []
    for start in range(0, len(scene.mic), block):
        end = min(start + block, len(scene.mic))
        outputs.append(canceller.process(mic=scene.mic[start:end], far=scene.far[start:end]))
        learned = canceller.echo_path()[0].T
        room = scene.rooms[max(first for first in scene.rooms if first < end)]
        times_s.append(end / rate)
        misalignments.append(_misalignment_db(room, learned, spectrum))
    delay_ms = canceller.stats.delay_ms
    clean = _finish(canceller, outputs)

    # The canceller's high-pass turns the phase of the voice, which is no fault. So the output is
    # compared with what the canceller gives for the voice and the noise alone.
    canceller.reset()
    unheard = canceller.process(mic=scene.near + scene.noise, far=np.zeros_like(scene.far))
    ideal = _finish(canceller, [unheard])

    mic, out, echo, voice, error, overlap, ideal_energy = (
        step_sums(product, rate)
        for product in (
            scene.mic**2,
            clean**2,
            scene.echo**2,
            scene.near**2,
            (clean - ideal) ** 2,
            clean * ideal,
            ideal**2,
        )
    )
    talking = voice > 0
    # The part of the output that follows the voice, by least squares.
    voice_gain = overlap[talking].sum() / ideal_energy[talking].sum() if talking.any() else 0
    has_echo = echo[talking].any()
    figures = SceneFigures(
        erle_db=_ratio_db(mic[~talking].sum(), out[~talking].sum())
        if echo[~talking].any()
        else None,
        delay_ms=delay_ms,
        misalignment_db=None if np.isnan(misalignments[-1][1]) else misalignments[-1][1],
        voice_change_db=_ratio_db(voice_gain**2, 1) if talking.any() else None,
        voice_to_echo_before_db=_ratio_db(voice.sum(), echo[talking].sum()) if has_echo else None,
        voice_to_echo_after_db=_ratio_db(voice.sum(), error[talking].sum()) if has_echo else None,
    )
    curves = np.array(times_s), np.array(misalignments)
    return SceneRun(scene, clean, learned, *curves, talking, echo, error, figures)


def step_sums(samples: Audio, rate: int) -> Series:
    starts = np.arange(0, len(samples), round(STEP_S * rate))
    return np.asarray(np.add.reduceat(samples, starts, dtype=np.float64))


def _finish(canceller: EchoCanceller, outputs: list[Audio]) -> Audio:
    """The whole output, with the microphone's timing."""
    return np.concatenate([*outputs, canceller.flush()])[canceller.latency_samples :]


def _ratio_db(above: float, below: float) -> float:
    floor = TINY_RATIO * max(above, below)
    return float(10 * np.log10(max(above, floor) / max(below, floor)))


def _power_spectrum(far: Audio, rate: int) -> Series:
    """Power against frequency from 0 to half the rate, over all loudspeakers."""
    size = round(SPECTRUM_FRAME_S * rate)
    channels = far.reshape(len(far), -1).T
    frames = np.pad(channels, ((0, 0), (0, -len(far) % size))).reshape(-1, size)
    return np.asarray(np.sum(np.abs(fft.rfft(frames * np.hanning(size))) ** 2, axis=0))


def _misalignment_db(room: Series, learned: Series, spectrum: Series) -> tuple[float, float]:
    """|h - w|^2 / |h|^2, plain and weighted by the far end's spectrum. NaN for a muted room."""
    if not room.any() or not spectrum.any():
        return np.nan, np.nan
    size = fft.next_fast_len(max(len(room), len(learned)), real=True)
    true, found = (fft.rfft(response, size, axis=0) for response in (room, learned))
    error, whole = (np.sum(np.abs(x) ** 2, axis=1) for x in (true - found, true))
    weight = np.interp(np.linspace(0, 1, len(true)), np.linspace(0, 1, len(spectrum)), spectrum)
    return _ratio_db(error.sum(), whole.sum()), _ratio_db(weight @ error, weight @ whole)
