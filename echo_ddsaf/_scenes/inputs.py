"""Build the `simulate` command's scene from audio files and options."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray

from echo_ddsaf._audio_files import AudioFile
from echo_ddsaf._errors import EchoError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, check_range
from echo_ddsaf.simulation import Scene, make_scene, sparse_room
from echo_ddsaf.simulation._checks import MAX_SEED
from echo_ddsaf.simulation._rooms import delayed

Signal = NDArray[np.float64]

# Every signal of a scene is held in memory.
MAX_DURATION_S = 300
MIN_DURATION_S = 0.1
MAX_ROOM_S = 20
# A usual sound card's round trip.
SPARSE_DELAY_MS = 40


@dataclass(frozen=True)
class SceneOptions:
    """The options of `simulate`. `sparse` holds those of `sparse_room` that the user gave."""

    far: Path
    near: Path | None
    room: Path | None
    sparse: dict[str, Any]
    delay_ms: float | None
    change_at_s: float | None
    near_start_s: float | None
    voice_to_echo_db: float
    noise_db: float
    distortion: float
    duration_s: float | None
    seed: int

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.far, self.near, self.room) if path is not None]


def scene_from(options: SceneOptions) -> Scene:
    check_range("--seed", options.seed, 0, MAX_SEED)
    far, rate = _read_far(options.far, options.duration_s)
    duration_s, loudspeakers = len(far) / rate, far.shape[1]
    last_s = (len(far) - 1) / rate
    delay_ms = options.delay_ms
    if delay_ms is None:
        delay_ms = 0 if options.room else SPARSE_DELAY_MS
    seeds = np.random.default_rng(options.seed).integers(MAX_SEED, size=(2, MAX_FAR_CHANNELS))

    def sparse(which: int) -> Signal:
        responses = [
            sparse_room(rate, delay_ms=delay_ms, seed=int(seed), **options.sparse)
            for seed in seeds[which, :loudspeakers]
        ]
        return np.column_stack(responses)

    changes = {}
    if options.change_at_s is not None:
        check_range("--change-at", options.change_at_s, MIN_DURATION_S, last_s)
        changes[options.change_at_s] = sparse(1)
    if options.room is None:
        room = sparse(0)
    else:
        room = delayed(_read_room(options.room, rate, loudspeakers), delay_ms, rate)
        if options.sparse and not changes:
            _warn("--taps, --length-ms and --decay-ms do not apply to the response from --room")

    near = None
    near_start_s = duration_s / 2 if options.near_start_s is None else options.near_start_s
    if options.near is not None:
        check_range("--near-start", near_start_s, 0, last_s)
        near = _read(_open(options.near), rate, duration_s - near_start_s).mean(axis=1)
    return make_scene(
        far if loudspeakers > 1 else far[:, 0],
        room,
        rate,
        near=near,
        near_start_s=near_start_s,
        voice_to_echo_db=options.voice_to_echo_db,
        noise_db=options.noise_db,
        distortion=options.distortion,
        changes=changes,
        seed=options.seed,
    )


def _read_far(path: Path, duration_s: float | None) -> tuple[Signal, int]:
    if duration_s is not None:
        check_range("--duration", duration_s, MIN_DURATION_S, MAX_DURATION_S)
    file = _open(path)
    rate = min(max(file.rate, MIN_RATE_HZ), MAX_RATE_HZ)
    if rate != file.rate:
        _warn(f"{path} is at {file.rate} Hz; simulating at {rate} Hz")
    far = _read(file, rate, duration_s or MAX_DURATION_S, warn_if_cut=duration_s is None)
    if file.channels > MAX_FAR_CHANNELS:
        _warn(f"{path} has {file.channels} channels; playing their mix through one loudspeaker")
        far = far.mean(axis=1, keepdims=True)
    return far, rate


def _read_room(path: Path, rate: int, loudspeakers: int) -> Signal:
    file = _open(path)
    # Resampling keeps a signal's height, but a response's gain goes with its sum.
    room = _read(file, rate, MAX_ROOM_S, warn_if_cut=True) * file.rate / rate
    if file.channels > loudspeakers:
        _warn(f"{path} has {file.channels} channels; using the first {loudspeakers}")
    return np.broadcast_to(room[:, :loudspeakers], (len(room), loudspeakers))


def _open(path: Path) -> AudioFile:
    file = AudioFile(path)
    if len(file.tracks) > 1:
        _warn(f"{path} has {len(file.tracks)} audio tracks; using the first, {file.tracks[0]}")
    return file


def _read(file: AudioFile, rate: int, limit_s: float, *, warn_if_cut: bool = False) -> Signal:
    """At most the first `limit_s` seconds, at `rate`, finite and not silent."""
    limit = max(1, round(limit_s * file.rate))
    blocks, frames = [], 0
    for block in file.blocks():
        blocks.append(block)
        frames += len(block)
        if frames > limit:
            if warn_if_cut:
                _warn(f"{file.path} is longer than {limit_s:g} s; using its start")
            break
    samples = np.concatenate(blocks)[:limit].astype(np.float64)
    if not np.isfinite(samples).all():
        _warn(f"{file.path} holds NaN or infinite samples; they count as zero")
        samples[~np.isfinite(samples)] = 0
    if rate != file.rate:
        samples = soxr.resample(samples, file.rate, rate)
    if not samples.any():
        raise EchoError(f"{file.path} is silent where it would be used; choose a file with sound")
    return samples


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
