"""How soon `echo-ddsaf stream` answers, and whether its memory grows.

  first output  from the launch to the first byte out, as the median of 5 runs after one to warm up
  memory        resident, after a tenth of the audio and at its end

The audio is synthetic speech and its echo at 16 kHz, sent in 100 ms pieces as fast as they are
answered. With a pipe, a new writer brings each 5 s of the far end, at 22.05 kHz.

Run it from the root of the checkout, on Linux: python -m tools.benchmarks.live.pipes
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from tests.live.harness import array_sound
from tests.support import RATE, far_speech
from tools.benchmarks.command import Records, print_records, run
from tools.benchmarks.live.probes import resident_mb

STARTS = 5
REPLY_S = 5
PIPE_RATE_HZ = 22_050


def launch(flags: list[str]) -> subprocess.Popen[bytes]:
    command = sys.executable, "-m", "echo_ddsaf", "stream", "--channels=6", *flags
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def exchange(process: subprocess.Popen[bytes], frames: np.ndarray) -> None:
    process.stdin.write(frames.tobytes())
    process.stdin.flush()
    assert len(process.stdout.read(2 * len(frames))) == 2 * len(frames)


def measure_way(pipe: Path | None, minutes: float) -> dict[str, object]:
    flags = [f"--far-pipe={pipe}", f"--pipe-rate={PIPE_RATE_HZ}"] if pipe else ["--far-channel=6"]
    pieces = np.split(np.int16(32767 * array_sound(REPLY_S)), 10 * REPLY_S)
    reply = np.int16(16384 * far_speech(REPLY_S, PIPE_RATE_HZ)).tobytes()
    starts_s, sizes_mb = [], []
    for _ in range(1 + STARTS):
        started = time.perf_counter()
        with launch(flags) as process:
            exchange(process, pieces[0][: RATE // 100])
            starts_s.append(time.perf_counter() - started)
            process.communicate()
    with launch(flags) as process:
        for _ in range(max(1, round(60 * minutes / REPLY_S))):
            if pipe:
                pipe.write_bytes(reply)
            for piece in pieces:
                exchange(process, piece)
            sizes_mb.append(resident_mb(process.pid))
        process.communicate()
    return {
        "far end": "a pipe" if pipe else "a channel",
        "first output, s": median(starts_s[1:]),
        "memory early, MB": sizes_mb[len(sizes_mb) // 10],
        "at the end, MB": sizes_mb[-1],
    }


def measure(arguments: argparse.Namespace) -> Records:
    with TemporaryDirectory() as folder:
        records = [measure_way(pipe, arguments.minutes) for pipe in (None, Path(folder) / "far")]
    print_records(records)
    return records


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=60, help="of audio (60)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every figure here")
    run(parser, measure)


if __name__ == "__main__":
    main()
