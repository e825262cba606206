from typing import NamedTuple

import numpy as np
import pytest

from echo_ddsaf._kernels import (
    COMPLEX,
    WIDTH,
    Table,
    bind,
    forward,
    inverse,
    make_transform,
    padded,
)


class Stage(NamedTuple):
    transform: object
    window: Table
    spectrum: Table


def there_and_back(stage, signal):
    forward(stage.transform, signal, 0, stage.window, stage.spectrum)
    inverse(stage.transform, stage.spectrum)


@pytest.mark.parametrize("size", [160, 176, 192, 208, 320, 432, 880, 3072])
def test_it_is_the_half_bin_dft_and_inverts(size):
    signal, window = np.random.default_rng(size).standard_normal((2, size), np.float32)
    spectrum = Table.zeros(COMPLEX, padded(size // 2) // WIDTH)
    stage = Stage(make_transform(size), Table.constant(window), spectrum)
    bind(there_and_back, stage, np.float32)(signal)
    expected = np.fft.fft(signal * window, 2 * size)[1:size:2]
    assert np.abs(spectrum.read()[: size // 2] - expected).max() < 1e-5 * np.abs(expected).max()
    assert np.abs(stage.transform.samples[:size] - signal * window).max() < 1e-5
