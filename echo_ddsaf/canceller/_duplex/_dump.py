"""Records a call in a folder, from a thread of its own. docs/voice-agents.md has the format.

Audio is written before the lines that refer to it, and every file is valid after each write. So a
full disk or a killed process costs only the call's end.
"""

import atexit
import itertools
import json
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

FORMAT, VERSION = "echo-ddsaf call", 1
LOG_NAME = "calls.jsonl"
DEFAULT_MAX_MB = 500.0  # an hour of a 16 kHz microphone and 24 kHz replies, or more
LARGEST_MAX_MB = 4000.0  # a WAV file holds 4 GiB
WAV_HEADER = struct.Struct("<4sI4s 4sIHHIIHH 4sI")  # RIFF, fmt, data
_WAV_TAGS = {2: 1, 4: 3}  # by a sample's bytes: integers, or floats
_WRITE_EVERY_S = 0.2
_MAX_BACKLOG_BYTES = 100_000_000  # more than a full queue of 48 kHz playback
_WAIT_S = 1.0  # for a disk that may have hung
_END_BYTES = 100  # kept free for the line that says why a dump stopped

# The call's name and details, and each of its sounds' role, rate, channels and samples.
_Sound = tuple[str, int, int, NDArray[Any]]
_Event = tuple[dict[str, Any], tuple[_Sound, ...]]


def _plain_number(setting: Any) -> Any:
    return setting.item() if isinstance(setting, np.generic) else float(setting)


def _write_at(file: BinaryIO, position: int, data: bytes) -> None:
    file.seek(position)
    while data:  # a nearly full disk takes a part, and gives its reason on the next try
        data = data[file.write(data) :]


class _Wav:
    def __init__(self, file: BinaryIO, rate_hz: int, channels: int, sample_bytes: int) -> None:
        self._file, self._size = file, 0
        self.name, self.waiting = Path(file.name).name, bytearray()
        frame_bytes = channels * sample_bytes
        self._form = _WAV_TAGS[sample_bytes], channels, rate_hz, rate_hz * frame_bytes, frame_bytes
        self._bits = 8 * sample_bytes
        self._write_header()

    def write(self) -> None:
        if self.waiting:
            _write_at(self._file, WAV_HEADER.size + self._size, bytes(self.waiting))
            self._size += len(self.waiting)
            self.waiting.clear()
            self._write_header()

    def _write_header(self) -> None:
        riff = b"RIFF", WAV_HEADER.size - 8 + self._size, b"WAVE"
        header = WAV_HEADER.pack(*riff, b"fmt ", 16, *self._form, self._bits, b"data", self._size)
        _write_at(self._file, 0, header)


