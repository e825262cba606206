"""The state and the stream handling that all the filters share."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._kernels import bind
from echo_ddsaf.filters._checks import as_signal, check_count
from echo_ddsaf.filters._kernels import DDSAF_RULE, Vector, adapt

_NOTHING = np.empty(0)


@cache
def _compiled_adapt() -> Callable[..., int]:
    return bind(adapt, None, int, *[np.float64] * 6, int, *[np.float64] * 3)


class DivergenceError(EchoError, ArithmeticError):
    """The step is too large for the input. The message gives the stability bound."""


class Filter:
    """A subclass names its rule, and hands over that rule's parameters, the step first."""

    _RULE = DDSAF_RULE

    def __init__(self, taps: int, *parameters: float, warmup: int = 0) -> None:
        check_count("taps", taps, least=1)
        self._taps = int(taps)
        self._warmup = int(warmup)
        self._parameters = tuple(map(float, parameters))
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
            self._RULE,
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
            sample = self._samples + last
            remedy = self._remedy(padded[last : last + self._taps][-(sample + 1) :])
            self.reset()
            raise DivergenceError(
                f"{type(self).__name__} diverged at sample {sample} with {remedy}"
            )
        self._history = padded[d.size :].copy()
        self._samples += d.size
        return error, deviation

    def _remedy(self, window: Vector) -> str:
        with np.errstate(over="ignore", divide="ignore"):
            bound = 2 / ((self._taps + 1) * np.mean(window**2))
        return (
            f"mu = {self._parameters[0]:g}; keep mu below the stability bound 2 / ((taps + 1) * "
            f"input power), here {bound:.3g}, and well below it if the input is correlated"
        )
