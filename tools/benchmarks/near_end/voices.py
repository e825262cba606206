"""Voices of other kinds, added to every real far-end recording as in the quality benchmark.

A kind's STOI loss is measured against the same voice with no echo, which scores 1. Its level loss
counts what is missing from the voice's spectrum, so echo that is left cannot make up for it.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from tools.benchmarks import scores
from tools.benchmarks.command import Records
from tools.benchmarks.data import Clip, files_in, load_clips, load_talkers, read_mono
from tools.benchmarks.peers import Audio
from tools.benchmarks.quality import add_voice, unclipped_echoes
from tools.benchmarks.systems import SYSTEMS, System

NOT_LANGUAGES = ("child", "singing", "laughter")
OTHER_LANGUAGES = "other languages"


def load_kinds(data: Path) -> dict[str, list[Audio]]:
    """Files are named KIND_NUMBER, where the kind is a language or one of NOT_LANGUAGES."""
    kinds = defaultdict(list, {"English": load_talkers(data)})
    for path in files_in(data / "extra" / "voices" / "eval", "*"):
        kind = path.stem.rpartition("_")[0]
        kinds[kind if kind in NOT_LANGUAGES else OTHER_LANGUAGES].append(read_mono(path))
    return kinds


def judge(system: System, clips: Sequence[Clip], talkers: Sequence[Audio]) -> dict[str, float]:
    """Every talker is heard at least once, and every recording equally often."""
    echoes, losses = list(unclipped_echoes(clips)), []
    for clip, talker in zip(echoes * -(-len(talkers) // len(echoes)), cycle(talkers)):
        mix = add_voice(clip, talker)
        clean = system(mix.clip.mic, clip.far, clip.rate)[mix.span]
        losses.append((1 - scores.stoi(mix.voice, clean), scores.lost_db(mix.voice, clean)))
    stoi_loss, level_loss_db = np.mean(losses, axis=0)
    return {"stoi_loss": stoi_loss, "level_loss_db": level_loss_db}


def measure(data: Path, with_peers: bool) -> Records:
    clips, kinds = load_clips(data, talk="far"), load_kinds(data)
    return [
        {"system": name, "voices": kind, **judge(SYSTEMS[name], clips, talkers)}
        for name in ("default", "denoise", "aec3")[: 2 + with_peers]
        for kind, talkers in kinds.items()
    ]
