"""One trial's system and signals."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from echo_ddsaf.analysis._experiments import Experiment
from echo_ddsaf.analysis._sources import Draw, Samples, as_draw, samples_of
from echo_ddsaf.filters._kernels import Vector


@dataclass(frozen=True)
class Trial:
    stretches: tuple[tuple[slice, Vector], ...]  # each system, with the iterations that it lasts
    x: Vector
    d: Vector
    noise_power: float  # expected, impulses included

    @property
    def system(self) -> Vector:
        """The first."""
        return self.stretches[0][1]


def draw_trial(experiment: Experiment, seed: int, index: int) -> Trial:
    """Each trial has its own random stream, so a longer run starts with a shorter one's trials."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    systems = [_draw_system(experiment.system, rng)]
    length = experiment.iterations
    x = _draw_input(experiment, rng)
    noise, luck = rng.standard_normal(length), rng.random(length)
    systems += [_draw_system(system, rng) for system in experiment.changes.values()]
    taps = max(system.size for system in systems)
    stretches = tuple(
        (slice(*span), np.pad(system, (0, taps - system.size)))
        for span, system in zip(pairwise([0, *experiment.changes, length]), systems, strict=True)
    )
    outputs = [np.convolve(x, system)[:length] for system in systems]

    is_recorded = experiment.input is not None
    power = (
        float(np.mean(outputs[0] ** 2)) if is_recorded else _output_power(experiment, systems[0])
    )
    background_power = power / 10 ** (experiment.snr_db / 10)
    chance, ratio = experiment.impulse_probability, experiment.impulse_power_ratio
    d = np.sqrt(background_power) * noise
    d[luck < chance] *= np.sqrt(ratio)
    for (span, system), output in zip(stretches, outputs, strict=True):
        d[span] += output[span]
        system.setflags(write=False)
    for shared in (x, d):  # no filter may change what the next one sees
        shared.setflags(write=False)
    return Trial(stretches, x, d, background_power * (1 - chance + chance * ratio))


def _draw_system(system: Draw | Samples, rng: np.random.Generator) -> Vector:
    return samples_of("system", as_draw("system", system)(rng))


def _draw_input(experiment: Experiment, rng: np.random.Generator) -> Vector:
    length, gain = experiment.iterations, np.sqrt(experiment.input_drive_power)
    if experiment.input is None:
        return np.asarray(
            lfilter([1.0], [1.0, -experiment.input_pole], gain * rng.standard_normal(length))
        )
    recording = np.asarray(experiment.input, np.float64)
    start = rng.integers(recording.size - length + 1)
    return np.asarray(gain / np.sqrt(np.mean(recording**2)) * recording[start : start + length])


def _output_power(experiment: Experiment, system: Vector) -> float:
    # w' R w, with R[i, j] = input power * pole^|i - j|
    pole = experiment.input_pole
    lags = np.abs(np.arange(1 - system.size, system.size))
    input_power = experiment.input_drive_power / (1 - pole**2)
    return float(input_power * np.sum(np.correlate(system, system, "full") * pole**lags))
