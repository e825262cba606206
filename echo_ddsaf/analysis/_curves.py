"""Learning curves: the mean over trials, its interval, and the figures read from it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from echo_ddsaf.filters._kernels import Vector

CONFIDENCE = 0.95
CONVERGED_MARGIN_DB = 3.0  # within a factor of two of the steady state
SETTLED_SLOPE_DB = 1.0  # a larger change between the steady window's halves is no steady state
_DB_PER_NEPER = 10 / np.log(10)


@dataclass(frozen=True, eq=False)
class Curve:
    """One filter at one step size. Intervals are 95%, over trials, and `None` for one trial.

    Attributes
    ----------
    mu : float
        The step size.
    msd_db, msd_ci95_db : ndarray
        Mean-square deviation after each update, and its low and high edge, `(2, iterations)`.
    steady_state_msd_db, steady_state_ci95_db
        Its mean over the steady window. Infinite, with no interval, if any trial diverged.
    iterations_to_converge, iterations_ci95
        Updates until the curve, and its edges, first come within 3 dB of the steady state.
        They count from the system's last change. `None` if it never settled, or learned less
        than 3 dB.
    diverged_trials : int
    """

    mu: float
    msd_db: Vector
    msd_ci95_db: Vector | None
    steady_state_msd_db: float
    steady_state_ci95_db: tuple[float, float] | None
    iterations_to_converge: int | None
    iterations_ci95: tuple[int, int] | None
    diverged_trials: int


class CurveSums:
    """Running sums over trials, so that memory does not grow with their number."""

    def __init__(
        self, mu: float, iterations: int, steady_iterations: int, last_change: int = 0
    ) -> None:
        self.mu = mu
        self._last_change = last_change
        self._steady_iterations = steady_iterations
        self._trials = 0
        self._diverged = 0
        # One entry an iteration, then one for the steady window's mean.
        self._sum = np.zeros(iterations + 1)
        self._sum_of_squares = np.zeros(iterations + 1)

    def add(self, deviation: Vector | None) -> None:
        """Take one trial's squared deviation, or `None` if it diverged."""
        self._trials += 1
        if deviation is None:
            self._diverged += 1
            return
        values = np.append(deviation, deviation[-self._steady_iterations :].mean())
        self._sum += values
        self._sum_of_squares += values**2

    def curve(self) -> Curve:
        if self._diverged:
            endless = np.full(self._sum.size - 1, np.inf)
            return Curve(self.mu, endless, None, np.inf, None, None, None, self._diverged)
        mean = np.maximum(self._sum / self._trials, np.finfo(float).tiny)
        mean_db = 10 * np.log10(mean)
        msd_db, steady_db = mean_db[:-1], float(mean_db[-1])
        target_db = steady_db + CONVERGED_MARGIN_DB
        since = self._last_change
        learned = msd_db[since] > target_db and self._settled(mean[:-1])
        converged = _first_below(msd_db[since:], target_db) if learned else None
        if self._trials == 1:
            return Curve(self.mu, msd_db, None, steady_db, None, converged, None, 0)

        edges_db = mean_db + np.outer([-1, 1], self._half_width_db(mean))
        band_db, (low_db, high_db) = edges_db[:, :-1], edges_db[:, -1].tolist()
        early, late = (_first_below(edge[since:], target_db) for edge in band_db)
        span = (early, late) if converged and early and late else None
        return Curve(self.mu, msd_db, band_db, steady_db, (low_db, high_db), converged, span, 0)

    def _half_width_db(self, mean: Vector) -> Vector:
        # Student's t on the logarithm of the mean, whose standard error is that of the mean over
        # the mean. Unlike an interval on the mean itself, it cannot reach below zero power.
        freedom = self._trials - 1
        variance = np.maximum(self._sum_of_squares / self._trials - mean**2, 0) / freedom
        quantile = float(stdtrit(freedom, (1 + CONFIDENCE) / 2))
        return np.asarray(_DB_PER_NEPER * quantile * np.sqrt(variance) / mean)

    def _settled(self, msd: Vector) -> bool:
        first, second = np.array_split(msd[-self._steady_iterations :], 2)
        return bool(abs(10 * np.log10(first.mean() / second.mean())) < SETTLED_SLOPE_DB)


def _first_below(curve_db: Vector, target_db: float) -> int | None:
    below = np.flatnonzero(curve_db <= target_db)
    return int(below[0]) + 1 if below.size else None
