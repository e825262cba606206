"""Notices the wiring mistakes that leave an echo in place, and words their remedies."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._settings import MAX_LOOKAHEAD_MS
from echo_ddsaf.canceller._stats import Stats

_WINDOW_S = 0.1  # about a syllable
_ACTIVE_FAR_POWER = 10 ** (-55 / 10)  # a quieter far end leaves no echo above a room's noise
_DEAD_MIC_POWER = 10 ** (-90 / 10)  # under one 16-bit step, where any real microphone has noise
_NO_ECHO_PATIENCE_S = 5.0  # of playback; an echo is usually found within one
# The filter needs some taps before the echo's onset, and buffers vary by about a block.
_LOOKAHEAD_MARGIN_MS = 20
_LOOKAHEAD_STEP_MS = 10
_LONGEST_MS = round(MAX_LOOKAHEAD_MS)


class Remedies(NamedTuple):
    """What to do about each mistake, in the caller's own options or flags."""

    no_playback: str
    no_echo: str  # follows "that is right with headphones, and otherwise"
    lookahead: str  # a template for whole milliseconds: "lookahead_ms={}" or "--lookahead-ms {}"


class Advisor:
    """Follows one stream. Its clock is the count of samples, however they are cut into blocks.

    `lookahead_ms` is what the canceller already has. `silence_s` is how long a stream may begin
    with no playback before that counts as a mistake.
    """

    def __init__(
        self, rate_hz: int, remedies: Remedies, *, lookahead_ms: float = 0, silence_s: float = 5
    ) -> None:
        self._remedies, self._lookahead_ms = remedies, lookahead_ms
        self._window_frames = round(_WINDOW_S * rate_hz)
        self._silence_s = silence_s
        self._mic, self._far = _Power(), _Power()
        self._windows = self._played_windows = self._unanswered_windows = 0
        self._echo_found = False
        self._told: set[str] = set()
        self.current: dict[str, str] = {}
        """The messages that hold now, under "no_playback", "no_echo" and "late_reference"."""

    def listen(self, *, mic: NDArray[Any], far: NDArray[Any], stats: Stats) -> list[str]:
        """Take in float blocks of one length and the stats after them; return what is news.

        Each kind of mistake is returned once in the stream's life.
        """
        start = 0
        while start < len(mic) and not self._echo_found:  # from then on the levels tell nothing
            end = start + self._window_frames - self._mic.frames
            self._mic.add(mic[start:end])
            self._far.add(far[start:end])
            if self._mic.frames == self._window_frames:
                self._close_window()
            start = end
        windows = self._windows, self._played_windows, self._unanswered_windows
        elapsed_s, played_s, unanswered_s = (round(count * _WINDOW_S, 1) for count in windows)
        return self.review(elapsed_s, played_s, unanswered_s, stats)

    def review(
        self, elapsed_s: float, played_s: float, unanswered_s: float, stats: Stats
    ) -> list[str]:
        """In place of `listen`, for a caller that keeps the stream's totals itself."""
        self._echo_found |= stats.delay_ms is not None or stats.reference_late_ms is not None
        self.current = self._judge(elapsed_s, played_s, unanswered_s, stats.reference_late_ms)
        news = [message for kind, message in self.current.items() if kind not in self._told]
        self._told.update(self.current)
        return news

    def _close_window(self) -> None:
        is_playing = self._far.mean() > _ACTIVE_FAR_POWER
        self._windows += 1
        self._played_windows += is_playing
        # A muted microphone says nothing about the room.
        self._unanswered_windows += is_playing and self._mic.mean() > _DEAD_MIC_POWER
        self._mic, self._far = _Power(), _Power()

    def _judge(
        self, elapsed_s: float, played_s: float, unanswered_s: float, late_ms: float | None
    ) -> dict[str, str]:
        if late_ms is not None:
            return {"late_reference": self._late_reference(late_ms)}
        if self._echo_found:
            return {}
        # A pause is no mistake once something has been played.
        if elapsed_s > self._silence_s and not played_s:
            cause = "nothing is being played, so there is no echo to remove"
            return {"no_playback": f"{cause}; {self._remedies.no_playback}"}
        if unanswered_s > _NO_ECHO_PATIENCE_S:
            cause = "no echo was found; that is right with headphones, and otherwise"
            return {"no_echo": f"{cause} {self._remedies.no_echo}"}
        return {}

    def _late_reference(self, late_ms: float) -> str:
        cause = f"the playback reaches the canceller {late_ms:.0f} ms after its own echo"
        least_ms = self._lookahead_ms + late_ms
        if least_ms > MAX_LOOKAHEAD_MS:
            return (
                f"{cause}, which is more than {self._remedies.lookahead.format(_LONGEST_MS)}"
                " can cure; take the playback from an earlier point, before it is buffered"
            )
        steps = math.ceil((least_ms + _LOOKAHEAD_MARGIN_MS) / _LOOKAHEAD_STEP_MS)
        option = self._remedies.lookahead.format(min(steps * _LOOKAHEAD_STEP_MS, _LONGEST_MS))
        return f"{cause}, so the echo stays; use {option}"


class _Power:
    """The power of some frames about their mean, because an offset is no sound."""

    def __init__(self) -> None:
        self.frames = 0
        self._sums: NDArray[np.float64] | float = 0.0  # of each channel
        self._squares = 0.0

    def add(self, block: NDArray[Any]) -> None:
        samples = block.astype(np.float64).reshape(len(block), -1)
        samples[~np.isfinite(samples)] = 0
        self.frames += len(samples)
        self._sums = self._sums + samples.sum(axis=0)
        self._squares += float(np.vdot(samples, samples))

    def mean(self) -> float:
        offsets = float(np.vdot(self._sums, self._sums)) / self.frames
        return (self._squares - offsets) / (self.frames * np.size(self._sums))
