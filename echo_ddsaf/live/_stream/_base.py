"""What every stream has: a callback whose load is measured, and faults that reach other threads."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import Device
from echo_ddsaf.live._stream._priority import Priority

Frames = NDArray[np.float32]  # (frames, channels)

# An idle PulseAudio device can take 2 s to deliver its first block.
STALL_S = 3.0
# One check counts for no more than this, so that a suspended process does not look stalled.
_MAX_CHECK_GAP_S = 0.5
_CLOSE_S = 1.5  # closing takes a few blocks, or for ever if the server is frozen
_LOAD_WINDOW_S = 1.0


class Stream(ABC):
    """Calls `process` in a thread of its own. Call `check` regularly."""

    buffer_ms: float

    def __init__(
        self,
        devices: Iterable[Device | None],
        rate: int,
        process: Callable[..., None],
        realtime: bool,
    ) -> None:
        self.xruns = 0
        self.load = 0.0
        self.is_resting = False
        self.priority = Priority(realtime)
        self._names = " and ".join(dict.fromkeys(f'"{it.name}"' for it in devices if it))
        self._rate, self._process = rate, process
        self._fault: EchoError | None = None
        self._callbacks = self._callbacks_at_check = 0
        self._silent_s = 0.0
        self._checked_at = time.monotonic()
        self._closed = False

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def begin_closing(self) -> None:
        """Lets several streams wait out a dead server together."""
        if not self._closed:
            self._close_by = time.monotonic() + _CLOSE_S
            self._closed = True

    def has_failed(self) -> bool:
        """Whether the callback raised, or the stream ended or stalled."""
        now, callbacks = time.monotonic(), self._callbacks
        if callbacks == self._callbacks_at_check and not self._closed:
            self._silent_s += min(now - self._checked_at, _MAX_CHECK_GAP_S)
        else:
            self._silent_s = 0.0
        self._checked_at, self._callbacks_at_check = now, callbacks
        if self._silent_s > STALL_S:
            self._lose(f"gave no audio for {STALL_S:g} s")
        return self._fault is not None

    def check(self) -> None:
        """Raise `EchoError` if the stream has failed."""
        if self.has_failed() and self._fault is not None:
            raise self._fault

    def _try_to_process(self, arguments: list[Any]) -> bool:
        try:
            self._process(*arguments)
        except Exception as error:  # its thread would print it, and tell no one
            self._fail(error)
            return False
        return True

    def _count_block(self, frames: int, started: float) -> None:
        self._callbacks += 1
        busy_s = time.perf_counter() - started
        self.load += (busy_s - self.load * frames / self._rate) / _LOAD_WINDOW_S
        self.priority.attend()

    def _fail(self, error: Exception) -> None:
        self._fault = EchoError(
            f"the audio callback failed with {error!r}; please report this as a bug"
        )
        self._fault.__cause__ = error

    def _lose(self, symptom: str) -> None:
        self._fault = self._fault or EchoError(
            f"the audio stream on {self._names} {symptom};"
            " check that the device is connected and the sound server is running"
        )
