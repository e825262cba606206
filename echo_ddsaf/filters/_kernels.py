"""Each filter's update for one sample, and the loop over a block. Nothing here allocates."""

import math

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import kernel, kernel_with

Vector = NDArray[np.float64]

# In silence q decays into denormals, which are slow. This is far below any effect on s, and
# still a normal number in float32.
MEMORY_FLOOR = 1e-30
# A stable filter's error stays near the size of d. Growth is exponential, so a margin of 80 dB
# delays the alarm little and lets every transient pass.
DIVERGENCE_RATIO = 1e4

# All the rules share one compiled entry point, since each entry point adds to a wheel.
DDSAF_RULE, L0_RULE, NLMS_RULE, PNLMS_RULE, IPNLMS_RULE, RLS_RULE = range(6)

# Sums may be reordered so that they vectorise. Full fastmath would also assume away NaN.
_sum_kernel = kernel_with(fastmath=("reassoc", "contract"))


@_sum_kernel
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@_sum_kernel
def _squared_distance(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += (a[i] - b[i]) ** 2
    return total


@_sum_kernel
def _sum_of_sizes(a: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += abs(a[i])
    return total


@kernel
def _largest_size(a: Vector) -> float:
    # A maximum does not vectorise, so four are kept, which need not wait for each other.
    m0 = m1 = m2 = m3 = 0.0
    quarter = a.size // 4
    for i in range(quarter):
        m0, m1 = max(m0, abs(a[4 * i])), max(m1, abs(a[4 * i + 1]))
        m2, m3 = max(m2, abs(a[4 * i + 2])), max(m3, abs(a[4 * i + 3]))
    for i in range(4 * quarter, a.size):
        m0 = max(m0, abs(a[i]))
    return max(m0, m1, m2, m3)


@kernel_with(fastmath=("contract",))
def _add_scaled(a: Vector, factor: float, b: Vector) -> None:
    for i in range(a.size):
        a[i] += factor * b[i]


@kernel_with(fastmath=("contract",))
def ddsaf_step(
    w: Vector,
    q: Vector,
    x: Vector,
    d: float,
    mu: float,
    rho: float,
    beta_w: float,
    beta_q: float,
    gamma: float,
) -> float:
    """Adapt `w` and `q` in place to one sample, and return its error.

    `w`, `q` and `x` are contiguous, of one length and in the same tap order. The caller passes
    `rho = 0` during the warm-up.
    """
    # e = d - w.x
    # s = 1 / (1 + beta_w |w| + beta_q |q|)     from w and q before this sample's updates
    # q = gamma q + e x
    # w = w + mu e x - rho s sgn(w)             sgn(0) = 0
    e: float = d - _dot(w, x)
    for i in range(w.size):
        weight, memory, gradient = w[i], q[i], e * x[i]
        signed_rho = math.copysign(rho, weight) if weight != 0 else 0.0
        attraction = signed_rho / (1 + beta_w * abs(weight) + beta_q * abs(memory))
        memory = gamma * memory + gradient
        q[i] = 0.0 if abs(memory) < MEMORY_FLOOR else memory
        w[i] = weight + mu * gradient - attraction
    return e


@kernel_with(fastmath=("contract",))
def _l0_step(w: Vector, x: Vector, d: float, mu: float, kappa: float, beta: float) -> float:
    # w = w + mu e x - kappa beta sgn(w) max(1 - beta |w|, 0)
    e: float = d - _dot(w, x)
    for i in range(w.size):
        weight = w[i]
        pull = math.copysign(kappa * beta, weight) if weight != 0 else 0.0
        w[i] = weight + mu * e * x[i] - pull * max(1 - beta * abs(weight), 0.0)
    return e


@kernel
def _normalised_step(w: Vector, gx: Vector, x: Vector, d: float, mu: float, delta: float) -> float:
    # w = w + mu e g x / (x . g x + delta)      g is each tap's share of the step, 1 in NLMS
    e: float = d - _dot(w, x)
    _add_scaled(w, mu * e / (_dot(x, gx) + delta), gx)
    return e


@_sum_kernel
def _pnlms_gains(gx: Vector, w: Vector, x: Vector, rho: float, delta_p: float) -> None:
    # g = max(|w|, rho max(delta_p, largest |w|)), scaled to a mean of 1
    least, total = rho * max(delta_p, _largest_size(w)), 0.0
    for i in range(w.size):
        total += max(abs(w[i]), least)
    scale = w.size / total
    for i in range(w.size):
        gx[i] = scale * max(abs(w[i]), least) * x[i]


@kernel_with(fastmath=("contract",))
def _ipnlms_gains(gx: Vector, w: Vector, x: Vector, alpha: float, epsilon: float) -> None:
    # g = (1 - alpha) / 2 + (1 + alpha) taps |w| / (2 sum |w| + epsilon)
    even, slope = (1 - alpha) / 2, (1 + alpha) * w.size / (2 * _sum_of_sizes(w) + epsilon)
    for i in range(w.size):
        gx[i] = (even + slope * abs(w[i])) * x[i]


@kernel_with(fastmath=("contract",))
def _rls_step(w: Vector, u: Vector, p: Vector, x: Vector, d: float, forgetting: float) -> float:
    # u = P x / sqrt(forgetting + x . P x)
    # w = w + e u / sqrt(forgetting + x . P x)
    # P = (P - u u') / forgetting               exactly symmetric, or rounding errors would grow
    taps = w.size
    e: float = d - _dot(w, x)
    for i in range(taps):
        u[i] = _dot(p[i * taps : (i + 1) * taps], x)
    excitation = _dot(x, u)
    if excitation == 0:  # forgetting through a silence would make P overflow
        return e
    scale, growth = 1 / math.sqrt(forgetting + excitation), 1 / forgetting
    for i in range(taps):
        u[i] *= scale
    _add_scaled(w, e * scale, u)
    for i in range(taps):
        row, factor = p[i * taps : (i + 1) * taps], u[i]
        for j in range(taps):
            row[j] = (row[j] - factor * u[j]) * growth
    return e


@kernel
def adapt(
    rule: int,
    w: Vector,
    q: Vector,
    scale: Vector,
    x: Vector,
    d: Vector,
    parameters: Vector,
    warmup_left: int,
    system: Vector,
    error: Vector,
    deviation: Vector,
) -> int:
    """Run one rule over a block. Return the samples done: fewer than `d.size` if it diverged.

    `x` starts with the `w.size - 1` samples before the block. `w`, `q` and `system` hold the last
    tap first, so each sample's input is a slice of `x`. `scale[0]` carries the largest error that
    the signals so far explain. Unless `deviation` is empty it takes `|system - w|^2` after each
    update. `q` is DD-SAF's error memory and the other rules' scratch space, which RLS follows
    with its matrix.
    """
    taps, p = w.size, parameters
    for n in range(d.size):
        window, pull = x[n : n + taps], 0.0
        if rule == DDSAF_RULE:
            pull = p[1]
            rho = pull if n > warmup_left else 0.0
            error[n] = ddsaf_step(w, q, window, d[n], p[0], rho, p[2], p[3], p[4])
        elif rule == L0_RULE:
            pull = p[1] * p[2]
            error[n] = _l0_step(w, window, d[n], p[0], p[1], p[2])
        elif rule == RLS_RULE:
            error[n] = _rls_step(w, q[:taps], q[taps:], window, d[n], p[0])
        elif rule == NLMS_RULE:
            error[n] = _normalised_step(w, window, window, d[n], p[0], p[1])
        else:
            if rule == PNLMS_RULE:
                _pnlms_gains(q, w, window, p[2], p[3])
            else:
                _ipnlms_gains(q, w, window, p[2], p[3])
            error[n] = _normalised_step(w, q, window, d[n], p[0], p[1])
        # Attraction makes each tap chatter, which reaches the error even when d is zero.
        scale[0] = max(scale[0], abs(d[n]) + pull * taps * abs(window[taps - 1]))
        if not abs(error[n]) <= DIVERGENCE_RATIO * scale[0]:
            return n
        if deviation.size:
            deviation[n] = _squared_distance(system, w)
    return d.size
