"""Reads a recipe. recipe.toml explains its fields."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from echo_ddsaf import EchoError
from echo_ddsaf.canceller._suppressor._network import WEIGHTS_FILES
from tools.training.calls.scenes import SCENES

RECIPE = Path(__file__).with_name("recipe.toml")
NETWORKS = tuple(Path(name).stem for name in WEIGHTS_FILES.values())


@dataclass(frozen=True)
class Aim:
    noise_floor_share: float
    lost_voice_weight: float
    leak_weight: float
    envelope_weight: float
    distortion_weight: float
    disturbance_weight: float = 0.0
    added_sound_weight: float = 0.0
    speech_weight: float = 0.04


@dataclass(frozen=True)
class Stage:
    name: str
    seed: int
    blocks: int
    updates: int
    calls_per_update: int
    learning_rate: float
    decay_updates: int
    shard: dict[str, int]
    pool_shards: int
    updates_per_shard: int
    validation_shards: int
    aim: Aim
    trunk_steps: int = 2
    start: str | None = None
    last_update: int | None = None


def read_stages(path: Path, last: str) -> list[Stage]:
    """The stage `last`, or the last of the network `last`, after those that it starts from."""
    try:
        tables = tomllib.loads(path.read_text("utf-8"))
        stages = {
            name: Stage(name=name, **(table | {"aim": Aim(**table.get("aim", {}))}))
            for name, table in tables.items()
            if name not in NETWORKS
        }
    except (tomllib.TOMLDecodeError, TypeError, AttributeError) as error:
        raise EchoError(f"{path} is no recipe ({error}); compare it with {RECIPE}") from None
    chain: list[Stage] = []
    name: str | None = str(tables.get(last)) if last in NETWORKS else last
    while name is not None:
        if name not in stages:
            raise EchoError(f"{path} has no stage {name!r}; choose from {', '.join(stages)}")
        stage = stages[name]
        if stage in chain:
            raise EchoError(f"in {path}, the stage {name!r} starts from itself; change a `start`")
        if chain and stage.blocks > chain[0].blocks:
            raise EchoError(f"in {path}, {chain[0].name!r} needs at least the blocks of {name!r}")
        if unknown := stage.shard.keys() - SCENES.keys():
            raise EchoError(
                f"{path} has no scene {min(unknown)!r}; choose from {', '.join(SCENES)}"
            )
        chain.insert(0, stage)
        name = stage.start
    return chain
