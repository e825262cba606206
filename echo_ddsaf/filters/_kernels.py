"""The paper's Algorithm 1, compiled. Nothing here allocates."""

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


@kernel
def adapt(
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
    """Run Algorithm 1 over a block. Return the samples done: fewer than `d.size` if it diverged.

    `x` starts with the `w.size - 1` samples before the block. `w`, `q` and `system` hold the last
    tap first, so each sample's input is a slice of `x`. `scale[0]` carries the largest error that
    the signals so far explain. Unless `deviation` is empty it takes `|system - w|^2` after each
    update.
    """
    mu, rho, gamma = parameters[0], parameters[1], parameters[4]
    beta_w, beta_q = parameters[2], parameters[3]
    taps = w.size
    for n in range(d.size):
        window = x[n : n + taps]
        rho_now = rho if n > warmup_left else 0.0
        error[n] = ddsaf_step(w, q, window, d[n], mu, rho_now, beta_w, beta_q, gamma)
        # Attraction makes each tap chatter by rho, which reaches the error even when d is zero.
        scale[0] = max(scale[0], abs(d[n]) + rho * taps * abs(window[taps - 1]))
        if not abs(error[n]) <= DIVERGENCE_RATIO * scale[0]:
            return n
        if deviation.size:
            deviation[n] = _squared_distance(system, w)
    return d.size
