"""Memory and time of `echo-ddsaf cancel --report` against the length of the recording.

The far end is the bundled synthetic speech, in pieces cut at random, and its echo drifts. Each
length runs in a new process. Unix only.

  wav       two 48 kHz files, of which the far end's starts 20 s early
  mp4, mkv  a screen recording: 720p at 30 frames a second, and two 48 kHz stereo AAC tracks that
            each hold one sound twice. The output is a video of the same kind.

    python -m tools.benchmarks.files.long_files --form mp4 --minutes 6 60
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy.signal import oaconvolve

from echo_ddsaf._audio_files import AudioWriter
from echo_ddsaf.simulation import sparse_room
from echo_ddsaf.simulation._recordings import recording
from tools.benchmarks import command

RATE_HZ = 48_000
EARLY_S = 20
PIECE_S = 2
NOISE_RMS = 3e-4  # about 40 dB below the echo
PICTURES_PER_S = 30
MAX_RSS_BYTES = 1 if sys.platform == "darwin" else 1024  # the unit of ru_maxrss

Audio = NDArray[np.float64]


def pieces(seconds: int, rate: int, drift_ppm: float) -> Iterator[tuple[Audio, Audio]]:
    """The far end and the microphone, `PIECE_S` at a time."""
    rng = np.random.default_rng(0)
    speech = np.concatenate([recording(f"far-{talker}", rate) for talker in (1, 2)])
    room = sparse_room(rate, delay_ms=40)
    clock = soxr.ResampleStream(1e6, 1e6 + drift_ppm, 1, dtype="float64", quality="VHQ")
    size = PIECE_S * rate
    ringing = np.zeros(len(room) - 1)
    for _ in range(0, seconds, PIECE_S):
        piece = speech[rng.integers(len(speech) - size) :][:size]
        echo = oaconvolve(piece, room)
        echo[: len(ringing)] += ringing
        ringing = echo[size:]
        heard = clock.resample_chunk(echo[:size])
        yield piece, heard + NOISE_RMS * rng.standard_normal(len(heard))


def write_pair(folder: Path, minutes: int, drift_ppm: float) -> None:
    with (
        AudioWriter(folder / "far.wav", RATE_HZ, 1, "PCM_16") as far,
        AudioWriter(folder / "mic.wav", RATE_HZ, 1, "PCM_16") as mic,
    ):
        for played, heard in pieces(EARLY_S + 60 * minutes, RATE_HZ, drift_ppm):
            if far.frames >= EARLY_S * RATE_HZ:
                mic.write(heard)
            far.write(played)


def write_video(path: Path, minutes: int, drift_ppm: float) -> None:
    """The picture is one piece's worth of packets, repeated, which is quick to make."""
    import av

    tick = Fraction(1, PICTURES_PER_S)
    with av.open(str(path), "w") as file:
        picture = file.add_stream("libx264", PICTURES_PER_S, {"bf": "0"}, width=1280, height=720)
        options = {"aac_coder": "fast"}
        tracks = [
            file.add_stream("aac", RATE_HZ, dict(options), bit_rate=160_000) for _ in range(2)
        ]
        screen = np.kron(
            np.random.default_rng(0).integers(256, size=(90, 160, 3), dtype=np.uint8),
            np.ones((8, 8, 1), np.uint8),
        )
        frames = [av.VideoFrame.from_ndarray(screen) for _ in range(PIECE_S * PICTURES_PER_S)]
        for number, frame in enumerate(frames):
            frame.pts, frame.time_base = number, tick
        loop = [packet for frame in [*frames, None] for packet in picture.encode(frame)]
        positions = [0, 0]
        for count, sounds in enumerate(pieces(60 * minutes, RATE_HZ, drift_ppm)):
            for number, model in enumerate(loop):
                packet = av.Packet(bytes(model))
                packet.stream, packet.time_base, packet.is_keyframe = (
                    picture,
                    tick,
                    model.is_keyframe,
                )
                packet.pts = packet.dts = count * len(loop) + number
                file.mux(packet)
            for side, (track, sound) in enumerate(zip(tracks, sounds, strict=True)):
                frame = av.AudioFrame.from_ndarray(np.float32([sound, sound]), "fltp", "stereo")
                frame.rate, frame.pts = RATE_HZ, positions[side]
                positions[side] += len(sound)
                file.mux(track.encode(frame))
        for track in tracks:
            file.mux(track.encode(None))


def measure(folder: Path, form: str, minutes: int, drift_ppm: float) -> dict[str, object]:
    if form == "wav":
        write, place, line = write_pair, folder, "--mic mic.wav --far far.wav -o clean.wav"
    else:
        write, place = write_video, folder / f"screen.{form}"
        line = f"--mic screen.{form} --mic-track 2 --far-track 1 -o clean.{form}"
    # In another process: a child's peak memory starts at its parent's, so this one must stay small.
    with multiprocessing.Pool(1) as pool:
        pool.apply(write, (place, minutes, drift_ppm))
    return {"minutes": minutes, **timed_cancel(folder, f"{line} --report report.png")}


def timed_cancel(folder: Path, line: str) -> dict[str, object]:
    words = [sys.executable, "-m", "echo_ddsaf", "cancel", *line.split(), "--force", "--json"]
    start_s = time.perf_counter()
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("error: cancel failed")
    if usage.ru_maxrss <= resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
        sys.exit("error: this process's own memory hides that of cancel")
    result = json.loads(output)
    return {
        "peak_mb": usage.ru_maxrss * MAX_RSS_BYTES / 1e6,
        "wall_s": time.perf_counter() - start_s,
        "cpu_s": usage.ru_utime + usage.ru_stime,
        **{key: result[key] for key in ("echo_found", "reduction_db", "offset_ms", "drift_ppm")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--form", choices=["wav", "mp4", "mkv"], default="wav")
    parser.add_argument("--minutes", type=command.positive, nargs="+", default=[6, 60])
    parser.add_argument("--drift-ppm", type=float, default=-190, help="default: -0.7 s an hour")
    parser.add_argument("--report", type=Path, metavar="PNG", help="keep the last run's picture")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs = [
            measure(folder, arguments.form, m, arguments.drift_ppm) for m in (1, *arguments.minutes)
        ]
        command.print_records(runs[1:])  # the first run compiles
        if arguments.report:
            arguments.report.write_bytes((folder / "report.png").read_bytes())


if __name__ == "__main__":
    main()
