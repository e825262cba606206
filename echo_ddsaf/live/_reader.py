"""The clean microphone on its way from the callback to any number of reading threads."""

import threading
import time
from collections.abc import Callable

import numpy as np

from echo_ddsaf.canceller._duplex._resampler import Converter
from echo_ddsaf.live._duplex import BlockQueue
from echo_ddsaf.live._samples import Samples

_FRAME_BYTES = 4  # mono float32
_RECHECK_S = 0.005  # how soon a reader notices what another has fetched; well under a block


class Reader:
    """Resamples the blocks of `queue`, and hands each frame out once.

    One thread at a time waits for the queue. The others never wait for that thread for longer
    than their own timeout. `has_ended` tells whether the queue will get no more blocks.
    """

    def __init__(
        self, queue: BlockQueue, device_rate: int, rate: int, has_ended: Callable[[], bool]
    ) -> None:
        self._queue, self._has_ended = queue, has_ended
        self._converter = Converter(device_rate, rate)
        self._unread = bytearray()  # grows and shrinks in one step, which Ctrl-C cannot split
        self._drained = False
        self._fetching = threading.Lock()  # held while waiting
        self._holding = threading.Lock()  # guards `_unread`, and is never held while waiting

    def wait_for(self, frames: int, timeout_s: float) -> None:
        """Return once `frames` frames are unread, no more will come, or the time is up."""
        deadline = time.monotonic() + timeout_s
        while not self._can_give(frames):
            left_s = max(0, deadline - time.monotonic())
            if self._fetching.acquire(timeout=min(left_s, _RECHECK_S)):
                try:
                    if not self._can_give(frames) and not self._fetch(left_s):
                        return
                finally:
                    self._fetching.release()
            elif not left_s:
                return

    def take(self, frames: int) -> Samples | None:
        """`frames` unread frames, or fewer if no more will come; None if more will."""
        with self._holding:
            if not self._can_give(frames):
                return None
            audio = np.frombuffer(self._unread[: frames * _FRAME_BYTES], np.float32)
            del self._unread[: frames * _FRAME_BYTES]
        return audio

    def _can_give(self, frames: int) -> bool:
        return self._drained or len(self._unread) >= frames * _FRAME_BYTES

    def _fetch(self, timeout_s: float) -> bool:
        """Move one block to `_unread`, or note that the last has come. False if neither."""
        ended = self._has_ended()  # read first: then no block can follow
        block = self._queue.get(0 if ended else timeout_s)
        if block is None and not ended:
            return False
        clean = b"" if block is None else self._converter.convert(block.clean).tobytes()
        with self._holding:
            self._unread += clean
            self._drained = block is None
        return True
