"""The filters on the bench: the protocol, and the project's own with their parameters."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from numpy.typing import ArrayLike

from echo_ddsaf.filters import DDSAF, IPNLMS, L0LMS, LMS, NLMS, PNLMS, RLS, RZALMS, ZALMS
from echo_ddsaf.filters._kernels import Vector

# As printed in the paper's simulation section, which gives neither rho nor beta_w.
EPSILON = 0.02
RZA_GAMMA = 0.08
DDSAF_GAMMA = 0.28
# The baselines' attractions over their steps. Each is the best of a grid of half octaves in the
# paper's experiment 3, so they are tuned on the system that the paper's own two are.
_ZA_RHO = 0.001
_L0_KAPPA, _L0_BETA = 8e-5, 1 / EPSILON  # a small tap is one under epsilon, as in the paper
_RLS_DELTA_A_TAP = 10**-3.5  # the noise over a tap's variance, at unit norm and 35 dB SNR
_DELTA_A_TAP = 0.02  # of the input's power; with less, the pauses of speech disturb the weights


class AdaptiveFilter(Protocol):
    """What a filter needs to join an experiment."""

    @property
    def weights(self) -> ArrayLike:
        """The estimated response, tap 0 first."""

    def process(self, x: Vector, d: Vector, /) -> object:
        """Adapt to the next samples. The bench passes one at a time, as arrays of length 1."""


FilterMaker = Callable[[int, float], AdaptiveFilter]  # from (taps, mu)


def _attraction(mu: float, gamma: float, literal: bool) -> tuple[float, float]:
    """`rho` and `beta_w`. Only the second reading gives the paper's results: docs/paper.md.

    With `beta_w = epsilon` instead, DD-SAF falls behind LMS. With `rho = mu gamma`, both sparse
    filters do, whichever `beta_w` is taken.
    """
    return (gamma, EPSILON) if literal else (mu * gamma * EPSILON, 1 / EPSILON)


def _rza_lms(taps: int, mu: float, *, literal: bool) -> RZALMS:
    rho, beta_w = _attraction(mu, RZA_GAMMA, literal)
    return RZALMS(taps, mu, rho, beta_w=beta_w)


def _ddsaf(taps: int, mu: float, *, literal: bool, memory: bool) -> DDSAF:
    rho, beta_w = _attraction(mu, DDSAF_GAMMA, literal)
    make = partial(DDSAF, taps, mu, rho, beta_w=beta_w)
    return make() if memory else make(beta_q=0)


# Each takes LMS's step, and has about LMS's steady state on white input of unit power.
_BASELINES: dict[str, FilterMaker] = {
    "ZA-LMS": lambda taps, mu: ZALMS(taps, mu, mu * _ZA_RHO),
    "l0-LMS": lambda taps, mu: L0LMS(taps, mu, mu * _L0_KAPPA, beta=_L0_BETA),
    "NLMS": lambda taps, mu: NLMS(taps, mu * taps, delta=_DELTA_A_TAP * taps),
    "PNLMS": lambda taps, mu: PNLMS(taps, mu * taps, delta=_DELTA_A_TAP * taps),
    "IPNLMS": lambda taps, mu: IPNLMS(taps, mu * taps, delta=_DELTA_A_TAP * taps),
    "RLS": lambda taps, mu: RLS(taps, 1 / (1 + mu), delta=_RLS_DELTA_A_TAP * taps),
}


def paper_filters(
    *, ablation: bool = False, literal: bool = False, baselines: bool = False
) -> dict[str, FilterMaker]:
    """LMS, RZA-LMS and DD-SAF by name, each as a function of `(taps, mu)`.

    `ablation` adds DD-SAF without its error memory. `literal` takes the printed gamma as `rho`
    and the printed epsilon as `beta_w`. `baselines` adds ZA-LMS, l0-LMS, NLMS, PNLMS, IPNLMS and
    RLS. The normalised three then have the step `mu * taps`, and RLS forgets by `1 / (1 + mu)`.
    """
    makers: dict[str, FilterMaker] = {
        "LMS": LMS,
        "RZA-LMS": partial(_rza_lms, literal=literal),
        "DD-SAF": partial(_ddsaf, literal=literal, memory=True),
    }
    if ablation:
        makers["DD-SAF (beta_q=0)"] = partial(_ddsaf, literal=literal, memory=False)
    return makers | _BASELINES if baselines else makers
