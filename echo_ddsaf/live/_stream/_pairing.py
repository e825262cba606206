"""Lines the loudspeaker's monitor up with the microphone, which may run on another clock."""

import numpy as np

from echo_ddsaf.live._stream._base import Frames
from echo_ddsaf.live._stream._outlet import Outlet

# An outlet holds its queue within a quarter of its length, so the monitor stays within 10 ms.
_NOMINAL_S = 0.04
MONITOR_LOOKAHEAD_MS = 30.0  # those 10 ms, and two blocks by which arrival times are unsure
_PATIENCE_S = 0.2  # a monitor that is later than this has stopped
_RUN_UP_S = 0.25  # played before the microphone opens, and still to be heard as echo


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
        self._run_up_frames = round(_RUN_UP_S * rate)
        self.run_up: Frames | None = (
            None  # what came before the first pair, with a silent microphone
        )
        self.has_begun = False
        self.outlet = Outlet(self, rate, smooth=False)  # takes the monitor's audio

    @property
    def queued_frames(self) -> int:
        return self._nominal_frames + len(self._far) - len(self._mic)

    def write(self, samples: Frames) -> None:
        self._far = np.concatenate([self._far, samples])
        if not self.has_begun:
            self._far = self._far[-self._run_up_frames :]

    def pair(self, mic: Frames, now: float) -> Frames:
        """As many frames as both have given: the microphone's channels, then the monitor's."""
        self._mic = np.concatenate([self._mic, mic])
        if not self.has_begun and len(self._far):  # one of the two has started first
            self.has_begun = True
            frames = min(len(self._mic), len(self._far))
            self.run_up = np.pad(self._far[:-frames], ((0, 0), (self._mic.shape[1], 0)))
            self._mic, self._far = self._mic[-frames:], self._far[-frames:]
        if self.has_begun:
            self.outlet.measure(self._nominal_frames, now)
        if (missing := len(self._mic) - len(self._far)) > self._patience_frames:
            self.write(np.zeros((missing, self.channels), np.float32))
        frames = min(len(self._mic), len(self._far))
        paired = np.hstack([self._mic[:frames], self._far[:frames]])
        self._mic, self._far = self._mic[frames:], self._far[frames:]
        return paired
