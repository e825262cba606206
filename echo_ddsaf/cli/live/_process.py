"""Process-wide arrangements for a command that runs until it is stopped."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass

_STDERR = 2


@dataclass
class Stop:
    """Set `running` once the command polls `asked`. Until then a signal interrupts it."""

    asked: bool = False
    running: bool = False


@contextmanager
def stop_signals() -> Iterator[Stop]:
    """Turn Ctrl-C, SIGTERM and a closed terminal into a request. No repeat disturbs the cleanup."""
    stop = Stop()

    def handle(*_: object) -> None:
        first, stop.asked = not stop.asked, True
        if first and not stop.running:
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Discard what ALSA and PortAudio print about each xrun and fault; keep Python's output."""
    if sys.platform != "linux" or sys.stderr is not sys.__stderr__ or sys.stderr is None:
        yield
        return
    sys.stderr.flush()
    with os.fdopen(os.dup(_STDERR), "w", 1, sys.stderr.encoding, sys.stderr.errors) as kept:
        discard = os.open(os.devnull, os.O_WRONLY)
        os.dup2(discard, _STDERR)
        os.close(discard)
        try:
            with redirect_stderr(kept):
                yield
        finally:
            os.dup2(kept.fileno(), _STDERR)
