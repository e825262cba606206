"""Runs any experiment with any filters."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from echo_ddsaf._errors import SettingError
from echo_ddsaf.analysis import theory
from echo_ddsaf.analysis._contenders import AdaptiveFilter, FilterMaker, paper_filters
from echo_ddsaf.analysis._curves import Curve, CurveSums
from echo_ddsaf.analysis._experiments import (
    PAPER_TAPS,
    Experiment,
    scattered_system,
    users_steps,
)
from echo_ddsaf.analysis._steps import chosen_curve
from echo_ddsaf.analysis._trials import Trial, draw_trial
from echo_ddsaf.filters import DDSAF, DivergenceError
from echo_ddsaf.filters._checks import check_count
from echo_ddsaf.filters._filter import Filter
from echo_ddsaf.filters._kernels import DIVERGENCE_RATIO, Vector

_KEPT_SAMPLES = 1 << 23  # of trials that a search for steps need not draw again: 128 MiB
_PREDICTIONS = {
    "paper_approximate": theory.approximate_steady_state_msd,
    "paper_full": theory.steady_state_msd,
    "diffusion": theory.diffusion_steady_state_msd,
}


@dataclass(frozen=True, eq=False)
class Result:
    """What `run` measured.

    Attributes
    ----------
    experiment : Experiment
    seed : int
    curves : mapping
        For each filter's name, one `Curve` a step size or a count of active taps.
    predicted_msd_db : mapping
        DD-SAF's steady state by `paper_approximate`, `paper_full` and `diffusion`, averaged over
        the trials' systems. Empty for a sweep, and where the theory's assumptions fail.
    """

    experiment: Experiment
    seed: int
    curves: Mapping[str, tuple[Curve, ...]]
    predicted_msd_db: Mapping[str, float]

    def best(self, name: str) -> Curve:
        """The filter's curve with the lowest steady state: its only one, unless a sweep."""
        return min(self.curves[name], key=lambda curve: curve.steady_state_msd_db)


def run(
    experiment: Experiment,
    filters: Mapping[str, FilterMaker] | None = None,
    *,
    seed: int = 0,
    on_trial: Callable[[], object] | None = None,
) -> Result:
    """Run every filter on the same signals in each trial, in the calling thread.

    Parameters
    ----------
    experiment : Experiment
    filters : mapping, optional
        For each name, a function of `(taps, mu)` that makes a fresh `AdaptiveFilter`.
        The default is `paper_filters()`.
    seed : int
    on_trial : callable, optional
        Called once for each trial, at each count of active taps, to show progress.
    """
    check_count("seed", seed, least=0)
    makers = paper_filters() if filters is None else filters
    if not makers or not all(map(callable, makers.values())):
        raise SettingError("filters must map at least one name to a function of (taps, mu)")
    for name in users_steps(experiment):
        if name not in makers:
            raise SettingError(
                f"own_steps names {name!r}, which is no filter here; use one of {list(makers)}"
            )
    run_point = _run_at_found_steps if experiment._finds_steps else _run_at_given_steps
    points = [
        run_point(point, makers, seed, on_trial or (lambda: None)) for point in _points(experiment)
    ]
    curves = {name: tuple(curve for point in points for curve in point[name]) for name in makers}
    if (target_db := experiment.target_msd_db) is not None:
        for name, row in curves.items():
            if (level_db := max(curve.steady_state_msd_db for curve in row)) > target_db:
                warnings.warn(
                    f"{name} gets no lower than {level_db:.1f} dB in {experiment.title!r}, so it"
                    f" misses the target of {target_db:g} dB",
                    stacklevel=2,
                )
    return Result(experiment, seed, curves, _predictions_db(experiment, makers, seed))


def _points(experiment: Experiment) -> list[Experiment]:
    """A sweep over sparseness is one experiment for each count of active taps."""
    draws = [
        partial(scattered_system, taps=experiment.taps, active=n) for n in experiment.active_taps
    ]
    return [
        replace(experiment, system=draw, active_taps=(), taps=PAPER_TAPS) for draw in draws
    ] or [experiment]


