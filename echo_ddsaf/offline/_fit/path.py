"""The path that stands still: a weighted least-squares fit over a whole window, bin by bin.

    h = solve(A* W A + 1 / prior, A* W y)      W = 1 / |y - A h|², and again

The columns of `A` are the reference's frames. The weights make each bin learn from the moments
when it is free of the near end, however short.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from echo_ddsaf.offline._fit.frames import REDUNDANCY, TINY, blurred
from echo_ddsaf.offline._spectra import Spectra, power_of
from echo_ddsaf.offline._streams import Block

AHEAD = 3  # frames before the strongest arrival: the windows overlap, and it may not be the first
PAST = 64  # a reference starts this many frames before the microphone, and ends `AHEAD` after it

_AROUND = 5, 3  # frames and bins, so that the null of two beating notes is no pause
_LEAST_ERROR = 1e-4  # of a bin's mean error: no moment counts more than one that leaves this
_ROUNDING = 2e-6  # of the diagonal is added to it, since the products are summed in float32
_FIRST_DECAY = 0.7  # of the power for each frame, expected before anything is known
_MAX_COLOUR = 100.0  # a bin's gain is not expected to pass the whole signal's by more
_PRIOR_BINS = 17  # a room decays alike over 250 Hz
_MEAN_OVER_TYPICAL = 1.5
_SLAB_BINS = 16  # whose columns fit the cache
_LEAST_MOMENTS = 300  # a reference that sounds only briefly has no frames to spare
_FAINT_SHARE = 1e-5  # of the loudest frame's power: a fainter reference teaches nothing


class StillPath(NamedTuple):
    echo: Spectra
    profile: Block  # (channels, taps, bins): the power of each tap, smoothed over frequency


def weights_for(error: Spectra) -> Block:
    power = blurred(power_of(error), *_AROUND)
    return np.asarray(1 / (REDUNDANCY * (power + _LEAST_ERROR * power.mean(axis=0) + TINY)))


def first_profile(heard: Spectra, played: Spectra, taps: int) -> Block:
    """As if all that was heard were the echo of an ordinary room."""
    mic, far = power_of(heard).mean(axis=0), power_of(played).mean(axis=1).sum(axis=0) + TINY
    mic, far = _typical(np.stack([mic, far]))
    gain = np.minimum(mic / far, _MAX_COLOUR * mic.sum() / far.sum())
    age = np.arange(taps) - AHEAD
    decay = (_FIRST_DECAY ** np.where(age < 0, -4 * age, age)).astype(np.float32)
    return np.broadcast_to(decay[:, None] * gain, (len(played), taps, len(gain)))


def present(played: Spectra) -> Spectra:
    """A reference's frames that stand beside the microphone's."""
    return played[:, PAST:-AHEAD]


def fit_path(
    heard: Spectra, played: Spectra, weights: Block, profile: Block, stride: int = 2
) -> StillPath:
    """One round. `played` is `(channels, frames, bins)`, and `profile` the taps' prior power.

    Learning from every second frame halves the work, and misses a few short pauses.
    """
    channels, taps, bins = profile.shape
    count, columns = len(heard), channels * taps
    played = played[:, -(count + taps - 1) :]
    loudness = power_of(played[..., ::4]).sum(axis=(0, 2))
    rings = np.convolve(loudness > _FAINT_SHARE * loudness.max(), np.ones(taps), "valid")
    stride = max(min(stride, int(np.count_nonzero(rings)) // _LEAST_MOMENTS), 1)
    used = stride * np.flatnonzero(rings[::stride])
    # Picking frames costs about as much as multiplying them.
    moments = slice(0, None, stride) if 2 * stride * len(used) > count else used
    response = np.empty((bins, channels, taps), np.complex64)
    echo = np.empty_like(heard)
    size = fft.next_fast_len(count + taps)
    for slab in (slice(at, at + _SLAB_BINS) for at in range(0, bins, _SLAB_BINS)):
        x = np.ascontiguousarray(played[..., slab].transpose(2, 0, 1))
        products = _products(heard[:, slab].T, x, stride * weights[:, slab].T, moments)
        normal, diagonal = products[:, :-1, :-1], np.arange(columns)
        normal[:, diagonal, diagonal] *= 1 + _ROUNDING
        normal[:, diagonal, diagonal] += 1 / (profile[..., slab].reshape(columns, -1).T + TINY)
        solved = np.linalg.solve(normal, products[:, :-1, -1:])
        response[slab] = solved.reshape(-1, channels, taps)
        product = (fft.fft(x, size) * fft.fft(response[slab], size)).sum(axis=1)
        echo[:, slab] = fft.ifft(product)[:, taps - 1 : taps - 1 + count].T
    return StillPath(echo, _typical(blurred(power_of(response).transpose(1, 2, 0), 3, 1)))


def _typical(power: Block) -> Block:
    """The geometric mean over frequency: a bin that has fitted a held note must not raise it."""
    return np.asarray(_MEAN_OVER_TYPICAL * np.exp(blurred(np.log(power + TINY), 1, _PRIOR_BINS)))


def _products(
    heard: Spectra, played: Spectra, weights: Block, moments: slice | NDArray[np.intp]
) -> NDArray[np.complex128]:
    """`[A y]* W [A y]` for each bin, by way of one real symmetric product."""
    parts = np.stack([played.real, played.imag], axis=1)
    shifted = np.lib.stride_tricks.sliding_window_view(parts, heard.shape[1], -1)[..., ::-1, :]
    bins, _, channels, taps, _ = shifted.shape
    root = np.sqrt(np.ascontiguousarray(weights[:, moments]))
    rows = np.empty((bins, 2, channels * taps + 1, root.shape[1]), np.float32)
    for channel in range(channels):
        own = rows[:, :, channel * taps : (channel + 1) * taps]
        np.multiply(shifted[:, :, channel][..., moments], root[:, None, None], out=own)
    rows[:, 0, -1], rows[:, 1, -1] = heard.real[:, moments] * root, heard.imag[:, moments] * root
    flat = rows.reshape(bins, 2 * rows.shape[2], rows.shape[3])
    sums = (flat @ flat.swapaxes(1, 2)).astype(np.float64).reshape(bins, 2, rows.shape[2], 2, -1)
    return np.asarray(
        sums[:, 0, :, 0] + sums[:, 1, :, 1] + 1j * (sums[:, 0, :, 1] - sums[:, 1, :, 0])
    )
