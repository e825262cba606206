"""Finds lost audio from the sender's timestamps, and trusts them as far as they have earned it.

A stamp's *offset* is how far it lies ahead of the count of frames. The offset holds still in a
whole stream, and a loss raises it for good. Whatever else moves it is the stamp's own fault.
"""

from collections import deque

_TOLERANCE_S = 0.0015  # stamps may be whole milliseconds, and a resampler moves packets' edges
_REMEMBERED = 50  # a second of the usual packets
_FEWEST_EXACT, _FEWEST_JITTERY = 4, 25  # stamps that show how far to trust the next
_JITTERY_WITNESSES = 5  # that must agree on a gap; a network's delay seldom stays up for as long
_JITTER_QUANTILE = 0.9  # leaves out a few wild stamps
# A longer gap waits for the next stamp to agree, since taking it back would mute as much.
_PROMPT_GAP_S = 0.2
_LONGEST_GAP_S = 60.0  # any more is a clock that was set


class Stamps:
    """Follows one stream. Every length is in frames."""

    def __init__(self, rate_hz: int) -> None:
        self._rate_hz, self._tolerance = rate_hz, _TOLERANCE_S * rate_hz
        self._offsets: deque[float] = deque(maxlen=_REMEMBERED)
        self._doubted: list[float] = []  # the latest offsets, while they may be a loss
        self._last = (float("nan"), 0)  # a stamp, and its packet's length
        self._hole = range(0)  # the latest gap
        self._owed = 0  # of that gap, which late audio may yet claim

    def gap_before(self, start_s: float, now: int, frames: int) -> int:
        """How much was lost before a packet that would begin at frame `now`.

        A negative number is how much of the packet has already been counted as lost.
        """
        (last_s, last_frames), self._last = self._last, (start_s, frames)
        if start_s == last_s:
            return 0
        offset, offsets = start_s * self._rate_hz - now, self._offsets
        step = offset - offsets[-1] if offsets else 0.0
        if step > self._tolerance and (gap := self._judge(offset, frames, last_frames)) is not None:
            if gap:
                self._hole, self._owed, self._doubted = range(now, now + gap), gap, []
            return gap
        if self._doubted:
            offsets.extend(self._doubted)
            self._doubted.clear()
        if step < -self._tolerance and self._owed:
            hole = self._hole
            if hole.start - self._tolerance <= now + step < hole.stop + frames:
                late = min(self._owed, frames, round(-step))
                self._owed -= late
                return -late
        offsets.append(offset)
        return 0

    def _judge(self, offset: float, frames: int, last_frames: int) -> int | None:
        """The gap, 0 while it is in doubt, or None if there is none."""
        offsets, doubted = self._offsets, self._doubted
        usual = sorted(offsets)[len(offsets) // 2]
        errors = sorted(abs(each - usual) for each in offsets)
        jitter = errors[int(_JITTER_QUANTILE * len(errors))]
        gap, margin = offset - usual, self._tolerance + 2 * jitter
        is_exact = jitter <= self._tolerance
        if len(offsets) < (_FEWEST_EXACT if is_exact else _FEWEST_JITTERY):
            return None
        if not margin < gap <= _LONGEST_GAP_S * self._rate_hz:
            return None
        if doubted and abs(offset - doubted[0]) > margin:
            doubted.clear()
        doubted.append(offset)
        whole_packets, is_steady = round(gap / frames) * frames, frames == last_frames
        is_whole = is_steady and abs(gap - whole_packets) <= margin
        is_plain = (is_whole or not is_steady) and gap <= _PROMPT_GAP_S * self._rate_hz
        if len(doubted) < ((1 if is_plain else 2) if is_exact else _JITTERY_WITNESSES):
            return 0
        return whole_packets if is_whole else round(gap)
