"""The suppressor's network computes what was trained."""

import numpy as np
import pytest

from echo_ddsaf.offline._fit import network
from echo_ddsaf.offline._fit.features import BAND_FEATURES, BIN_FEATURES, Features, spreading


@pytest.mark.parametrize(("frames", "bins"), [(100, 513), (5, 257)])
def test_the_gains_are_those_of_the_training_model(frames, bins):
    torch = pytest.importorskip("torch")
    from tools.training.files.model import STRIDE, Model

    rng = np.random.default_rng(0)
    by_band = rng.normal(0, 0.3, (frames, len(spreading(bins)), BAND_FEATURES)).astype("f4")
    by_bin = rng.normal(0, 0.3, (BIN_FEATURES, frames, bins)).astype("f4")
    model = Model()
    model.load_state_dict({name: torch.tensor(x) for name, x in network._weights().items()})
    inputs = by_band, by_bin.swapaxes(0, 1)[::STRIDE]
    expected = model(*(torch.tensor(x)[None] for x in inputs)).sigmoid().detach()[0].numpy()
    assert expected.std() > 0.01
    gains = network.gains(Features(by_band, by_bin))
    np.testing.assert_allclose(gains[::STRIDE], expected, atol=1e-4)
