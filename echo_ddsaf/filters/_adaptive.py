"""LMS, RZA-LMS and DD-SAF: one recursion, with more of its terms switched on in each."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._kernels import bind
from echo_ddsaf.filters._checks import as_signal, check_count, check_number
from echo_ddsaf.filters._kernels import Vector, adapt

_NOTHING = np.empty(0)


@cache
def _compiled_adapt() -> Callable[..., int]:
    return bind(adapt, None, *[np.float64] * 6, int, *[np.float64] * 3)


class DivergenceError(EchoError, ArithmeticError):
    """The step is too large for the input. The message gives the stability bound."""


class _Filter:
    """The state and the stream handling that the three filters share."""

    def __init__(
        self,
        taps: int,
        mu: float,
        rho: float = 0.0,
        beta_w: float = 0.0,
        beta_q: float = 0.0,
        gamma: float = 0.0,
        warmup: int = 0,
    ) -> None:
        check_count("taps", taps, least=1)
        check_count("warmup", warmup, least=0)
        check_number("mu", mu, positive=True)
        check_number("rho", rho)
        check_number("beta_w", beta_w)
        check_number("beta_q", beta_q)
        check_number("gamma", gamma, below=1)
        self._taps = int(taps)
        self._warmup = int(warmup)
        self._parameters = (float(mu), float(rho), float(beta_w), float(beta_q), float(gamma))
        self.reset()

    @property
    def weights(self) -> Vector:
        """A copy of the estimated response, tap 0 first."""
        return self._w[::-1].copy()

    def reset(self) -> None:
        """Forget everything, and start the warm-up again."""
        self._w = np.zeros(self._taps)
        self._q = np.zeros(self._taps)
        self._history = np.zeros(self._taps - 1)
        self._scale = np.zeros(1)
        self._samples = 0

    def process(self, x: ArrayLike, d: ArrayLike) -> Vector:
        """Adapt to a block, and return each sample's error from before its update.

        State carries across calls, and the result does not depend on how a stream is cut.

        Parameters
        ----------
        x, d : array_like
            The input and the desired signal: real, finite, 1-D and of one length.

        Raises
        ------
        ValueError
            For any other `x` or `d`. The filter is left as it was.
        DivergenceError
            If the error grows without bound. The filter is reset.
        """
        return self._run(x, d, _NOTHING)[0]

    def _learning_curve(self, x: ArrayLike, d: ArrayLike, system: Vector) -> Vector:
        """Like `process`, but return `|system - weights|^2` after each sample."""
        self._check_system(system)
        return self._run(x, d, np.array(system[::-1], np.float64))[1]

    def _check_system(self, system: Vector) -> None:
        if system.shape != (self._taps,):
            raise SettingError(f"taps is {self._taps}; use the system's {system.size}")

    def _run(self, x: ArrayLike, d: ArrayLike, system: Vector) -> tuple[Vector, Vector]:
        x, d = as_signal("x", x), as_signal("d", d)
        if x.size != d.size:
            raise SettingError(f"x has {x.size} samples and d has {d.size}; use equal lengths")
        padded = np.concatenate((self._history, x))
        error = np.empty(d.size)
        deviation = np.empty(d.size) if system.size else _NOTHING
        # An unpickled filter's state may lie in a buffer that it must not write to.
        self._w, self._q, self._scale = (
            np.require(state, np.float64, ("C", "A", "W"))
            for state in (self._w, self._q, self._scale)
        )
        done = _compiled_adapt()(
            self._w,
            self._q,
            self._scale,
            padded,
            d,
            np.array(self._parameters),
            min(self._warmup - self._samples, d.size),
            system,
            error,
            deviation,
        )
        if done < d.size or not np.isfinite(self._w).all():
            last = min(done, d.size - 1)
            message = self._divergence(self._samples + last, padded[last : last + self._taps])
            self.reset()
            raise DivergenceError(message)
        self._history = padded[d.size :].copy()
        self._samples += d.size
        return error, deviation

    def _divergence(self, sample: int, window: Vector) -> str:
        with np.errstate(over="ignore", divide="ignore"):
            power = np.mean(window[-(sample + 1) :] ** 2)
            bound = 2 / ((self._taps + 1) * power)
        return (
            f"{type(self).__name__} diverged at sample {sample} with mu = "
            f"{self._parameters[0]:g}; keep mu below the stability bound 2 / ((taps + 1) * input "
            f"power), here {bound:.3g}, and well below it if the input is correlated"
        )


class LMS(_Filter):
    """Least mean squares: `w += mu e x`.

    Parameters
    ----------
    taps : int
        Length of the response.
    mu : float
        Step size, below `2 / ((taps + 1) * input power)`.
    """

    def __init__(self, taps: int, mu: float) -> None:
        super().__init__(taps, mu)


class RZALMS(_Filter):
    """Reweighted zero-attracting LMS: `w += mu e x - rho sgn(w) / (1 + beta_w |w|)`.

    The parameters are those of `DDSAF`. The paper gives this filter no warm-up.
    """

    def __init__(
        self, taps: int, mu: float, rho: float, *, beta_w: float = 50.0, warmup: int = 0
    ) -> None:
        super().__init__(taps, mu, rho, beta_w, warmup=warmup)


class DDSAF(_Filter):
    """The dual-domain sparse adaptive filter: the paper's Algorithm 1, with its defaults.

    Parameters
    ----------
    taps : int
        Length of the response.
    mu : float
        Step size, below `2 / ((taps + 1) * input power)`.
    rho : float
        Attraction toward zero. The paper's experiments use `0.0056 * mu`.
    beta_w, beta_q : float
        How far a large weight, and a large error memory, shield a tap from the attraction.
    gamma : float
        Forgetting factor of the error memory, from 0 to below 1.
    warmup : int
        Attraction acts on samples `n > warmup`, counting from 0.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> f = DDSAF(taps=16, mu=0.01, rho=5.6e-5)
    >>> error = f.process(x, np.convolve(x, [0, 0, 0.5])[: x.size])
    >>> round(float(f.weights[2]), 2)
    0.5
    """

    def __init__(
        self,
        taps: int,
        mu: float,
        rho: float,
        *,
        beta_w: float = 50.0,
        beta_q: float = 2.0,
        gamma: float = 0.97,
        warmup: int = 200,
    ) -> None:
        super().__init__(taps, mu, rho, beta_w, beta_q, gamma, warmup)
