"""What an experiment is, and the paper's five."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import check_range
from echo_ddsaf.analysis._sources import Draw, Samples, as_draw, samples_of
from echo_ddsaf.filters._checks import check_count, check_number

PAPER_TAPS = 128
PAPER_ACTIVE_TAPS = (20, 21, 22, 23, 70, 71, 72, 73)
SNR_LIMIT_DB = 200  # either way; well short of where float64 rounding would be the noise


def block_sparse_system(rng: np.random.Generator) -> ArrayLike:
    """The paper's system: two blocks of four Gaussian taps, of unit norm."""
    system = np.zeros(PAPER_TAPS)
    system[list(PAPER_ACTIVE_TAPS)] = rng.standard_normal(len(PAPER_ACTIVE_TAPS))
    return system / np.linalg.norm(system)


def scattered_system(rng: np.random.Generator, *, taps: int, active: int) -> ArrayLike:
    """Gaussian taps at random places, of unit norm."""
    system = np.zeros(taps)
    system[rng.choice(taps, active, replace=False)] = rng.standard_normal(active)
    return system / np.linalg.norm(system)


@dataclass(frozen=True)
class Experiment:
    """A system identification task. The defaults are the paper's common setup.

    Parameters
    ----------
    title : str
        Heading of the figure.
    steps : tuple of float
        The step size that every filter takes. More than one makes a sweep.
    own_steps : mapping
        Filters, by name, that take another step. Not for a sweep of steps.
    best_steps : bool
        In place of `steps`: find the step that gives each filter its lowest steady state.
    target_msd_db : float, optional
        In place of `steps`: find the largest step at which each filter settles this low.
    iterations, steady_iterations : int
        Samples in a trial, and how many of the last ones count as the steady state.
    trials : int
        Independent draws of system, input and noise.
    system : callable, array_like or path
        The unknown response, or a function that draws it from a `numpy.random.Generator`. A file
        is audio, `.npy`, or numbers in `.txt` or `.csv`.
    changes : mapping
        For an iteration, counted from 0, the system that takes over there. The shorter systems are
        padded with zeros, and the noise stays as it was.
    active_taps, taps : tuple of int, int
        In place of `system`: a sweep over systems of length `taps` and unit norm, with so many
        Gaussian values at random places.
    input : array_like or path, optional
        A recording, scaled to `input_drive_power`. Each trial takes a random stretch of it, and
        sets its noise against that stretch's output.
    input_pole, input_drive_power : float
        Without one, `x(n) = input_pole x(n-1) + v(n)`, with white Gaussian `v` of that power.
    snr_db : float
        The system's expected output power over that of the background noise.
    impulse_probability, impulse_power_ratio : float
        How often a noise sample is an impulse, and its power over the background's.
    """

    title: str
    _: KW_ONLY
    steps: tuple[float, ...] = ()
    own_steps: Mapping[str, float] = field(default_factory=dict)
    iterations: int = 2000
    steady_iterations: int = 300
    trials: int = 50
    system: Draw | Samples = block_sparse_system
    input_pole: float = 0.0
    input_drive_power: float = 1.0
    snr_db: float = 35.0
    impulse_probability: float = 0.0
    impulse_power_ratio: float = 100.0
    best_steps: bool = False
    target_msd_db: float | None = None
    changes: Mapping[int, Draw | Samples] = field(default_factory=dict)
    active_taps: tuple[int, ...] = ()
    taps: int = PAPER_TAPS
    input: Samples | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_count("trials", self.trials, least=1)
        check_count("steady_iterations", self.steady_iterations, least=2)
        check_count("iterations", self.iterations, least=self.steady_iterations)
        self._take_systems()
        self._take_steps()
        self._take_input()
        check_number("input_pole", self.input_pole, below=1)
        check_number("input_drive_power", self.input_drive_power, positive=True)
        check_range("snr_db", self.snr_db, -SNR_LIMIT_DB, SNR_LIMIT_DB)
        check_range("impulse_probability", self.impulse_probability, 0, 1)
        check_number("impulse_power_ratio", self.impulse_power_ratio)

    @property
    def _finds_steps(self) -> bool:
        return self.best_steps or self.target_msd_db is not None

    @property
    def _sweep(self) -> tuple[float, ...]:
        """What differs between one filter's curves, if it has several."""
        return self.active_taps or (self.steps if len(self._given_steps) > 1 else ())

    @property
    def _given_steps(self) -> tuple[float, ...]:
        return () if self._finds_steps else self.steps

    def _take_steps(self) -> None:
        if np.ndim(self.steps) != 1 or not (len(self.steps) or self._finds_steps):
            raise SettingError(
                f"steps is {self.steps!r}; use a tuple such as (0.01,), or best_steps=True"
            )
        object.__setattr__(self, "steps", tuple(self.steps))
        object.__setattr__(self, "own_steps", MappingProxyType(dict(self.own_steps)))
        if self.own_steps and len(self._given_steps) > 1:
            raise SettingError("own_steps is set in a sweep; use own_steps={} or a single step")
        if self.active_taps and len(self._given_steps) > 1:
            raise SettingError("active_taps is set in a sweep of steps; use best_steps=True")
        for mu in (*self.steps, *self.own_steps.values()):
            check_number("a step", mu, positive=True)
        if self.target_msd_db is not None:
            check_range("target_msd_db", self.target_msd_db, -SNR_LIMIT_DB, SNR_LIMIT_DB)
            if self.best_steps:
                raise SettingError("target_msd_db is set with best_steps; use one of them")

    def _take_systems(self) -> None:
        object.__setattr__(self, "system", as_draw("system", self.system))
        if not isinstance(self.changes, Mapping):
            raise SettingError("changes is no mapping; use changes={iteration: system}")
        for iteration in self.changes:
            check_count("a change's iteration", iteration, least=1)
            if iteration > (latest := self.iterations - self.steady_iterations):
                raise SettingError(
                    f"changes is set at iteration {iteration}, within the steady window or past"
                    f" it; use at most {latest}, or more iterations"
                )
        changes = {at: as_draw("a changed system", self.changes[at]) for at in sorted(self.changes)}
        object.__setattr__(self, "changes", MappingProxyType(changes))
        check_count("taps", self.taps, least=1)
        if np.ndim(self.active_taps) != 1:
            raise SettingError(f"active_taps is {self.active_taps!r}; use a tuple such as (4, 16)")
        for count in self.active_taps:
            check_count("active_taps", count, least=1)
            check_range("active_taps", count, 1, self.taps)
        object.__setattr__(self, "active_taps", tuple(map(int, self.active_taps)))
        if self.active_taps and self.system is not block_sparse_system:
            raise SettingError("active_taps is set with a system, and draws its own; use one")
        if self.taps != PAPER_TAPS and not self.active_taps:
            raise SettingError("taps is set without active_taps; pad the system with zeros instead")

    def _take_input(self) -> None:
        if self.input is None:
            return
        object.__setattr__(self, "input", samples := samples_of("input", self.input))
        if samples.size < self.iterations:
            raise SettingError(
                f"input is {samples.size} samples long; use at most as many iterations"
            )
        if self.input_pole:
            raise SettingError("input_pole is set with a recorded input; use input_pole=0")