class Dump:
    """`note` never waits. Nothing is made on disk until it has been called."""

    def __init__(
        self, folder: Path, header: dict[str, Any], max_mb: float, warn: Callable[[str], None]
    ) -> None:
        self._parent, self._max_mb, self._warn = folder, max_mb, warn
        self._header = {"format": FORMAT, "version": VERSION, **header}
        self.folder: Path | None = None  # once it is made
        self._events: deque[_Event | threading.Event] = deque()
        self._began_s: float | None = None
        self._noted_bytes = self._taken_bytes = 0  # of audio; each has one writer
        self._size_bytes = 0
        self._is_on = True
        self._end: str | None = None  # why the dump stopped early
        self._wavs: dict[tuple[str, int, int, int], _Wav] = {}
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="echo-ddsaf dump", daemon=True)
        atexit.register(self._close)
        self._thread.start()

    def note(self, call: dict[str, Any], *sounds: _Sound) -> None:
        """Nobody may change the sounds' samples afterwards."""
        if not self._is_on:
            return
        now_s = time.monotonic()
        if self._began_s is None:
            self._began_s = now_s
        if self._noted_bytes - self._taken_bytes > _MAX_BACKLOG_BYTES:
            self._end, self._is_on = "the disk could not keep up; dump to a faster one", False
            return
        self._noted_bytes += sum(sound[-1].nbytes for sound in sounds)
        self._events.append(({**call, "at_s": round(now_s - self._began_s, 4)}, sounds))

    def sync(self) -> None:
        """Wait until all that is noted has been written."""
        if self._is_on:
            self._events.append(written := threading.Event())
            self._wake.set()
            written.wait(_WAIT_S)

    def stop(self) -> None:
        """Let the thread write what is noted, and end. A finaliser may call this at any point."""
        self._is_on = False

    def _close(self) -> None:
        self.stop()
        self._wake.set()
        self._thread.join(_WAIT_S)

    def _work(self) -> None:
        with ExitStack() as self._files:
            try:
                is_last = False
                while not is_last:
                    self._wake.wait(_WRITE_EVERY_S)
                    self._wake.clear()
                    is_last = not self._is_on
                    self._write_waiting()
                if self._end:
                    self._append([json.dumps({"end": self._end})])
            except OSError as error:
                self._end = f"{error.strerror or error}; dump to a writable folder with free space"
        self._is_on = False
        self._events.clear()
        if self._end:
            self._warn(f"the dump in {self.folder or self._parent} has stopped: {self._end}")
        atexit.unregister(self._close)

    def _write_waiting(self) -> None:
        lines, waiters = [], []
        for _ in range(len(self._events)):
            if isinstance(event := self._events.popleft(), threading.Event):
                waiters.append(event)
            elif line := self._stage(*event):
                lines.append(line)
        for wav in self._wavs.values():
            wav.write()
        if lines:
            self._append(lines)
        for waiter in waiters:
            waiter.set()

    def _stage(self, call: dict[str, Any], sounds: tuple[_Sound, ...]) -> str | None:
        """Hand the sounds to their files, and return the call's line."""
        if self.folder is None:
            self._begin()
        wavs = [self._wav(*sound) for sound in sounds]
        line = json.dumps(
            call | {sound[0]: wav.name for sound, wav in zip(sounds, wavs, strict=True)}
        )
        audio_bytes = sum(sound[-1].nbytes for sound in sounds)
        self._taken_bytes += audio_bytes
        self._size_bytes += audio_bytes + len(line) + 1
        if self._size_bytes > 1e6 * self._max_mb:
            self._end = f"it reached {self._max_mb:g} MB; raise dump_max_mb to keep more"
            self._is_on = False
            return None
        for sound, wav in zip(sounds, wavs, strict=True):
            wav.waiting += sound[-1].tobytes()
        return line

    def _begin(self) -> None:
        """Take the folder if it is empty, and otherwise a new one inside it."""
        self._parent.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1 + any(self._parent.iterdir())):
            folder = self._parent / f"call-{number}" if number > 1 else self._parent
            try:  # another call may be starting too
                folder.mkdir(exist_ok=number == 1)
                self._log = self._create(folder / LOG_NAME)
                break
            except FileExistsError:
                continue
        self.folder = folder
        header = json.dumps(self._header, default=_plain_number)
        self._size_bytes += len(header) + _END_BYTES
        self._append([header])

    def _wav(self, role: str, rate_hz: int, channels: int, samples: NDArray[Any]) -> _Wav:
        form = role, rate_hz, channels, samples.itemsize
        if form not in self._wavs:
            assert self.folder
            number = 1 + sum(other[0] == role for other in self._wavs)
            name = f"{role}-{number}.wav" if number > 1 else f"{role}.wav"
            self._wavs[form] = _Wav(self._create(self.folder / name), *form[1:])
            self._size_bytes += WAV_HEADER.size
        return self._wavs[form]

    def _create(self, path: Path) -> BinaryIO:
        return self._files.enter_context(path.open("xb", buffering=0))

    def _append(self, lines: list[str]) -> None:
        _write_at(self._log, self._log.tell(), "".join(f"{line}\n" for line in lines).encode())
