"""The filters that a new one is usually compared with, where their recursion is not DD-SAF's."""

import numpy as np

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import check_range
from echo_ddsaf.filters import _kernels
from echo_ddsaf.filters._checks import check_count, check_number
from echo_ddsaf.filters._filter import Filter
from echo_ddsaf.filters._kernels import Vector

MAX_RLS_TAPS = 8192  # its matrix then takes 512 MiB
_PNLMS_FLOOR_TAPS = 5  # rho = 5 / taps is the usual choice


class L0LMS(Filter):
    """LMS with an l0 penalty: `w += mu e x - kappa beta sgn(w) max(1 - beta |w|, 0)`.

    Only taps smaller than `1 / beta` are attracted. Gu, Jin and Mei, "l0 norm constraint LMS
    algorithm for sparse system identification", IEEE Signal Processing Letters, 2009.
    """

    _RULE = _kernels.L0_RULE

    def __init__(self, taps: int, mu: float, kappa: float, *, beta: float = 10.0) -> None:
        check_number("mu", mu, positive=True)
        check_number("kappa", kappa)
        check_number("beta", beta)
        super().__init__(taps, mu, kappa, beta)


class _Normalised(Filter):
    def __init__(self, taps: int, mu: float, delta: float, *more: float) -> None:
        check_number("mu", mu, positive=True)
        check_number("delta", delta, positive=True)
        super().__init__(taps, mu, delta, *more)

    def _remedy(self, window: Vector) -> str:
        return (
            f"mu = {self._parameters[0]:g}; keep mu below the stability bound of 2, and raise"
            " delta if the input has pauses"
        )


class NLMS(_Normalised):
    """Normalised LMS: `w += mu e x / (x . x + delta)`, for `mu` below 2.

    `delta` limits the step while the input is weak. Nagumo and Noda, "A learning method for system
    identification", IEEE Transactions on Automatic Control, 1967.
    """

    _RULE = _kernels.NLMS_RULE

    def __init__(self, taps: int, mu: float, *, delta: float = 1e-3) -> None:
        super().__init__(taps, mu, delta)


class PNLMS(_Normalised):
    """Proportionate NLMS: `w += mu e g x / (x . g x + delta)`, so that large taps move faster.

    `g = max(|w|, rho max(delta_p, largest |w|))`, scaled to a mean of 1, so `mu` and `delta` mean
    what they do in `NLMS`. `rho` is `5 / taps` by default, and 1 gives NLMS. `delta_p` starts the
    filter while all taps are zero.

    Duttweiler, "Proportionate normalized least-mean-squares adaptation in echo cancelers", IEEE
    Transactions on Speech and Audio Processing, 2000. The denominator is that of `IPNLMS`.
    """

    _RULE = _kernels.PNLMS_RULE

    def __init__(
        self,
        taps: int,
        mu: float,
        *,
        rho: float | None = None,
        delta_p: float = 0.01,
        delta: float = 1e-3,
    ) -> None:
        check_count("taps", taps, least=1)
        rho = _PNLMS_FLOOR_TAPS / taps if rho is None else rho
        check_number("rho", rho, positive=True)
        check_number("delta_p", delta_p, positive=True)
        super().__init__(taps, mu, delta, rho, delta_p)


class IPNLMS(_Normalised):
    """Improved PNLMS, with `g = (1 - alpha) / 2 + (1 + alpha) taps |w| / (2 sum |w| + epsilon)`.

    `alpha` runs from -1, which is NLMS, to below 1, which is wholly proportionate. `g` is `taps`
    times the paper's, so `delta` means what it does in `NLMS`.

    Benesty and Gay, "An improved PNLMS algorithm", ICASSP 2002.
    """

    _RULE = _kernels.IPNLMS_RULE

    def __init__(
        self,
        taps: int,
        mu: float,
        *,
        alpha: float = 0.0,
        epsilon: float = 1e-9,
        delta: float = 1e-3,
    ) -> None:
        check_range("alpha", alpha, -1, 1)
        if alpha == 1:
            raise SettingError("alpha is 1, so no tap would ever leave zero; use less")
        check_number("epsilon", epsilon, positive=True)
        super().__init__(taps, mu, delta, alpha, epsilon)


class RLS(Filter):
    """Recursive least squares. Its time and memory grow with the square of `taps`.

        k = P x / (forgetting + x . P x)
        w = w + k e
        P = (P - k x' P) / forgetting       P = I / delta at first

    Nothing is forgotten while `x` is all zero. Plackett, "Some theorems in least squares",
    Biometrika, 1950.
    """

    _RULE = _kernels.RLS_RULE

    def __init__(self, taps: int, forgetting: float = 0.999, *, delta: float = 1e-3) -> None:
        check_count("taps", taps, least=1)
        if taps > MAX_RLS_TAPS:
            raise SettingError(f"taps is {taps}; use at most {MAX_RLS_TAPS}, or another filter")
        check_number("forgetting", forgetting, positive=True)
        check_range("forgetting", forgetting, 0, 1)
        check_number("delta", delta, positive=True)
        super().__init__(taps, forgetting, delta)

    def reset(self) -> None:
        """Forget everything."""
        super().reset()
        self._q = np.zeros(self._taps * (1 + self._taps))
        self._q[self._taps :: self._taps + 1] = 1 / self._parameters[1]

    def _remedy(self, window: Vector) -> str:
        return (
            f"forgetting = {self._parameters[0]:g}; bring it nearer to 1, and use an input that"
            " covers all frequencies"
        )
