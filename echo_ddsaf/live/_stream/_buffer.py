"""The length of a buffer that starts small, and grows only after xruns."""

_FIRST_MS = 40.0  # a block, and the 30 ms for which a virtual machine can stand still
_GROWTH = 1.5
_LONGEST_MS = 200.0  # beyond this a conversation suffers more from the delay than from a click
_SAME_XRUN_S = 0.5  # one hiccup empties several queues, and may take a few blocks to pass
_MARGIN_MS = 20.0  # over a lateness that is known only to a block
_CALM_S = 300.0  # one bad moment, such as waking from sleep, must not cost latency all day


class Buffer:
    """Its clock is the audio that has passed. It never shrinks below its first length."""

    def __init__(self, first_ms: float | None) -> None:
        self.ms = self._first_ms = first_ms or _FIRST_MS
        self._since_xrun_s = _SAME_XRUN_S
        self._since_change_s = 0.0
        self._before_xrun_ms, self._needed_ms = self.ms, 0.0

    def advance(self, seconds: float) -> None:
        self._since_xrun_s += seconds
        self._since_change_s += seconds
        if self._since_change_s > _CALM_S:
            self.ms, self._since_change_s = max(self._first_ms, self.ms / _GROWTH), 0.0

    def note_xrun(self, late_ms: float) -> bool:
        """Grow to what would have covered it. False if it is still the last xrun."""
        if is_new := self._since_xrun_s >= _SAME_XRUN_S:
            self._before_xrun_ms, self._needed_ms = self.ms, 0.0
            self._since_xrun_s = self._since_change_s = 0.0
        before_ms = self._before_xrun_ms
        self._needed_ms = max(self._needed_ms, before_ms + late_ms + _MARGIN_MS)
        # No buffer covers a debugger's pause or a sleep, so those count as the least of xruns.
        needed_ms = self._needed_ms if self._needed_ms <= _LONGEST_MS else 0.0
        self.ms = max(before_ms, needed_ms, min(_LONGEST_MS, before_ms * _GROWTH))
        return is_new
