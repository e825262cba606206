import pytest

from echo_ddsaf import EchoError
from tools.training import checkpoint
from tools.training.recipe import RECIPE, read_stages
from tools.training.shape import products_per_step


@pytest.mark.parametrize("name", ["suppressor", "denoiser"])
def test_both_networks_start_from_the_stage_on_noise(name):
    assert [stage.name for stage in read_stages(RECIPE, name)] == ["noise", name]


@pytest.mark.parametrize(("name", "shipped"), [("suppressor", 280_704), ("denoiser", 511_168)])
def test_a_network_has_no_more_products_than_the_shipped_one(name, shipped):
    assert products_per_step(read_stages(RECIPE, name)[-1].blocks) <= shipped


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("[denoiser]", "[denoiser", "is no recipe"),
        ("seed = 3", "sead = 3", "sead"),
        ('start = "noise"', 'start = "hum"', "no stage 'hum'"),
        ('start = "noise"', 'start = "denoiser"', "starts from itself"),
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
