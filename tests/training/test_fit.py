import re
import sys

import numpy as np
import pytest
import soundfile

from tests.support import near_speech
from tools.training import checkpoint
from tools.training.calls.corpus import digest
from tools.training.features import BAND_FEATURES, SPEECH_BANDS, WHOLE_FEATURES
from tools.training.recipe import RECIPE, read_stages

torch = pytest.importorskip("torch")

from tools.training import __main__ as command  # noqa: E402
from tools.training.model import TRUNK_STEPS, Network, from_weights  # noqa: E402

SMALL = {
    "updates": 4,
    "calls_per_update": 2,
    "pool_shards": 1,
    "updates_per_shard": 3,
    "validation_shards": 1,
    "echo|silent_far_end|full_band_silent_far_end": 1,
    "headset|idle_far_end|full_band_echo": 0,
}


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs the command on a tiny recipe and data folder, whose voices need no teacher."""
    data, recipe = tmp_path / "data", RECIPE.read_text()
    voice = np.pad(near_speech(4, 48_000), (0, 48_000))
    hiss = np.random.default_rng(0).uniform(-0.1, 0.1, 48_000)
    voices = [f"extra/voices/train/{kind}_1" for kind in ("en", "singing", "laughter")]
    for name in ("speech/train/a", "extra/studio/train/a", *voices, "extra/noise/train/fan"):
        (data / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(data / f"{name}.wav", hiss if "noise" in name else voice, 48_000)
    (data / "peers").mkdir()
    (data / "peers/gtcrn.onnx").touch()
    for names, value in SMALL.items():
        recipe = re.sub(rf"\b({names}) = [\d_]+", rf"\1 = {value}", recipe)
    (tmp_path / "recipe.toml").write_text(recipe)
    monkeypatch.setattr(command, "_keep_freed_memory", lambda: None)

    def run(stage, work, *flags):
        paths = data, tmp_path / work, "--recipe", tmp_path / "recipe.toml"
        monkeypatch.setattr(sys, "argv", ["training", stage, *map(str, paths), *flags])
        command.main()
        return checkpoint.load(tmp_path / work / f"{stage}.npz")

    yield run
    torch.set_flush_denormal(False)


def test_a_run_that_is_resumed_elsewhere_ends_as_an_unbroken_one(train, tmp_path, monkeypatch):
    whole = train("denoiser", "whole", "--from-scratch")
    part = train("denoiser", "part", "--from-scratch", "--until", "2")
    monkeypatch.setattr(checkpoint, "COMMITTED", tmp_path / "part")
    resumed = train("denoiser", "elsewhere")
    assert (part.updates, resumed.updates) == (2, 4)
    assert not np.array_equal(part.arrays["weights/place"], whole.arrays["weights/place"])
    assert resumed.arrays.keys() == whole.arrays.keys()
    assert all(np.array_equal(x, whole.arrays[name]) for name, x in resumed.arrays.items())
    assert resumed.history == whole.history
    assert [(e["stage"]["name"], e["stage"]["seed"], e["data_sha256"]) for e in whole.history] == [
        ("noise", 1, digest(tmp_path / "data")),
        ("denoiser", 3, digest(tmp_path / "data")),
    ]


def random_features(steps):
    torch.manual_seed(0)
    return torch.randn(steps, 1, SPEECH_BANDS, BAND_FEATURES), torch.randn(steps, 1, WHOLE_FEATURES)


def test_the_network_looks_no_step_ahead_and_carries_its_memory():
    (of_bands, of_whole), network = random_features(12), Network(2)
    whole, _, _ = network(of_bands, of_whole, network.no_memory(1))
    first, _, memory = network(of_bands[:5], of_whole[:5], network.no_memory(1))
    rest, _, _ = network(of_bands[6:], of_whole[6:], memory)
    assert len(whole) == 12 // TRUNK_STEPS
    assert torch.allclose(torch.cat([first, rest]), whole, atol=0.03)
    forgetful, _, _ = network(of_bands[6:], of_whole[6:], network.no_memory(1))
    assert not torch.allclose(forgetful, rest, atol=0.03)


def test_added_blocks_change_nothing_at_first():
    features, small = random_features(8), Network(2)
    large = from_weights({k: x.numpy() for k, x in small.state_dict().items()}, blocks=4)
    assert len(large.blocks) == 4
    assert torch.equal(*(n(*features, n.no_memory(1))[0] for n in (small, large)))


@pytest.mark.parametrize(("name", "shipped"), [("suppressor", 280_704), ("denoiser", 511_168)])
def test_a_network_has_no_more_products_than_the_shipped_one(name, shipped):
    assert Network(read_stages(RECIPE, name)[-1].blocks).products_per_step() <= shipped