def _run_at_given_steps(
    experiment: Experiment,
    makers: Mapping[str, FilterMaker],
    seed: int,
    on_trial: Callable[[], object],
) -> dict[str, list[Curve]]:
    sums = {
        name: [
            _no_trials(experiment, experiment.own_steps.get(name, mu)) for mu in experiment.steps
        ]
        for name in makers
    }
    for index in range(experiment.trials):
        trial = draw_trial(experiment, seed, index)
        for name, make in makers.items():
            for total in sums[name]:
                total.add(_deviation(make(trial.system.size, total.mu), trial))
        on_trial()
    return {name: [total.curve() for total in totals] for name, totals in sums.items()}


def _run_at_found_steps(
    experiment: Experiment,
    makers: Mapping[str, FilterMaker],
    seed: int,
    on_trial: Callable[[], object],
) -> dict[str, list[Curve]]:
    """The search runs the very trials that are reported, so its step is stable in all of them."""
    trial_of = lru_cache(_KEPT_SAMPLES // experiment.iterations)(
        partial(draw_trial, experiment, seed)
    )

    def measure(make: FilterMaker, mu: float, trials: int) -> Curve:
        total = _no_trials(experiment, mu)
        for trial in map(trial_of, range(trials)):
            total.add(_deviation(make(trial.system.size, mu), trial))
        return total.curve()

    curves, trials, shown = {}, experiment.trials, 0
    for done, (name, make) in enumerate(makers.items(), 1):
        mu = users_steps(experiment).get(name)
        if mu is None:
            curve = chosen_curve(partial(measure, make), trials, experiment.target_msd_db)
        else:
            curve = measure(make, mu, trials)
        curves[name] = [curve]
        while shown < trials * done // len(makers):
            on_trial()
            shown += 1
    return curves


def _no_trials(experiment: Experiment, mu: float) -> CurveSums:
    last_change = max(experiment.changes, default=0)
    return CurveSums(float(mu), experiment.iterations, experiment.steady_iterations, last_change)


def _deviation(contender: AdaptiveFilter, trial: Trial) -> Vector | None:
    """`|system - weights|^2` after each sample, or `None` if the filter diverged."""
    # Only the project's own classes: a subclass may have its own `process`.
    is_compiled = type(contender).__module__.startswith("echo_ddsaf.filters.")
    learn = (
        contender._learning_curve
        if isinstance(contender, Filter) and is_compiled
        else partial(_learning_curve, contender)
    )
    try:
        return np.concatenate(
            [learn(trial.x[span], trial.d[span], w) for span, w in trial.stretches]
        )
    except DivergenceError:
        return None


def _learning_curve(contender: AdaptiveFilter, x: Vector, d: Vector, system: Vector) -> Vector:
    limit = DIVERGENCE_RATIO**2 * (system @ system)
    deviation = np.empty(d.size)
    for n in range(d.size):
        contender.process(x[n : n + 1], d[n : n + 1])
        weights = np.asarray(contender.weights)
        if weights.shape != system.shape:
            raise SettingError(
                f"{type(contender).__name__}.weights has shape {weights.shape}; "
                f"use {system.shape}, one weight a tap"
            )
        miss = system - weights
        deviation[n] = miss @ miss
        if not deviation[n] <= limit:
            raise DivergenceError
    return deviation


def _predictions_db(
    experiment: Experiment, makers: Mapping[str, FilterMaker], seed: int
) -> dict[str, float]:
    is_white = experiment.input is None and not experiment.input_pole
    is_plain = not (experiment._sweep or experiment._finds_steps or experiment.changes)
    if "DD-SAF" not in makers or not is_white or not is_plain:
        return {}
    mu, predictions = experiment.own_steps.get("DD-SAF", experiment.steps[0]), []
    for index in range(experiment.trials):
        trial = draw_trial(experiment, seed, index)
        predictions.append(_predict(makers["DD-SAF"](trial.system.size, mu), trial, experiment))
    return {
        key: float(10 * np.log10(np.mean([prediction[key] for prediction in predictions])))
        for key in _PREDICTIONS
        if all(predictions)
    }


def _predict(contender: AdaptiveFilter, trial: Trial, experiment: Experiment) -> dict[str, float]:
    if type(contender) is not DDSAF:
        return {}
    model = theory.Model(
        contender,
        trial.system,
        noise_power=trial.noise_power,
        input_power=experiment.input_drive_power,
    )
    mu, rho, *_ = contender._parameters
    # The theory needs a stable step, and an attraction weaker than the gradient's pull.
    if mu >= theory.mean_square_step_bound(model) or rho >= mu * model.input_power:
        return {}
    return {key: predict(model) for key, predict in _PREDICTIONS.items()}
