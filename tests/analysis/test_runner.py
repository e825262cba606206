from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from echo_ddsaf.analysis import Experiment, paper_experiment, paper_filters, run
from echo_ddsaf.analysis._trials import draw_trial
from echo_ddsaf.filters import LMS
from tests.analysis.paper_runs import paper_run, shares_paper_runs

# LMS, RZA-LMS and DD-SAF. Experiments 1, 3 and 5 are from an independent implementation.
# Experiments 2 and 4 are this one's long-run values: that one's single runs lie 1.1 to 1.6 dB away.
REFERENCE_DB = {
    1: (-37.0, -39.6, -42.3),
    2: (-42.0, -48.1, -48.5),
    3: (-42.1, -48.3, -48.8),
    4: (-28.1, -30.5, -32.5),
    5: (-26.5, -27.2, -27.5),
}
SMALL = Experiment("small", steps=(0.006,), trials=2)


class PlainLMS:
    def __init__(self, taps, mu):
        self.weights, self.window, self.mu = np.zeros(taps), np.zeros(taps), mu

    def process(self, x, d):
        self.window = np.concatenate((x, self.window[:-1]))
        self.weights += self.mu * (d[0] - self.weights @ self.window) * self.window


# Experiment 2 takes as long as all the others, and its best step is experiment 3 again.
@shares_paper_runs
@pytest.mark.parametrize(("number", "seed"), [(2, 0), *product([1, 3, 4, 5], range(3))])
def test_the_experiments_meet_their_reference_values(number, seed):
    result = paper_run(number, seed)
    for name, reference_db in zip(result.curves, REFERENCE_DB[number], strict=True):
        curve = result.best(name)
        low_db, high_db = curve.steady_state_ci95_db
        # The drawn systems alone move experiments 2 to 4 by more than 0.8 dB.
        assert (
            abs(curve.steady_state_msd_db - reference_db) < 0.8 or low_db < reference_db < high_db
        )
        assert number != 2 or round(curve.mu, 4) == 0.0026


def test_a_filter_of_ones_own_sees_the_same_signals():
    result = run(SMALL, {"LMS": LMS, "own": PlainLMS})
    assert result.best("own").msd_db == pytest.approx(result.best("LMS").msd_db, abs=1e-6)


def test_a_subclass_runs_its_own_process():
    class Frozen(LMS):
        def process(self, x, d):
            return d

    curve = run(SMALL, {"frozen": Frozen}).best("frozen")
    assert curve.steady_state_msd_db == pytest.approx(0, abs=1e-9)
    assert curve.iterations_to_converge is None


def test_a_filter_cannot_change_the_signals():
    class Vandal(PlainLMS):
        def process(self, x, d):
            d *= 0

    with pytest.raises(ValueError, match="read-only"):
        run(SMALL, {"vandal": Vandal})


@pytest.mark.parametrize("make", [LMS, PlainLMS])
def test_a_wrong_length_is_refused(make):
    with pytest.raises(ValueError, match="128"):
        run(SMALL, {"short": lambda _, mu: make(1, mu)})


@pytest.mark.parametrize("make", [LMS, PlainLMS])
def test_a_sweep_goes_on_past_divergence(make):
    result = run(replace(SMALL, steps=(0.1, 0.006)), {"f": make})
    assert [curve.diverged_trials for curve in result.curves["f"]] == [2, 0]
    assert result.best("f").mu == 0.006


def test_iterations_to_converge_follow_the_lms_rate():
    curve = run(replace(SMALL, trials=50), {"LMS": LMS}).best("LMS")
    db_per_step = 10 * np.log10(1 - 2 * 0.006 + 0.006**2 * 129)
    expected = curve.steady_state_msd_db / db_per_step
    assert curve.iterations_to_converge == pytest.approx(expected, rel=0.15)
    assert curve.iterations_ci95[0] < curve.iterations_to_converge < curve.iterations_ci95[1]


def test_a_curve_that_still_falls_has_not_converged():
    assert run(replace(SMALL, iterations=700)).best("LMS").iterations_to_converge is None


def test_the_interval_covers_the_mean_95_times_in_100():
    experiment = Experiment(
        "", steps=(0.05,), iterations=200, steady_iterations=50, trials=10, system=lambda _: [1, 0]
    )
    curves = [run(experiment, {"LMS": LMS}, seed=seed).best("LMS") for seed in range(400)]
    mean_db = 10 * np.log10(np.mean([10 ** (c.steady_state_msd_db / 10) for c in curves]))
    low_db, high_db = np.transpose([curve.steady_state_ci95_db for curve in curves])
    assert 0.9 < np.mean((low_db < mean_db) & (mean_db < high_db)) < 0.98


@pytest.mark.parametrize(
    ("number", "literal", "input_power", "snr_db"),
    [(1, False, 1, 35), (4, False, 2.523, 25), (5, False, 1, 21.8), (5, True, 1, -13.2)],
)
def test_the_signals_have_their_stated_powers(number, literal, input_power, snr_db):
    experiment = replace(paper_experiment(number, literal=literal), iterations=200_000)
    trial = draw_trial(experiment, 0, 0)
    echo = np.convolve(trial.x, trial.system)[: trial.x.size]
    assert np.var(trial.x) == pytest.approx(input_power, rel=0.03)
    assert np.var(trial.d - echo) == pytest.approx(trial.noise_power, rel=0.03)
    assert 10 * np.log10(np.var(echo) / trial.noise_power) == pytest.approx(snr_db, abs=0.2)


def test_the_printed_parameters_learn_nothing():
    result = run(replace(paper_experiment(3), trials=5), paper_filters(literal=True))
    assert result.best("RZA-LMS").steady_state_msd_db == pytest.approx(1.0, abs=0.3)
    assert result.best("DD-SAF").steady_state_msd_db == pytest.approx(1.2, abs=0.3)
    assert not result.predicted_msd_db


def test_the_ablation_differs_only_after_the_warm_up():
    result = run(replace(paper_experiment(1), trials=10), paper_filters(ablation=True))
    full, ablated = result.best("DD-SAF"), result.best("DD-SAF (beta_q=0)")
    assert np.array_equal(full.msd_db[:201], ablated.msd_db[:201])
    assert 0.2 < full.steady_state_msd_db - ablated.steady_state_msd_db < 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("steps", ()),
        ("steps", 0.01),
        ("trials", 0),
        ("iterations", 100),
        ("system", [0.0]),
        ("input_pole", 1),
        ("snr_db", np.nan),
        ("impulse_probability", 2),
    ],
)
def test_a_bad_description_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} is"):
        replace(SMALL, **{name: value})
