"""LMS, ZA-LMS, RZA-LMS and DD-SAF: one recursion, with more of its terms switched on in each."""

from echo_ddsaf.filters._checks import check_count, check_number
from echo_ddsaf.filters._filter import Filter


class _Attracting(Filter):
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
        check_count("warmup", warmup, least=0)
        check_number("mu", mu, positive=True)
        check_number("rho", rho)
        check_number("beta_w", beta_w)
        check_number("beta_q", beta_q)
        check_number("gamma", gamma, below=1)
        super().__init__(taps, mu, rho, beta_w, beta_q, gamma, warmup=warmup)


class LMS(_Attracting):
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


class ZALMS(_Attracting):
    """Zero-attracting LMS: `w += mu e x - rho sgn(w)`.

    Chen, Gu and Hero, "Sparse LMS for system identification", ICASSP 2009.
    """

    def __init__(self, taps: int, mu: float, rho: float) -> None:
        super().__init__(taps, mu, rho)


class RZALMS(_Attracting):
    """Reweighted zero-attracting LMS: `w += mu e x - rho sgn(w) / (1 + beta_w |w|)`.

    From the same paper as `ZALMS`. The parameters are those of `DDSAF`, whose paper gives this
    filter no warm-up.
    """

    def __init__(
        self, taps: int, mu: float, rho: float, *, beta_w: float = 50.0, warmup: int = 0
    ) -> None:
        super().__init__(taps, mu, rho, beta_w, warmup=warmup)


class DDSAF(_Attracting):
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
        A weight of `1 / beta_w`, or an error memory of `1 / beta_q`, halves a tap's attraction.
    gamma : float
        Forgetting factor of the error memory, from 0 to below 1.
    warmup : int
        Attraction acts on samples `n > warmup`, counting from 0.

    Examples
    --------
    >>> import numpy as np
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
