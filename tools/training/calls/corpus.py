"""The recorded sound that training scenes are made from.

    DATA/speech/train/*        read speech, one file a talker
    DATA/extra/studio/train/*  speech with no noise of its own
    DATA/extra/voices/train/*  other voices; singing_* and laughter_* are drawn more often
    DATA/extra/noise/train/*   noise with no intelligible speech
    DATA/peers/gtcrn.onnx      the teacher, which cleans those other voices that hold noise

Nothing else is read.
"""

import hashlib
import os
import random
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from tools.benchmarks.data import FULL_RATE_HZ, files_in, high_passed, read_mono
from tools.benchmarks.near_end.gtcrn import Gtcrn, model_file
from tools.training.calls.sources import RATE_HZ, Audio, active_rms, at_level, from_db, powers

Clips = Sequence[Audio]

# Every twelfth clip of each kind is heard in validation alone.
VALIDATION_EVERY = 12
_HELD_OUT = slice(VALIDATION_EVERY - 1, None, VALIDATION_EVERY)
# Few calls are full-band, so a part of the files is enough for them.
FULL_BAND_EVERY = 4
# Noises that are easily taken for a voice, by a part of their file's name. They are drawn more.
CRIES = ("baby", "dog", "_cat", "animals", "rooster", "creaks", "squeaky")
# A noisy target teaches a denoiser to keep noise. The teacher dulls a voice a little, though, so it
# leaves alone those whose quietest tenth is this far down. It also leaves the read speech, or a
# network would learn to take a quiet room's breaths and pauses away.
CLEAN_FLOOR_DB = -40
_FLOOR_PERCENTILE = 10


class Corpus(NamedTuple):
    read: Clips
    studio: Clips
    voices: Clips
    singing: Clips
    laughter: Clips
    noises: Clips
    cries: Clips
    babies: Clips  # among those
    full_band_voices: Clips  # these two at 48 kHz
    full_band_noises: Clips

    def split(self) -> tuple["Corpus", "Corpus"]:
        """For training and for validation. A kind with few clips serves both."""
        held = [clips[_HELD_OUT] for clips in self]
        kept = [[x for i, x in enumerate(clips, 1) if i % VALIDATION_EVERY] for clips in self]
        return Corpus(*kept), Corpus(*(few or rest for few, rest in zip(held, kept, strict=True)))


def _files(data: Path) -> list[list[Path]]:
    folders = "speech", "extra/studio", "extra/voices", "extra/noise"
    return [files_in(data / folder / "train", "*") for folder in folders]


def _cries_and_others(noises: list[Path]) -> tuple[list[Path], list[Path]]:
    cries = [path for path in noises if any(part in path.name for part in CRIES)]
    return cries or noises, [path for path in noises if path not in cries] or noises


def held_out_files(data: Path) -> tuple[list[Path], list[Path]]:
    """The read talkers and the noises that training never hears."""
    read, _, _, noises = _files(data)
    return read[_HELD_OUT], _cries_and_others(noises)[1][_HELD_OUT]


def digest(data: Path) -> str:
    """SHA-256 of the name and content of every file that training reads."""
    whole = hashlib.sha256()
    for path in [*(path for kind in _files(data) for path in kind), model_file(data)]:
        whole.update(path.relative_to(data).as_posix().encode())
        whole.update(hashlib.sha256(path.read_bytes()).digest())
    return whole.hexdigest()


def holds_noise(voice: Audio) -> bool:
    voice = high_passed(voice)
    floor = np.percentile(powers(voice, 512), _FLOOR_PERCENTILE)
    return bool(floor > (from_db(CLEAN_FLOOR_DB) * active_rms(voice)) ** 2)


def load_corpus(data: Path, work: Path) -> Corpus:
    """The clips at one level. Each is decoded and cleaned once, and then read from `work`."""
    read, studio, voices, noises = _files(data)
    singing, laughter = (
        files_in(voices[0].parent, f"{kind}_*") for kind in ("singing", "laughter")
    )
    voices = [path for path in voices if path not in singing + laughter]
    cries, noises = _cries_and_others(noises)
    folder, teacher = work / f"sound-{digest(data)[:12]}", cache(lambda: Gtcrn(data))

    def decoded(kind: str, paths: Sequence[Path], rate_hz: int = RATE_HZ) -> Clips:
        (folder / kind).mkdir(parents=True, exist_ok=True)
        stored = {path: folder / kind / f"{path.name}.npy" for path in paths}
        # In any order, so that two runs which start together share the work.
        for path in random.sample(paths, len(paths)):
            if not stored[path].exists():
                clip = read_mono(path, rate_hz)
                if kind == "voices" and holds_noise(clip):
                    clip = teacher()(at_level(clip, -26))
                np.save(partial := folder / f"partial-{os.getpid()}.npy", at_level(clip, 0))
                partial.replace(stored[path])
        return [np.load(path) for path in stored.values()]

    def full_band(kind: str, paths: Sequence[Path]) -> Clips:
        # The held-out clips are every twelfth, so these, from the first on, are none of them.
        some = [p for p in paths[::FULL_BAND_EVERY] if soundfile.info(p).samplerate > 2 * RATE_HZ]
        return decoded(f"full_band_{kind}", some, FULL_RATE_HZ)

    return Corpus(
        read=decoded("read", read),
        studio=decoded("studio", studio),
        voices=decoded("voices", voices),
        singing=decoded("singing", singing),
        laughter=decoded("laughter", laughter),
        noises=decoded("noises", noises),
        cries=decoded("cries", cries),
        babies=decoded("cries", [path for path in cries if "baby" in path.name] or cries),
        full_band_voices=full_band("voices", voices),
        full_band_noises=full_band("noises", noises),
    )
