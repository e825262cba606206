"""The paper's convergence analysis, and a steady-state prediction that includes inactive taps.

Everything assumes white input and white noise. MSD is `E |system - weights|^2`, not in dB.
The paper does not say how to find the mean of the attraction's weight `s`, so it is evaluated at
the true or the mean weight and a typical `|q|`.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.optimize import brentq

from echo_ddsaf._errors import SettingError
from echo_ddsaf.filters import DDSAF, LMS, RZALMS
from echo_ddsaf.filters._checks import as_signal, check_count, check_number
from echo_ddsaf.filters._kernels import Vector

__all__ = [
    "Model",
    "approximate_steady_state_msd",
    "diffusion_steady_state_msd",
    "gain_over_rza",
    "mean_square_step_bound",
    "mean_step_bound",
    "mean_trajectory",
    "msd_trajectory",
    "steady_state_bias",
    "steady_state_msd",
]

# A tap's density is integrated over this many of its unattracted deviations, on an even grid
# joined to a geometric one for the cusp at zero. Four times the points move it under 0.01 dB.
_DENSITY_REACH = 8
_EVEN_GRID = np.linspace(0, 1, 400)
_CUSP_GRID = np.outer([-1, 1], np.geomspace(1e-5, 1, 200)).ravel()


@dataclass(frozen=True, eq=False)
class Model:
    """A filter identifying `system`. Only the filter's parameters are read, not its state."""

    filter: LMS | RZALMS | DDSAF
    system: Vector
    _: KW_ONLY
    noise_power: float
    input_power: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.filter, LMS | RZALMS | DDSAF):
            raise SettingError(f"filter is {self.filter!r}; use an LMS, an RZALMS or a DDSAF")
        object.__setattr__(self, "system", as_signal("system", self.system))
        self.filter._check_system(self.system)
        check_number("noise_power", self.noise_power, positive=True)
        check_number("input_power", self.input_power, positive=True)


def mean_step_bound(model: Model) -> float:
    """The weights converge in the mean for `mu < 2 / sigma_x^2`."""
    return 2 / model.input_power


def mean_square_step_bound(model: Model) -> float:
    """The MSD converges for `mu < 2 / ((M + 1) sigma_x^2)`."""
    return 2 / ((model.system.size + 1) * model.input_power)


def mean_trajectory(model: Model, iterations: int) -> Vector:
    """`E(system - weights)` after each update, shaped `(iterations, taps)`."""
    return _trajectories(model, iterations)[0]


def msd_trajectory(model: Model, iterations: int) -> Vector:
    """The paper's MSD recursion, after each update."""
    return _trajectories(model, iterations)[1]


def steady_state_bias(model: Model) -> Vector:
    """Each tap's final `E(system - weights)`: `rho s sgn(system) / (mu sigma_x^2)`."""
    return _bias(model, _memory_shield(model, model.noise_power))


def steady_state_msd(model: Model) -> float:
    """The paper's full closed form. Infinite at and beyond the mean-square bound."""
    # (mu M sigma_v^2 + 2 (1 - mu sigma_x^2) |bias|^2) / (2 - mu sigma_x^2 (M + 1))
    rate = _rate(model)
    margin = 2 - rate * (model.system.size + 1)
    penalty = np.sum(steady_state_bias(model) ** 2)
    return (
        float(2 * (_noise_floor(model) + (1 - rate) * penalty) / margin) if margin > 0 else np.inf
    )


def approximate_steady_state_msd(model: Model) -> float:
    """The paper's small-step form, the dotted line of its figure 1: noise floor plus `|bias|^2`."""
    return float(_noise_floor(model) + np.sum(steady_state_bias(model) ** 2))


def gain_over_rza(model: Model) -> float:
    """The MSD that the paper says the error memory saves, at the same `mu`, `rho` and `beta_w`."""
    return float(np.sum(_bias(model, 0.0) ** 2 - steady_state_bias(model) ** 2))


