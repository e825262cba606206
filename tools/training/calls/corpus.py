"""The recorded and synthetic sound that training scenes are made from.

    DATA/speech/train/*        clean read speech, one file a talker
    DATA/extra/voices/train/*  other voices; singing_* and laughter_* are drawn more often
    DATA/extra/noise/train/*   noise with no intelligible speech

Nothing outside these three folders is read.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from tools.benchmarks.data import FULL_RATE_HZ, files_in, read_mono
from tools.training.calls.sources import RATE_HZ, Audio, at_level

Clips = Sequence[Audio]

# Every twelfth clip of each kind is heard in validation alone.
VALIDATION_EVERY = 12
# Few calls are full-band, so a part of the files is enough for them.
FULL_BAND_EVERY = 4
# Trained on public-domain audio. The slow, large voice says less.
SYNTHETIC_SENTENCES = {"en_US-john-medium": 26, "en_US-ljspeech-medium": 20, "en_GB-cori-high": 8}
_PHRASES = (
    "Sure,|I see.|Thank you.|Unfortunately,|Good news:|One moment.|Right,|As you asked,",
    "your order|the next appointment|a specialist|this subscription|the evening flight|"
    "my colleague|the usual payment|a fresh voucher|the kitchen thermostat",
    "was changed|should arrive|has been checked|might be cheaper|will be measured|stays open|"
    "joins the queue|was switched off",
    "on Thursday at six.|within forty-five minutes.|before the first of June.|for twelve dollars.|"
    "near the north entrance. Is that all right?|as soon as possible!|by noon. Shall I go on?",
)


class Corpus(NamedTuple):
    read: Clips
    voices: Clips
    singing: Clips
    laughter: Clips
    synthetic: Clips
    noises: Clips
    full_band_voices: Clips  # these two at 48 kHz
    full_band_noises: Clips

    def split(self) -> tuple["Corpus", "Corpus"]:
        """For training and for validation. A kind with few clips serves both."""
        held = [clips[VALIDATION_EVERY - 1 :: VALIDATION_EVERY] for clips in self]
        kept = [[x for i, x in enumerate(clips, 1) if i % VALIDATION_EVERY] for clips in self]
        return Corpus(*kept), Corpus(*(few or rest for few, rest in zip(held, kept, strict=True)))


def _synthetic_speech() -> Iterable[Audio]:
    from tools.make_recordings import load_voice

    rng = np.random.default_rng(0)
    for name, count in SYNTHETIC_SENTENCES.items():
        voice = load_voice(name)
        for _ in range(count):
            text = " ".join(rng.choice(choices.split("|")) for choices in _PHRASES)
            speech = np.concatenate([part.audio_float_array for part in voice.synthesize(text)])
            yield soxr.resample(speech, voice.config.sample_rate, RATE_HZ)


def _stored(path: Path, make: Callable[[], Iterable[Audio]]) -> Clips:
    """The clips at one level, made once and then read from disk."""
    if not path.exists():
        np.savez(partial := path.with_suffix(".partial.npz"), *(at_level(x, 0) for x in make()))
        partial.replace(path)
    return list(np.load(path).values())


def load_corpus(data: Path, work: Path) -> Corpus:
    read, voices, noises = (
        files_in(data / folder / "train", "*")
        for folder in ("speech", "extra/voices", "extra/noise")
    )
    singing, laughter = (
        files_in(voices[0].parent, f"{kind}_*") for kind in ("singing", "laughter")
    )
    voices = [path for path in voices if path not in singing + laughter]

    def decoded(name: str, paths: Sequence[Path], rate_hz: int = RATE_HZ) -> Clips:
        return _stored(work / f"{name}.npz", lambda: (read_mono(path, rate_hz) for path in paths))

    def full_band(name: str, paths: Sequence[Path]) -> Clips:
        some = [p for p in paths[::FULL_BAND_EVERY] if soundfile.info(p).samplerate > 2 * RATE_HZ]
        return decoded(f"full_band_{name}", some, FULL_RATE_HZ)

    return Corpus(
        read=decoded("read", read),
        voices=decoded("voices", voices),
        singing=decoded("singing", singing),
        laughter=decoded("laughter", laughter),
        synthetic=_stored(work / "synthetic.npz", _synthetic_speech),
        noises=decoded("noises", noises),
        full_band_voices=full_band("voices", voices),
        full_band_noises=full_band("noises", noises),
    )