_PAPER = {
    1: Experiment(
        "Gaussian noise, each filter's own step",
        steps=(0.01,),
        own_steps={"LMS": 0.006, "RZA-LMS": 0.008},
    ),
    2: Experiment(
        "Steady-state MSD against step size",
        steps=tuple(np.linspace(0.0005, 0.01, 10).tolist()),
        iterations=4000,
        steady_iterations=1000,
    ),
    3: Experiment("One common step", steps=(0.0026,), iterations=4000),
    4: Experiment(
        "Correlated input",
        steps=(0.002,),
        iterations=8000,
        input_pole=0.85,
        input_drive_power=0.7,
        snr_db=25,
    ),
    5: Experiment(
        "Impulsive noise",
        steps=(0.005,),
        own_steps={"LMS": 0.0039, "RZA-LMS": 0.0042},
        impulse_probability=0.2,
    ),
}


def users_steps(experiment: Experiment) -> Mapping[str, float]:
    """`own_steps`, unless they came with one of the paper's experiments and name its filters."""
    is_papers = any(experiment.own_steps == each.own_steps for each in _PAPER.values())
    return {} if is_papers else experiment.own_steps


def paper_experiment(number: int, *, literal: bool = False) -> Experiment:
    """Experiment 1 to 5. `literal` gives experiment 5 its noise as printed."""
    if number not in _PAPER:
        raise SettingError(f"the paper has no experiment {number!r}; use 1 to {len(_PAPER)}")
    experiment = _PAPER[number]
    if literal and experiment.impulse_probability:
        # The printed background has unit variance, and so has the system's output.
        return replace(experiment, snr_db=0)
    return experiment
