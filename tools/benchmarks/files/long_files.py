"""Memory and time of `echo-ddsaf cancel --report` against the length of the recording.

The far end is the bundled synthetic speech, in pieces cut at random. Its echo drifts,
and the far end's file starts 20 s early. Each length runs in a new process. Unix only.

    python -m tools.benchmarks.files.long_files --minutes 6 60
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soxr
from scipy.signal import oaconvolve

from echo_ddsaf._audio_files import AudioWriter
from echo_ddsaf.simulation import sparse_room
from echo_ddsaf.simulation._recordings import recording
from tools.benchmarks import command

RATE_HZ = 16_000
EARLY_S = 20
PIECE_S = 2
NOISE_RMS = 3e-4  # about 40 dB below the echo
MAX_RSS_BYTES = 1 if sys.platform == "darwin" else 1024  # the unit of ru_maxrss


def write_pair(folder: Path, minutes: int, drift_ppm: float) -> None:
    rng = np.random.default_rng(0)
    speech = np.concatenate([recording(f"far-{talker}", RATE_HZ) for talker in (1, 2)])
    room = sparse_room(RATE_HZ, delay_ms=40)
    clock = soxr.ResampleStream(1e6, 1e6 + drift_ppm, 1, dtype="float64", quality="VHQ")
    size = PIECE_S * RATE_HZ
    ringing = np.zeros(len(room) - 1)
    with (
        AudioWriter(folder / "far.wav", RATE_HZ, 1, "PCM_16") as far,
        AudioWriter(folder / "mic.wav", RATE_HZ, 1, "PCM_16") as mic,
    ):
        for time_s in range(-EARLY_S, 60 * minutes, PIECE_S):
            piece = speech[rng.integers(len(speech) - size) :][:size]
            far.write(piece)
            echo = oaconvolve(piece, room)
            echo[: len(ringing)] += ringing
            ringing = echo[size:]
            if time_s >= 0:
                heard = clock.resample_chunk(echo[:size])
                mic.write(heard + NOISE_RMS * rng.standard_normal(len(heard)))


def measure(folder: Path, minutes: int, drift_ppm: float) -> dict[str, object]:
    # Written in pieces: a child's peak memory starts at its parent's, so this one must stay small.
    write_pair(folder, minutes, drift_ppm)
    line = "cancel --mic mic.wav --far far.wav -o clean.wav --report report.png --force --json"
    start_s = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "echo_ddsaf", *line.split()], cwd=folder, stdout=subprocess.PIPE
    ) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("error: cancel failed")
    if usage.ru_maxrss <= resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
        sys.exit("error: this process's own memory hides that of cancel")
    result = json.loads(output)
    return {
        "minutes": minutes,
        "peak_mb": usage.ru_maxrss * MAX_RSS_BYTES / 1e6,
        "wall_s": time.perf_counter() - start_s,
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "reduction_db": result["reduction_db"],
        "drift_ppm": result["drift_ppm"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=command.positive, nargs="+", default=[6, 60])
    parser.add_argument("--drift-ppm", type=float, default=-190, help="default: -0.7 s an hour")
    parser.add_argument("--report", type=Path, metavar="PNG", help="keep the last run's picture")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure(folder, 1, arguments.drift_ppm)  # compiling is not measured
        records = [measure(folder, minutes, arguments.drift_ppm) for minutes in arguments.minutes]
        command.print_records(records)
        if arguments.report:
            arguments.report.write_bytes((folder / "report.png").read_bytes())


if __name__ == "__main__":
    main()