def diffusion_steady_state_msd(model: Model) -> float:
    """This project's prediction, which includes what attraction does to the inactive taps.

    Each tap diffuses with drift `-(mu sigma_x^2 (w - system) + rho s(w) sgn w)` and variance
    `mu^2 sigma_x^2 sigma_e^2` a step. Its stationary density gives its share of the MSD, which is
    solved together with `sigma_e^2 = sigma_v^2 + sigma_x^2 MSD`. Nothing is fitted. It needs `rho`
    well below a step's deviation, and is infinite at and beyond the mean-square bound.
    """
    ceiling = steady_state_msd(model)
    if ceiling == np.inf:
        return np.inf
    sizes, counts = np.unique(np.abs(model.system), return_counts=True)

    def excess(msd: float) -> float:
        error_power = model.noise_power + model.input_power * msd
        return float(np.sum(counts * _tap_deviations(model, sizes, error_power))) - msd

    while excess(ceiling) > 0:
        ceiling *= 2
    return float(brentq(excess, 0, ceiling, xtol=1e-9 * ceiling))


def _tap_deviations(model: Model, sizes: Vector, error_power: float) -> Vector:
    """`E (w - size)^2` under the stationary density, for a true tap of each size."""
    # p(w) = exp(-2 U(w) / variance), where the drift is -U'(w):
    # U(w) = mu sigma_x^2 (w - size)^2 / 2 + rho * integral of s from 0 to |w|
    mu, rho, beta_w, _, _ = model.filter._parameters
    rate, size = _rate(model), sizes[:, None]
    variance = mu * rate * error_power
    reach = _DENSITY_REACH * np.sqrt(variance / (2 * rate))
    low, high = np.maximum(size - rho / rate, 0) - reach, size + reach
    cusp = np.clip(reach * _CUSP_GRID, low, high)
    w = np.sort(np.hstack((low + (high - low) * _EVEN_GRID, cusp)))
    scaled = np.abs(w) / (1 + _memory_shield(model, error_power))
    well = np.log1p(beta_w * scaled) / beta_w if beta_w else scaled
    potential = rate * (w - size) ** 2 / 2 + rho * well
    density = np.exp(-2 * (potential - potential.min(axis=1, keepdims=True)) / variance)
    return np.asarray(np.trapezoid((w - size) ** 2 * density, w) / np.trapezoid(density, w))


def _trajectories(model: Model, iterations: int) -> tuple[Vector, Vector]:
    # miss(n+1) = (1 - mu sigma_x^2) miss(n) + rho pi(n),      pi = s sgn(system)
    # MSD(n+1)  = alpha MSD(n) + mu^2 M sigma_v^2 sigma_x^2 + 2 rho (1 - mu sigma_x^2) miss.pi
    # The paper leaves the mean of s open. It is taken at the mean weight and a typical |q|.
    check_count("iterations", iterations, least=1)
    _, rho, beta_w, beta_q, gamma = model.filter._parameters
    system, rate = model.system, _rate(model)
    alpha = 1 - 2 * rate + rate**2 * (system.size + 1)
    misses, msds = np.empty((iterations, system.size)), np.empty(iterations)
    miss, msd, q = system, float(system @ system), np.zeros(system.size)
    for n in range(iterations):
        noise_shield = _memory_shield(model, model.noise_power + model.input_power * msd)
        s = 1 / (1 + beta_w * np.abs(system - miss) + np.hypot(beta_q * q, noise_shield))
        pull = rho * (n > model.filter._warmup) * s * np.sign(system)
        msd = alpha * msd + 2 * rate * _noise_floor(model) + 2 * (1 - rate) * float(miss @ pull)
        q = gamma * q + model.input_power * miss
        miss = (1 - rate) * miss + pull
        misses[n], msds[n] = miss, msd
    return misses, msds


def _rate(model: Model) -> float:
    """`mu sigma_x^2`: the share of its error that a weight loses in a step."""
    return model.filter._parameters[0] * model.input_power


def _noise_floor(model: Model) -> float:
    return model.filter._parameters[0] * model.system.size * model.noise_power / 2


def _memory_shield(model: Model, error_power: float) -> float:
    """`beta_q E|q|` once `q` is Gaussian noise, of power `sigma_e^2 sigma_x^2 / (1 - gamma^2)`."""
    *_, beta_q, gamma = model.filter._parameters
    q_power = error_power * model.input_power / (1 - gamma**2)
    return beta_q * float(np.sqrt(2 / np.pi * q_power)) if beta_q else 0.0


def _bias(model: Model, memory_shield: float) -> Vector:
    _, rho, beta_w, _, _ = model.filter._parameters
    s = 1 / (1 + beta_w * np.abs(model.system) + memory_shield)
    return np.asarray(rho * s * np.sign(model.system) / _rate(model))
