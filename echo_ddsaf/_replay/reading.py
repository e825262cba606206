"""Reads a dump's calls in order, as far as they were written."""

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import EchoError
from echo_ddsaf.canceller._duplex._dump import FORMAT, LOG_NAME, VERSION, WAV_HEADER

_ROLES = {"capture": ("mic", "clean"), "playback": ("playback",), "interrupt": (), "reset": ()}
_TYPES = {(1, 16): "<i2", (3, 32): "<f4"}  # by format tag and bits
_CUT_SHORT = "it ends in the middle of a call, so its process was killed or its disk was full"


class Sound(NamedTuple):
    file_name: str
    rate_hz: int
    frames: NDArray[Any]  # (frames, channels)


class Call(NamedTuple):
    name: str
    at_s: float
    start_s: float | None
    sounds: list[Sound]


class _Wav:
    """Its length comes from the log, since a killed process leaves the header behind."""

    def __init__(self, path: Path, files: ExitStack) -> None:
        self._name, self._file = path.name, files.enter_context(path.open("rb"))
        header = WAV_HEADER.unpack(self._file.read(WAV_HEADER.size).ljust(WAV_HEADER.size))
        *_, tag, self._channels, self._rate_hz, _, _, bits, chunk, _ = header
        if chunk != b"data" or (tag, bits) not in _TYPES or not self._channels:
            raise EchoError(f"{path} is not as the dump wrote it; replay an unchanged copy")
        self._dtype = np.dtype(_TYPES[tag, bits])
        self._left_bytes = path.stat().st_size - WAV_HEADER.size

    def read(self, frames: int) -> Sound | None:
        size = frames * self._channels * self._dtype.itemsize
        self._left_bytes -= size
        if self._left_bytes < 0:
            return None
        samples = np.frombuffer(self._file.read(size), self._dtype)
        return Sound(self._name, self._rate_hz, samples.reshape(frames, self._channels))


class Recording:
    def __init__(self, folder: Path) -> None:
        self.folder, self._log = folder, folder / LOG_NAME
        self.others = sorted(log.parent for log in folder.glob(f"call-*/{LOG_NAME}"))
        self.why_it_stopped: str | None = None  # if early; known once the calls have been read
        if not self._log.is_file():
            remedy = f"try {self.others[0]}" if self.others else "give the folder of dump=FOLDER"
            raise EchoError(f"{folder} has no {LOG_NAME}, so it is no dump of a call; {remedy}")
        with self._log.open("rb") as log:
            header = _parsed(log.readline())
        if header.get("format") != FORMAT or not isinstance(header.get("settings"), dict):
            raise self._damage(1)
        if header.get("version") != VERSION:
            raise EchoError(
                f"{folder} has version {header.get('version')!r} of the format, and this "
                f"echo-ddsaf reads version {VERSION}; upgrade it"
            )
        self.name = None if header.get("name") is None else str(header["name"])
        self.rate_hz: Any = header.get("sample_rate")  # the canceller checks it and the settings
        self.settings: dict[str, Any] = header["settings"]

    def calls(self) -> Iterator[Call]:
        wavs: dict[str, _Wav] = {}
        with ExitStack() as files, self._log.open("rb") as log:
            next(log)
            for number, line in enumerate(log, 2):
                entry: dict[str, Any]
                entry = _parsed(line) if line.endswith(b"\n") else {"end": _CUT_SHORT}
                if "end" in entry:
                    self.why_it_stopped = str(entry["end"])
                    return
                if not _is_call(entry):
                    raise self._damage(number)
                sounds = []
                for name in (entry[role] for role in _ROLES[entry["call"]]):
                    if name not in wavs:
                        wavs[name] = _Wav(self.folder / name, files)
                    if (sound := wavs[name].read(entry["frames"])) is None:
                        self.why_it_stopped = f"{name} is shorter than the log"
                        return
                    sounds.append(sound)
                yield Call(entry["call"], entry["at_s"], entry.get("start_s"), sounds)

    def _damage(self, line: int) -> EchoError:
        return EchoError(
            f"line {line} of {self._log} is not as the dump wrote it; replay an unchanged copy"
        )


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _is_call(entry: dict[str, Any]) -> bool:
    roles, frames, at_s = _ROLES.get(str(entry.get("call"))), entry.get("frames"), entry.get("at_s")
    if roles is None or type(at_s) is not float or not math.isfinite(at_s):
        return False
    names = [entry.get(role) for role in roles]
    if not all(isinstance(name, str) and name.isprintable() for name in names):
        return False
    are_in_folder = all(Path(str(name)).name == name for name in names)
    return are_in_folder and (not roles or (type(frames) is int and frames > 0))
