from dataclasses import asdict

import pytest

from echo_ddsaf import EchoError
from tools.training import checkpoint
from tools.training.recipe import RECIPE, read_stages


@pytest.mark.parametrize("name", ["suppressor", "denoiser"])
def test_a_shipped_network_comes_from_the_whole_of_its_recipe(name):
    history = checkpoint.load(checkpoint.SHIPPED / f"{name}.npz").history
    # A stage may be cut short after it has run: that changes none of the updates before.
    made = [entry["stage"] | {"last_update": entry["last_update"]} for entry in history]
    stages = read_stages(RECIPE, name)
    assert made == [asdict(s) | {"last_update": s.last_update or s.updates} for s in stages]
    assert len({entry["data_sha256"] for entry in history}) == 1


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("[deep]", "[deep", "is no recipe"),
        ('denoiser = "', 'denoiser = "no_', "no stage 'no_"),
        ("seed = 3", "sead = 3", "sead"),
        ('start = "common"', 'start = "hum"', "no stage 'hum'"),
        ('start = "common"', 'start = "deep"', "starts from itself"),
        ("blocks = 4", "blocks = 1", "at least the blocks"),
        ("headset =", "handset =", "no scene 'handset'"),
    ],
)
def test_a_faulty_recipe_is_refused_with_its_fault(old, new, complaint, tmp_path):
    (path := tmp_path / "recipe.toml").write_text(RECIPE.read_text().replace(old, new))
    with pytest.raises(EchoError, match=complaint):
        read_stages(path, "denoiser")


def test_the_history_gains_an_entry_only_when_the_configuration_or_the_data_changes():
    history = checkpoint.extended([], {"seed": 1}, "aa", 10)
    history = checkpoint.extended(history, {"seed": 1}, "aa", 20)
    history = checkpoint.extended(history, {"seed": 1}, "bb", 30)
    history = checkpoint.extended(history, {"seed": 2}, "bb", 40)
    assert [entry["last_update"] for entry in history] == [20, 30, 40]


@pytest.mark.parametrize("content", [b"", b"text", b"PK\x03\x04 cut short"])
def test_another_file_is_no_checkpoint(content, tmp_path):
    (path := tmp_path / "noise.npz").write_bytes(content)
    with pytest.raises(EchoError, match="no checkpoint"):
        checkpoint.load(path)
