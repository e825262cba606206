"""The path that moves: what the first taps stray from the still path, seen both ways in time.

    w[t + 1] = a w[t] + change          error[t] = x[t] w[t] + near end

A Kalman filter runs forward in each bin, and a disturbance smoother runs back over its gains.
"""

import numpy as np

from echo_ddsaf.offline._fit.path import AHEAD, PAST
from echo_ddsaf.offline._spectra import Spectra
from echo_ddsaf.offline._streams import Block

_TAPS = range(AHEAD - 1, AHEAD + 4)  # the direct sound and 50 ms of reflections
_STRIDE = 2  # neighbouring frames overlap so far that every second one tells nearly all
_MEMORY = np.float32(0.99)  # for each stride: a stray lasts about 3 s


def moving_echo(error: Spectra, played: Spectra, spread: Block, near_power: Block) -> Spectra:
    """The part of `error` that a moving path makes of `played`, `(channels, frames, bins)`.

    `spread` is each tap's variance about the still path, `(channels, taps, bins)`.
    """
    count, bins = error.shape
    taps = [tap for tap in _TAPS if tap < spread.shape[1]]
    scale = np.sqrt(spread[:, taps]).reshape(-1, bins).astype(np.float32)
    places = PAST + AHEAD - np.array(taps)

    def inputs(frame: int) -> Spectra:
        """Scaled so that every weight has unit variance."""
        return np.asarray(played[:, frame + places].reshape(-1, bins) * scale)

    frames = range(0, count, _STRIDE)
    size, change = len(scale), 1 - _MEMORY**2
    gains = np.empty((len(frames) + 1, size, bins), np.complex64)
    surprises = np.empty((len(frames), bins), np.complex64)
    weights = np.zeros((size, bins), np.complex64)
    covariance = np.zeros((size, size, bins), np.complex64)
    variances = covariance.reshape(-1, bins)[:: size + 1]
    variances += 1
    for step, frame in enumerate(frames):
        x = inputs(frame)
        towards = (covariance * x.conj()).sum(axis=1)
        precision = 1 / (np.maximum((x * towards).sum(axis=0).real, 0) + near_power[frame])
        innovation = error[frame] - (x * weights).sum(axis=0)
        gains[step], surprises[step] = towards * precision, innovation * precision
        weights = _MEMORY * (weights + gains[step] * innovation)
        covariance -= gains[step, :, None] * towards.conj()
        covariance.view(np.float32)[:] *= _MEMORY**2
        variances += change

    pulls = gains  # each takes the place of a gain that is no longer needed
    pulls[-1] = 0
    for step in reversed(range(len(frames))):
        later = _MEMORY * pulls[step + 1]
        unexplained = surprises[step] - (gains[step].conj() * later).sum(axis=0)
        pulls[step] = later + inputs(frames[step]).conj() * unexplained

    echo, weights = np.empty_like(error), pulls[0]
    for step, frame in enumerate(frames):
        following = _MEMORY * weights + change * pulls[step + 1]
        echo[frame] = (inputs(frame) * weights).sum(axis=0)
        if frame + 1 < count:
            echo[frame + 1] = (inputs(frame + 1) * (weights + following)).sum(axis=0) / 2
        weights = following
    return echo
