"""The search over whole files: ten minutes inside a two-hour programme, and two unrelated hours.

The speech is every file under DATA/speech/train and DATA/extra/voices/train, in a seeded
order. The ten minutes have a second talker over the echo for a third of the time. Unix only.

    python -m tools.benchmarks.files.long_search DATA
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from echo_ddsaf import EchoError
from echo_ddsaf._audio_files import write_audio
from echo_ddsaf.simulation import make_scene, sparse_room
from tools.benchmarks import command
from tools.benchmarks.data import RATE_HZ, files_in, read_mono
from tools.benchmarks.files.long_files import timed_cancel

HOUR = 3600 * RATE_HZ
RECORDING = slice(83 * 60 * RATE_HZ, 93 * 60 * RATE_HZ)
SPEECH_RMS = 0.03


def write_files(data: Path, folder: Path) -> None:
    paths = [
        path
        for part in ("speech/train", "extra/voices/train")
        for path in files_in(data / part, "**/*.*")
    ]
    order = iter(np.random.default_rng(0).permutation(np.array(paths)))

    def talk(frames: int) -> Iterator[np.ndarray]:
        for path in order:
            sound = read_mono(path)[:frames]
            yield np.clip(sound * SPEECH_RMS / sound.std(), -1, 1)
            if not (frames := frames - len(sound)):
                return
        raise EchoError(f"{data} has too little speech; this needs 124 minutes")

    programme = np.concatenate(list(talk(2 * HOUR)))
    voice = np.concatenate(list(talk(200 * RATE_HZ)))
    room = sparse_room(RATE_HZ, delay_ms=40)
    scene = make_scene(
        programme[RECORDING], room, RATE_HZ, near=voice, near_start_s=200, drift_ppm=50
    )
    files = {"programme": programme, "mic": scene.mic, "a": programme[:HOUR], "b": programme[HOUR:]}
    for name, samples in files.items():
        write_audio(folder / f"{name}.wav", samples, RATE_HZ, "PCM_16")


def _measure(arguments: argparse.Namespace) -> object:
    cases = {
        "10 minutes, from minute 83 of 120": "--mic mic.wav --far programme.wav",
        "two unrelated hours": "--mic a.wav --far b.wav",
    }
    with tempfile.TemporaryDirectory() as name:
        with multiprocessing.Pool(1) as pool:  # this process must stay small
            pool.apply(write_files, (arguments.data, Path(name)))
        records = [
            {"case": case, **timed_cancel(Path(name), f"{line} -o clean.wav")}
            for case, line in cases.items()
        ]
    command.print_records(records)
    return records


def main() -> None:
    command.run(command.new_parser(__doc__), _measure)


if __name__ == "__main__":
    main()
