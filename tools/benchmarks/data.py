"""Reading a benchmark's data folder.

DATA/recordings/index.tsv            columns name, talk (far, double or near), score_from_s, rate
DATA/recordings/NAME/{far,mic}.flac  pairs from real devices
DATA/speech/eval/*.flac              clean talkers
DATA/rooms/*.wav                     measured responses; line-echo models are named g168_*
DATA/music/*.flac
DATA/peers/gtcrn.onnx                GTCRN's streaming denoiser
DATA/extra/noise/eval/*              real noise
DATA/extra/voices/eval/KIND_N.*      other languages, and child, singing and laughter
"""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy import signal

from echo_ddsaf import EchoError
from tools.benchmarks.peers import Audio

RATE_HZ = 16_000
FULL_RATE_HZ = 48_000
VOICE_HIGH_PASS_HZ = 60


@dataclass(frozen=True)
class Clip:
    name: str
    talk: str
    score_from_s: float
    rate: int
    mic: Audio
    far: Audio


def files_in(folder: Path, pattern: str) -> list[Path]:
    """The matching files in name order; at least one."""
    if found := sorted(folder.glob(pattern)):
        return found
    raise EchoError(f"{folder} has no {pattern}; see tools/benchmarks/data.py for the layout")


def read_mono(path: Path, rate: int = RATE_HZ) -> Audio:
    samples, file_rate = soundfile.read(path, dtype="float32", always_2d=True)
    mono = samples.mean(axis=1)
    return np.asarray(mono if file_rate == rate else soxr.resample(mono, file_rate, rate))


def high_passed(voice: Audio, rate: int = RATE_HZ) -> Audio:
    """Without the rumble that no canceller is asked to keep."""
    high_pass = signal.butter(2, VOICE_HIGH_PASS_HZ, "highpass", fs=rate, output="sos")
    return np.asarray(signal.sosfilt(high_pass, voice), np.float32)


def load_clips(
    data: Path, *, talk: str | None = None, rate: int = RATE_HZ, recorded_at: int | None = None
) -> list[Clip]:
    """The recordings at `rate`, each cut to its shorter file; optionally of one kind or rate."""
    folder = data / "recordings"
    with files_in(folder, "index.tsv")[0].open(newline="") as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    clips = []
    for row in rows:
        if talk in (None, row["talk"]) and recorded_at in (None, int(row["rate"])):
            mic, far = (read_mono(folder / row["name"] / f"{s}.flac", rate) for s in ("mic", "far"))
            frames = min(len(mic), len(far))
            start_s = float(row["score_from_s"])
            clips.append(Clip(row["name"], row["talk"], start_s, rate, mic[:frames], far[:frames]))
    return clips


def load_talkers(data: Path) -> list[Audio]:
    return [read_mono(path) for path in files_in(data / "speech" / "eval", "*.flac")]
