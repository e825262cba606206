import re
import shutil
import sys
from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from echo_ddsaf._kernels import REAL, Floats, Table, bind, zeros
from echo_ddsaf.canceller._suppressor import _network
from echo_ddsaf.canceller._suppressor._bands import BANDS, SPEECH_BANDS
from echo_ddsaf.canceller._suppressor._features import BAND_FEATURES, WHOLE_FEATURES
from tests.support import near_speech
from tests.training.test_calls import small_corpus
from tools.training import checkpoint, examples
from tools.training.calls.corpus import digest
from tools.training.calls.scenes import make_calls
from tools.training.recipe import RECIPE, read_stages

torch = pytest.importorskip("torch")

from tools.training import __main__ as command  # noqa: E402
from tools.training.batches import CHUNK_STEPS  # noqa: E402
from tools.training.fit import validate  # noqa: E402
from tools.training.model import Network, from_weights  # noqa: E402

SMALL = {
    "updates|last_update": 4,
    "calls_per_update": 2,
    "pool_shards": 1,
    "updates_per_shard": 3,
    "validation_shards": 1,
    "echo|silent_far_end|full_band_silent_far_end": 1,
    "headset|idle_far_end|full_band_echo|first_words|rough_echo|odd_echo|cries": 0,
    "talk_over_splices|keypad|clean_voice|openings|robot|baby|cold_starts|handling": 0,
    "harsh_echo|phone_agent|strange_noise|rubbing": 0,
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
        return checkpoint.load(tmp_path / work / f"{read_stages(RECIPE, stage)[-1].name}.npz")

    yield run
    torch.set_flush_denormal(False)


def test_a_run_that_is_resumed_elsewhere_ends_as_an_unbroken_one(train, tmp_path, monkeypatch):
    whole = train("denoiser", "whole", "--from-scratch")
    part = train("denoiser", "part", "--from-scratch", "--until", "2")
    monkeypatch.setattr(checkpoint, "SHIPPED", shutil.copytree(checkpoint.SHIPPED, tmp_path / "to"))
    checkpoint.save(part, checkpoint.SHIPPED / "denoiser.npz")
    resumed = train("denoiser", "elsewhere")
    assert (part.updates, resumed.updates) == (2, 4)
    assert not np.array_equal(part.arrays["weights/place"], whole.arrays["weights/place"])
    assert resumed.arrays.keys() == whole.arrays.keys()
    assert all(np.array_equal(x, whole.arrays[name]) for name, x in resumed.arrays.items())
    assert resumed.history == whole.history
    stages = [stage.name for stage in read_stages(RECIPE, "denoiser")]
    assert [entry["stage"]["name"] for entry in whole.history] == stages
    assert {entry["data_sha256"] for entry in whole.history} == {digest(tmp_path / "data")}


def random_features(steps, calls=1):
    """In whole units of the step that training rounds them to."""
    rng = np.random.default_rng(0)
    shapes = (steps, BANDS, BAND_FEATURES), (steps, WHOLE_FEATURES)
    return [
        [rng.integers(-50, 50, s) * examples.FEATURE_STEP for s in shapes] for _ in range(calls)
    ]


def random_network(trunk_steps):
    torch.manual_seed(0)
    network = Network(3, trunk_steps)
    for weight in network.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return network


def stored(network):
    return {name: weight.numpy() for name, weight in network.state_dict().items()}


class Alone(NamedTuple):
    network: _network.Network
    of_bands: Table
    of_whole: Floats
    speech: Floats


def take_step(alone, step):
    _network.take_in(alone.network, alone.of_bands)
    if step % alone.network.weights.trunk_steps == 0:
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


def in_rows(calls):
    return np.stack([examples.arranged(*call)[0] for call in calls])


@pytest.mark.parametrize("trunk_steps", [1, 2])
@torch.no_grad()
def test_the_package_gives_step_by_step_what_training_gives_in_two_chunks(trunk_steps):
    calls, network = random_features(20, calls=2), random_network(trunk_steps)
    ours = run_network(stored(network), *calls[1])
    assert ours.min() < 0.2 < 0.8 < ours.max()
    memory = network.no_memory(2)
    for chunk in (slice(8), slice(8, None)):
        for phase in range(2):
            out = network(in_rows(calls)[:, chunk], memory, phase)
            of_top = torch.tensor(calls[1][0][chunk][phase::2, None, SPEECH_BANDS:]).float()
            top = network.top_gains(out.lender, of_top)
            expected = torch.cat([out.gains, top, out.speech.sigmoid()[..., None]], dim=2)
            assert abs(ours[chunk][phase::2] - expected[:, 1].numpy()).max() < 1e-4
        memory = out.memory


def plain_outputs(network, of_bands, of_whole, memory):
    """Of one call at every step, in torch's own layers."""
    every = int(network.trunk_steps)
    x = network.of_group(of_bands[::every].reshape(-1, 16, 96))
    x = (x + network.of_whole(of_whole[::every])[:, None] + network.place).relu()
    for block, state in zip(network.blocks, memory, strict=True):
        own = torch.layer_norm(x, [32])
        heard = torch.einsum("cij,tjc->tic", block.mix, block.tell(own).relu())
        x = x + block.join(torch.cat([own, heard], dim=2))
        x = x + block.lstm(torch.layer_norm(x, [32]), state.mT.contiguous().split(1))[0]
    x = x.repeat_interleave(every, dim=0)
    units = network.of_band(of_bands) + network.context(x).view(-1, SPEECH_BANDS, 16)
    return network.gain(units.relu()).sigmoid()[..., 0], network.speech(x.flatten(1))[:, 0]


@pytest.mark.parametrize(("trunk_steps", "phase"), [(1, 0), (1, 1), (2, 1)])
def test_the_backward_pass_gives_the_gradients_that_autograd_finds(trunk_steps, phase):
    calls, network = random_features(10, calls=2), random_network(trunk_steps)
    memory, slopes = torch.randn_like(network.no_memory(2)), torch.randn(5, 2, SPEECH_BANDS)
    out, plain = network(in_rows(calls), memory, phase), 0
    for k, (of_bands, of_whole) in enumerate(calls):
        given = (torch.tensor(x).float() for x in (of_bands[:, :SPEECH_BANDS], of_whole))
        gains, speech = plain_outputs(network, *given, memory[k])
        plain += (gains[phase::2] * slopes[:, k]).sum() + speech[phase::2].square().sum()
    ours = (out.gains * slopes).sum() + out.speech.square().sum()
    found, expected = (torch.autograd.grad(x, list(network.parameters())) for x in (ours, plain))
    for one, other in zip(found, expected, strict=True):
        assert (one - other).norm() < 1e-3 * other.norm()


def test_added_blocks_change_nothing_at_first():
    features, small = in_rows(random_features(8)), random_network(2)
    large = from_weights(stored(small), blocks=5, trunk_steps=2)
    assert len(large.blocks) == 5
    assert torch.equal(*(n(features, n.no_memory(1), 0).gains for n in (small, large)))


def test_validation_gives_each_brief_call_a_fresh_network():
    call = examples.observe(
        next(make_calls(np.random.default_rng(0), small_corpus(), {"cold_starts": 1}))
    )
    network, was_fresh = random_network(2), []
    network.register_forward_pre_hook(lambda _, given: was_fresh.append(not given[1].any()))
    validate(network, [call], read_stages(RECIPE, "suppressor")[-1])
    assert list(CHUNK_STEPS * np.flatnonzero(was_fresh)) == [0, *call.restarts]
    assert len(call.restarts) == 3
