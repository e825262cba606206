"""A queue between two callbacks whose devices run on different clocks."""

from collections import deque

import numpy as np

from echo_ddsaf.live._stream._base import Frames

# The reserve is the least that was left after a `take` within a window, counted in the largest
# block seen. As one clock overtakes the other it steps by a whole block, so the band is wider.
_WINDOW_S = 2.0
_LOW_RESERVE, _FIRST_RESERVE, _HIGH_RESERVE = 1.0, 2.0, 2.5
_BACKLOG_RESERVE = 6.0  # this much is the backlog of a hiccup, too slow to shed frame by frame
_FRAMES_A_SLIP = 1024  # so about 1000 ppm, several times what real clocks differ by
MIN_SLIP_FRAMES = 64  # a shorter block offers no flat place
_CAPACITY_BLOCKS = 500  # reached only while the taking stream stalls


def slipped(samples: Frames, slip: int) -> Frames:
    """With one frame left out (+1) or repeated (-1), where the waveform is flattest."""
    after_flattest = int(np.abs(np.diff(samples, axis=0)).sum(axis=1).argmin()) + 1
    return np.concatenate([samples[:after_flattest], samples[after_flattest + slip :]])


class ElasticQueue:
    """One thread may `put` and one may `take`, in blocks of any size. Neither takes a lock.

    Drift is absorbed by repeating or leaving out single frames where the waveform is flattest.
    The canceller never sees this: its reference is what `take` gave, and its output is final
    before `put`.
    """

    def __init__(self, rate: int, channels: int) -> None:
        self.gaps = 0  # times that it ran empty
        self._arrived: deque[Frames] = deque(maxlen=_CAPACITY_BLOCKS)
        self._held = np.zeros((0, channels), np.float32)
        self._filling = True
        self._block_frames = 1
        self._window_frames = self._frames_left = round(_WINDOW_S * rate)
        self._reserve_frames = np.inf
        self._slip = 0  # +1 leaves frames out, -1 repeats them

    def set_reserve(self, frames: int) -> None:
        """For the taking thread. The reserve is still at least two blocks."""
        self._block_frames = round(frames / _FIRST_RESERVE)

    def put(self, samples: Frames) -> None:
        self._arrived.append(samples)

    def take(self, frames: int) -> Frames:
        """The next `frames` frames; silence while a reserve builds up."""
        arrived = [self._arrived.popleft() for _ in range(len(self._arrived))]
        self._held = np.concatenate([self._held, *arrived])
        self._block_frames = max(self._block_frames, frames, *map(len, arrived))
        slips = 0
        if self._slip and frames >= MIN_SLIP_FRAMES:
            slips = max(1, frames // _FRAMES_A_SLIP)
        needed = frames + slips * self._slip
        reserve = _FIRST_RESERVE * self._block_frames if self._filling else 0
        self.gaps += not self._filling and len(self._held) < needed
        self._filling = len(self._held) < needed + reserve
        if self._filling:
            return np.zeros((frames, self._held.shape[1]), np.float32)
        block, self._held = self._held[:needed], self._held[needed:]
        if slips:
            parts = np.array_split(block, slips)
            block = np.concatenate([slipped(part, self._slip) for part in parts])
        self._steer(frames)
        return block

    def _steer(self, frames: int) -> None:
        self._reserve_frames = min(self._reserve_frames, len(self._held))
        self._frames_left -= frames
        if self._frames_left > 0:
            return
        reserve = self._reserve_frames / self._block_frames
        self._reserve_frames, self._frames_left = np.inf, self._window_frames
        if reserve > _BACKLOG_RESERVE:
            self._held = self._held[round((reserve - _FIRST_RESERVE) * self._block_frames) :]
            reserve = _FIRST_RESERVE
        self._slip = (reserve > _HIGH_RESERVE) - (reserve < _LOW_RESERVE)
