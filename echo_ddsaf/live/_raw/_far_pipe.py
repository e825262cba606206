"""A named pipe that players write the far end to."""

import os
import stat
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from echo_ddsaf._errors import EchoError
from echo_ddsaf.canceller import DuplexCanceller
from echo_ddsaf.live._raw._pcm import READ_BYTES, Pcm

_DRAIN_EVERY_S = 0.02  # a pipe holds at least 40 ms of any audio that we take
_NEW_SOUND_S = 0.25  # a writer that comes sooner after the last one goes on with the same sound
_MOST_READS = 256  # in one go, so that a writer with no pace cannot starve the microphone


class FarPipe:
    """Made if it is not there, and left in place: `tee` would put a plain file where it was."""

    def __init__(self, path: Path, pcm: Pcm, rate: int) -> None:
        if sys.platform == "win32":
            raise EchoError("--far-pipe needs Linux or macOS; use --far-channel")
        try:
            with suppress(FileExistsError):
                os.mkfifo(path, 0o600)
            if not stat.S_ISFIFO(path.stat().st_mode):
                raise EchoError(f"{path} is not a named pipe; give --far-pipe another name")
            self._file = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise EchoError(
                f"cannot use {path} ({error.strerror}); give --far-pipe another name"
            ) from None
        self._pcm, self._rate = pcm, rate
        self._left_at: float | None = None  # since when there has been no writer
        self._is_refused = False
        self._lock = threading.Lock()

    @contextmanager
    def feeding(self, canceller: DuplexCanceller) -> Iterator[None]:
        """A thread empties the pipe, so no player waits even if the microphone stalls."""
        stopping = threading.Event()

        def keep_empty() -> None:
            while not stopping.wait(_DRAIN_EVERY_S):
                self.drain(canceller)

        thread = threading.Thread(target=keep_empty, name="echo-ddsaf far pipe", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join()
            os.close(self._file)

    def drain(self, canceller: DuplexCanceller) -> None:
        """Queue all that has been written. It never waits for a writer."""
        with self._lock, suppress(BlockingIOError):
            for _ in range(_MOST_READS):
                if not (data := os.read(self._file, READ_BYTES)):
                    self._left_at = self._left_at or time.monotonic()
                    self._is_refused = False
                    self._pcm.restart()
                    return
                if self._left_at and time.monotonic() - self._left_at > _NEW_SOUND_S:
                    canceller.interrupt()  # a player that was killed had written ahead
                self._left_at = None
                if not self._is_refused:
                    self._queue(canceller, data)

    def _queue(self, canceller: DuplexCanceller, data: bytes) -> None:
        try:
            canceller.playback(self._pcm.decode(data), self._rate)
        except EchoError as error:  # one player's mistake must not end the microphone
            self._is_refused = True
            warnings.warn(f"the rest of this sound is not cancelled: {error}", stacklevel=2)
