import re
import sys
from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from echo_ddsaf._kernels import REAL, Floats, Table, bind, zeros
from echo_ddsaf.canceller._suppressor import _network
from echo_ddsaf.canceller._suppressor._bands import BANDS, SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, WHOLE_FEATURES
from echo_ddsaf.canceller._suppressor._network import TRUNK_STEPS
from tests.support import near_speech
from tools.training import checkpoint
from tools.training.calls.corpus import digest
from tools.training.recipe import RECIPE

torch = pytest.importorskip("torch")

from tools.training import __main__ as command  # noqa: E402
from tools.training import model  # noqa: E402
from tools.training.model import Network, from_weights  # noqa: E402

SMALL = {
    "updates|last_update": 4,
    "calls_per_update": 2,
    "pool_shards": 1,
    "updates_per_shard": 3,
    "validation_shards": 1,
    "echo|silent_far_end|full_band_silent_far_end": 1,
    "headset|idle_far_end|full_band_echo|first_words|rough_echo|odd_echo|cries": 0,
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
    monkeypatch.setattr(checkpoint, "SHIPPED", tmp_path / "part")
    resumed = train("denoiser", "elsewhere")
    assert (part.updates, resumed.updates) == (2, 4)
    assert not np.array_equal(part.arrays["weights/place"], whole.arrays["weights/place"])
    assert resumed.arrays.keys() == whole.arrays.keys()
    assert all(np.array_equal(x, whole.arrays[name]) for name, x in resumed.arrays.items())
    assert resumed.history == whole.history
    assert [(e["stage"]["name"], e["stage"]["seed"], e["data_sha256"]) for e in whole.history] == [
        ("common", 1, digest(tmp_path / "data")),
        ("broad", 2, digest(tmp_path / "data")),
        ("rough", 4, digest(tmp_path / "data")),
        ("denoiser", 3, digest(tmp_path / "data")),
    ]


def random_features(steps, bands=SPEECH_BANDS):
    torch.manual_seed(0)
    return torch.randn(steps, 1, bands, BAND_FEATURES), torch.randn(steps, 1, WHOLE_FEATURES)


def stored(network):
    return {name: weight.numpy() for name, weight in network.state_dict().items()}


class Alone(NamedTuple):
    network: _network.Network
    of_bands: Table
    of_whole: Floats
    speech: Floats


def take_step(alone, step):
    _network.take_in(alone.network, alone.of_bands)
    if step % TRUNK_STEPS == 0:
        alone.speech[0] = _network.run_trunk(alone.network, 0, alone.of_whole)
    _network.find_gains(alone.network, 0, alone.of_bands)


def run_network(weights, of_bands, of_whole):
    """Each step's gains and probability of speech."""
    network = _network.make_network(_network.arrange(weights), 1, BANDS // 16)
    table = Table.zeros(REAL, BAND_FEATURES, BANDS // 16)
    a = Alone(network, table, zeros(WHOLE_FEATURES), zeros(1))
    take, results = bind(take_step, a, int), []
    for step, a.of_whole[:] in enumerate(of_whole):
        table.write(of_bands[step].T)
        take(step)
        results.append(np.append(network.gains.read(), a.speech))
    return np.array(results)


@torch.no_grad()
def test_the_kernels_give_step_by_step_what_torch_gives_in_two_chunks(monkeypatch):
    monkeypatch.setattr(model, "PRECISION", torch.float32)
    (of_bands, of_whole), network = random_features(20, BANDS), Network(3)
    for weight in network.parameters():
        weight += 0.1 * torch.randn_like(weight)
    ours = run_network(stored(network), of_bands[:, 0].numpy(), of_whole[:, 0].numpy())
    assert ours.min() < 0.2 < 0.8 < ours.max()
    memory = network.no_memory(1)
    for chunk in (slice(8), slice(8, None)):
        low, top = of_bands[chunk].split(SPEECH_BANDS, dim=2)
        context, speech, memory = network(low, of_whole[chunk], memory)
        for steps in (slice(phase, None, TRUNK_STEPS) for phase in range(TRUNK_STEPS)):
            gains = network.gains(context, low[steps]), network.top_gains(context, top[steps])
            expected = torch.cat([*gains, speech.sigmoid()[..., None]], dim=2)[:, 0].numpy()
            assert abs(ours[chunk][steps] - expected).max() < 1e-4


def test_added_blocks_change_nothing_at_first():
    features, small = random_features(8), Network(2)
    large = from_weights(stored(small), blocks=4)
    assert len(large.blocks) == 4
    assert torch.equal(*(n(*features, n.no_memory(1))[0] for n in (small, large)))
