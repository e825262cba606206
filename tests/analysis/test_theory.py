from dataclasses import replace

import numpy as np
import pytest

from echo_ddsaf.analysis import Experiment, run, theory
from echo_ddsaf.filters import DDSAF, LMS, RZALMS
from tests.analysis.paper_runs import paper_run, shares_paper_runs

SYSTEM = np.zeros(128)
SYSTEM[[20, 21, 70, 71]] = 0.7, -0.5, 0.1, -0.5
NOISE_POWER = 10**-3.5


def model(adaptive, input_power=1.0):
    noise_power = NOISE_POWER * input_power
    return theory.Model(adaptive, SYSTEM, noise_power=noise_power, input_power=input_power)


def simulate(make, mu, **settings):
    experiment = Experiment("", steps=(mu,), system=lambda _: SYSTEM, **settings)
    return run(experiment, {"filter": make}).best("filter")


def final_misses(make, samples, trials):
    rng = np.random.default_rng(0)
    for _ in range(trials):
        x, noise = rng.standard_normal((2, samples))
        adaptive = make()
        adaptive.process(x, np.convolve(x, SYSTEM)[:samples] + np.sqrt(NOISE_POWER) * noise)
        yield SYSTEM - adaptive.weights


def db(power):
    return 10 * np.log10(power)


@pytest.mark.parametrize(("mu", "power"), [(0.0026, 1), (0.01, 1), (0.0015, 4)])
def test_lms_reaches_its_known_floor(mu, power):
    floor = mu * 128 * NOISE_POWER * power / (2 - mu * power * 129)
    lms = model(LMS(128, mu), power)
    curve = simulate(LMS, mu, iterations=5000, input_drive_power=power)
    assert curve.steady_state_msd_db == pytest.approx(db(floor), abs=0.3)
    assert theory.steady_state_msd(lms) == pytest.approx(floor)
    assert theory.approximate_steady_state_msd(lms) == pytest.approx(mu * 64 * NOISE_POWER * power)
    assert theory.diffusion_steady_state_msd(lms) == pytest.approx(floor, rel=0.02)


def test_the_msd_recursion_follows_the_lms_learning_curve():
    predicted_db = db(theory.msd_trajectory(model(LMS(128, 0.0026)), 4000))
    assert np.abs(simulate(LMS, 0.0026, iterations=4000).msd_db - predicted_db).max() < 1.5


@pytest.mark.parametrize("make", [LMS, lambda taps, mu: DDSAF(taps, mu, 0.0056 * mu)])
def test_converges_just_inside_the_bound_and_diverges_well_outside(make):
    bound = theory.mean_square_step_bound(model(LMS(128, 1), 2))
    settings = dict(iterations=15_000, trials=5, input_drive_power=2)
    assert simulate(make, 0.95 * bound, **settings).steady_state_msd_db < -15
    assert simulate(make, 1.5 * bound, **settings).diverged_trials == 5
    assert theory.steady_state_msd(model(make(128, 1.01 * bound), 2)) == np.inf
    assert theory.diffusion_steady_state_msd(model(make(128, 1.01 * bound), 2)) == np.inf


@pytest.mark.parametrize(("share", "grows"), [(0.99, False), (1.01, True)])
def test_the_mean_grows_only_beyond_its_bound(share, grows):
    mu = share * theory.mean_step_bound(model(LMS(128, 1), 2))
    miss = theory.mean_trajectory(model(LMS(128, mu), 2), 20)[-1]
    assert (np.linalg.norm(miss) > 1) == grows


def test_active_taps_are_pulled_toward_zero_by_the_predicted_amount():
    def make():
        return DDSAF(128, 0.005, 1e-4)

    measured = np.mean(list(final_misses(make, 3000, 400)), axis=0)
    bias, active = theory.steady_state_bias(model(make())), SYSTEM != 0
    assert np.array_equal(np.sign(measured[active]), np.sign(SYSTEM[active]))
    assert measured[active] == pytest.approx(bias[active], rel=0.2)
    assert not bias[~active].any()
    assert np.abs(measured[~active]).max() < 0.2 * np.abs(bias[active]).min()


def test_the_mean_trajectory_follows_the_simulation():
    def make():
        return DDSAF(128, 0.001, 5.6e-6)

    # The input reaches tap i only at sample i, which the analysis leaves out.
    predicted = theory.mean_trajectory(model(make()), 1000)[999 - np.arange(128), np.arange(128)]
    assert np.mean(list(final_misses(make, 1000, 100)), axis=0) == pytest.approx(
        predicted, abs=0.01
    )


def test_the_recursions_end_at_the_closed_forms():
    ddsaf = model(DDSAF(128, 0.005, 1e-4))
    bias, msd = theory.steady_state_bias(ddsaf), theory.steady_state_msd(ddsaf)
    assert theory.mean_trajectory(ddsaf, 4000)[-1] == pytest.approx(bias, rel=0.04)
    assert theory.msd_trajectory(ddsaf, 4000)[-1] == pytest.approx(msd, rel=0.01)


def test_the_gain_is_the_difference_of_the_closed_forms():
    rza, ddsaf = model(RZALMS(128, 0.01, 5.6e-5)), model(DDSAF(128, 0.01, 5.6e-5))
    gain = theory.approximate_steady_state_msd(rza) - theory.approximate_steady_state_msd(ddsaf)
    assert theory.gain_over_rza(ddsaf) == pytest.approx(gain)
    assert gain > 0 == theory.gain_over_rza(rza)


@shares_paper_runs
@pytest.mark.parametrize("number", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_diffusion_holds_where_the_closed_form_misses(number, seed):
    result = paper_run(number, seed)
    measured_db = result.best("DD-SAF").steady_state_msd_db
    assert result.predicted_msd_db["diffusion"] == pytest.approx(measured_db, abs=1.5)
    assert result.predicted_msd_db["paper_approximate"] > measured_db + 5


@pytest.mark.parametrize(("beta_w", "power"), [(0, 1), (50, 1), (50, 0.25)])
def test_diffusion_holds_away_from_the_papers_settings(beta_w, power):
    def make(taps, mu):
        return RZALMS(taps, mu, 1e-5, beta_w=beta_w)

    mu = 0.004 / power
    predicted = theory.diffusion_steady_state_msd(model(make(128, mu), power))
    curve = simulate(make, mu, iterations=4000, input_drive_power=power)
    assert db(predicted) == pytest.approx(curve.steady_state_msd_db, abs=0.5)


@pytest.mark.parametrize(
    ("name", "value"), [("noise_power", 0), ("input_power", -1), ("system", [1.0]), ("filter", LMS)]
)
def test_a_bad_model_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        replace(model(LMS(128, 0.01)), **{name: value})
