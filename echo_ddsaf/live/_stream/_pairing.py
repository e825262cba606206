"""Lines the loudspeaker's monitor up with the microphone, which may run on another clock."""

import numpy as np

from echo_ddsaf.live._stream._base import Frames
from echo_ddsaf.live._stream._outlet import Outlet

# An outlet holds its queue within a quarter of its length, so the monitor stays within 10 ms.
_NOMINAL_S = 0.04
MONITOR_LOOKAHEAD_MS = 30.0  # those 10 ms, and two blocks by which arrival times are unsure
_PATIENCE_S = 0.2  # a monitor that is later than this has stopped


class Pairing:
    """Frames that arrive together leave together, and the earlier side waits for the other.

    Drift is corrected as on a loudspeaker: in one jump, and in a pause if that can wait.
    """

    last_underflow = 0

    def __init__(self, rate: int, mic_channels: int, channels: int) -> None:
        self.channels = channels
        self._nominal_frames = round(_NOMINAL_S * rate)
        self._patience_frames = round(_PATIENCE_S * rate)
        self._mic = np.zeros((0, mic_channels), np.float32)
        self._far = np.zeros((0, channels), np.float32)
        self._has_begun = False
        self.outlet = Outlet(self, rate, smooth=False)  # takes the monitor's audio

    @property
    def queued_frames(self) -> int:
        return self._nominal_frames + len(self._far) - len(self._mic)

    def write(self, samples: Frames) -> None:
        self._far = np.concatenate([self._far, samples])

    def pair(self, mic: Frames, now: float) -> Frames:
        """As many frames as both have given: the microphone's channels, then the monitor's."""
        self._mic = np.concatenate([self._mic, mic])
        if not self._has_begun and len(self._far):  # one of the two has started first
            self._has_begun = True
            frames = min(len(self._mic), len(self._far))
            self._mic, self._far = self._mic[-frames:], self._far[-frames:]
        if self._has_begun:
            self.outlet.measure(self._nominal_frames, now)
        if (missing := len(self._mic) - len(self._far)) > self._patience_frames:
            self.write(np.zeros((missing, self.channels), np.float32))
        frames = min(len(self._mic), len(self._far))
        paired = np.hstack([self._mic[:frames], self._far[:frames]])
        self._mic, self._far = self._mic[frames:], self._far[frames:]
        return paired
