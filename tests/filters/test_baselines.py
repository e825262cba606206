import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from echo_ddsaf.filters import IPNLMS, L0LMS, LMS, NLMS, PNLMS, RLS, ZALMS, DivergenceError
from tests.filters.test_adaptive import signals

TAPS = 37  # no multiple of a vector's width
X, D, SYSTEM = signals(600, TAPS, pole=0.5)
WINDOWS = sliding_window_view(np.pad(X, (TAPS - 1, 0)), TAPS)[:, ::-1]


def nlms(w, x, e, mu, delta):
    return mu * e * x / (x @ x + delta)


def pnlms(w, x, e, mu, rho, delta_p, delta):
    gamma = np.maximum(rho * max(delta_p, *np.abs(w)), np.abs(w))
    g = np.diag(gamma / gamma.sum())
    return mu * e * g @ x / (x @ g @ x + delta / TAPS)


def ipnlms(w, x, e, mu, alpha, epsilon, delta):
    k = np.diag((1 - alpha) / (2 * TAPS) + (1 + alpha) * abs(w) / (2 * abs(w).sum() + epsilon))
    return mu * e * k @ x / (x @ k @ x + delta / TAPS)


def za_lms(w, x, e, mu, rho):
    return mu * e * x - rho * np.sign(w)


def l0_lms(w, x, e, mu, kappa, beta):
    return mu * e * x + kappa * np.where(abs(w) <= 1 / beta, beta**2 * w - beta * np.sign(w), 0)


UPDATES = {NLMS: nlms, PNLMS: pnlms, IPNLMS: ipnlms, ZALMS: za_lms, L0LMS: l0_lms}
PARAMETERS = {
    NLMS: dict(mu=0.7, delta=0.1),
    PNLMS: dict(mu=0.7, rho=0.05, delta_p=0.02, delta=0.1),
    IPNLMS: dict(mu=0.7, alpha=-0.4, epsilon=0.01, delta=0.1),
    ZALMS: dict(mu=0.02, rho=1e-4),
    L0LMS: dict(mu=0.02, kappa=1e-5, beta=8),
    RLS: dict(forgetting=0.99, delta=0.1),
}


def made(kind, **changes):
    return kind(TAPS, **PARAMETERS[kind] | changes)


@pytest.mark.parametrize("kind", UPDATES)
def test_each_is_its_papers_update(kind):
    w, errors = np.zeros(TAPS), []
    for x, d in zip(WINDOWS, D, strict=True):
        errors.append(d - w @ x)
        w = w + UPDATES[kind](w, x, errors[-1], **PARAMETERS[kind])
    f = made(kind)
    assert np.abs(f.process(X, D) - errors).max() < 1e-9
    assert np.abs(f.weights - w).max() < 1e-9
    assert np.abs(w - SYSTEM).max() < 0.03


def test_rls_solves_the_weighted_normal_equations():
    f = made(RLS)
    f.process(X[:100], D[:100])
    weighted = WINDOWS[:100].T * 0.99 ** np.arange(99, -1, -1)
    matrix = weighted @ WINDOWS[:100] + 0.1 * 0.99**100 * np.eye(TAPS)
    assert np.abs(f.weights - np.linalg.solve(matrix, weighted @ D[:100])).max() < 1e-9


@pytest.mark.parametrize(
    ("ours", "name", "theirs"),
    [
        (LMS(TAPS, 0.01), "FilterLMS", dict(mu=0.01)),
        (made(NLMS), "FilterNLMS", dict(mu=0.7, eps=0.1)),
        (made(RLS), "FilterRLS", dict(mu=0.99, eps=0.1)),
    ],
)
def test_padasip_agrees(ours, name, theirs):
    peer = getattr(pytest.importorskip("padasip").filters, name)(TAPS, w="zeros", **theirs)
    assert np.abs(ours.process(X, D) - peer.run(D, WINDOWS)[1]).max() < 1e-8
    assert np.abs(ours.weights - peer.w).max() < 1e-8


@pytest.mark.parametrize("even", [made(PNLMS, rho=1), made(IPNLMS, alpha=-1)])
def test_even_gains_give_nlms(even):
    assert np.abs(even.process(X, D) - made(NLMS).process(X, D)).max() < 1e-9


@pytest.mark.parametrize("kind", PARAMETERS)
@settings(deadline=None, derandomize=True, max_examples=10)
@given(cuts=st.lists(st.integers(0, X.size), max_size=6))
def test_cutting_the_stream_and_copying_the_filter_change_nothing(kind, cuts):
    f, errors = made(kind), []
    for block in zip(np.split(X, sorted(cuts)), np.split(D, sorted(cuts)), strict=True):
        f = pickle.loads(pickle.dumps(copy.deepcopy(f)))
        errors.append(f.process(*block))
    f.reset()
    assert np.array_equal(np.concatenate(errors), f.process(X, D))


@pytest.mark.parametrize("kind", PARAMETERS)
def test_a_long_silence_does_no_harm(kind):
    f = made(kind)
    f.process(np.zeros(80_000), np.zeros(80_000))
    assert np.array_equal(f.process(X, D), made(kind).process(X, D))


def test_rls_stays_accurate_over_a_long_run():
    x, d, system = signals(100_000, TAPS, pole=0.95)
    f = made(RLS)
    f.process(x, d)
    assert np.abs(f.weights - system).max() < 0.02


@pytest.mark.parametrize(
    ("f", "x", "remedy"),
    [
        *[(made(kind, mu=3), X, "bound of 2") for kind in (NLMS, PNLMS, IPNLMS)],
        (made(L0LMS, mu=0.2), X, "stability bound 2 /"),
        (made(RLS, forgetting=0.1), np.ones(X.size), "nearer to 1"),
    ],
)
def test_divergence_names_the_remedy(f, x, remedy):
    with pytest.raises(DivergenceError, match=remedy):
        f.process(x, D)
    assert not f.weights.any()


@pytest.mark.parametrize("kind", PARAMETERS)
def test_a_bad_parameter_is_named(kind):
    for name in ("taps", *PARAMETERS[kind]):
        for value in (-2, np.nan, np.inf, "1", True):
            with pytest.raises(ValueError, match=f"^{name} is"):
                kind(**{"taps": TAPS} | PARAMETERS[kind] | {name: value})


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [(RLS, "forgetting", 1.01), (RLS, "taps", 10**5), (IPNLMS, "alpha", 1), (NLMS, "delta", 0)],
)
def test_the_edges_of_a_range_are_refused(kind, name, value):
    with pytest.raises(ValueError, match=f"^{name} is"):
        kind(**{"taps": TAPS} | PARAMETERS[kind] | {name: value})
