"""Holds a playing stream's queue at the buffer's length, though the microphone sets the pace."""

from statistics import median
from typing import Protocol

import numpy as np

from echo_ddsaf.live._stream._base import Frames
from echo_ddsaf.live._stream._elastic import MIN_SLIP_FRAMES, slipped

_WINDOW_S = 0.25  # the queue's length is its median over this, which one late block cannot move
_LONGEST_STEP_S = 0.02  # that one length counts for, so that no pause fills a window
_TOLERANCE = 0.25  # of the buffer; the length itself is known only to a few milliseconds
_URGENT_SHORTAGE = 0.5  # of the buffer
_URGENT_EXCESS_S = 0.1
_SILENT_PEAK = 1e-3  # -60 dBFS
_PAUSE_S = 0.2  # by then most of the echo of the last sound has died away
_PATIENCE_S = 30.0  # music never pauses


class Queue(Protocol):
    channels: int

    @property
    def queued_frames(self) -> int: ...

    @property
    def last_underflow(self) -> int: ...

    def write(self, samples: Frames) -> None: ...


class Outlet:
    """Call `measure` whenever the microphone has delivered, then `write` as many frames.

    Two clocks drift apart, and the buffer grows, so the queue needs correcting now and then. A
    `smooth` outlet repeats or leaves out single frames. On the loudspeaker each of those would move
    the echo, so there the whole correction is made at once, in a pause if it can wait for one.
    The first correction does not wait, unless the outlet is `patient`: it would cut the sound that
    the device was opened for.
    """

    def __init__(self, queue: Queue, rate: int, *, smooth: bool, patient: bool = False) -> None:
        self._queue, self._rate, self._smooth = queue, rate, smooth
        self._patient = patient
        self._lengths: list[int] = []
        self._window_s = self._measured_at = 0.0
        self._silent_frames = self._waited_frames = 0
        self._excess_frames = 0  # still to be corrected; negative for a shortage
        self._urgent = self._is_filled = self._is_settled = False
        self._underflow = queue.last_underflow

    @property
    def late_frames(self) -> int:
        """For how much of what is written next the device has already played silence."""
        return max(0, -self._queue.queued_frames)

    def measure(self, buffer_frames: int, now: float) -> bool:
        """Whether the queue has run empty since the last call. A device's start does not count."""
        length = self._queue.queued_frames
        if not self._is_filled:
            self._is_filled = True
            self._write_silence(buffer_frames - length)
            return False
        underflow, self._underflow = self._underflow, self._queue.last_underflow
        ran_empty = self._is_settled and (length < 0 or underflow != self._underflow)
        self._lengths.append(length)
        # By the clock, since a backlog comes all at once and makes up for the shortage by itself.
        self._window_s += min(now - self._measured_at, _LONGEST_STEP_S)
        self._measured_at = now
        if self._window_s >= _WINDOW_S:
            self._judge(round(median(self._lengths)) - buffer_frames, buffer_frames)
        return ran_empty

    def write(self, samples: Frames) -> None:
        self._queue.write(self._corrected(samples) if self._excess_frames else samples)

    def _judge(self, excess: int, buffer_frames: int) -> None:
        self._restart_window()
        too_short = excess < -_URGENT_SHORTAGE * buffer_frames
        is_off = abs(excess) > _TOLERANCE * buffer_frames
        is_first = not self._is_settled and not self._patient
        self._urgent = too_short or excess > _URGENT_EXCESS_S * self._rate or is_first
        self._is_settled |= not too_short
        if is_off or (self._smooth and excess * self._excess_frames > 0):
            self._excess_frames = excess
        else:
            self._excess_frames = self._silent_frames = self._waited_frames = 0

    def _corrected(self, samples: Frames) -> Frames:
        if self._urgent or (not self._smooth and self._may_jump(samples)):
            self._urgent = True  # an excess can take several blocks
            self._restart_window()
            self._write_silence(-self._excess_frames)
            dropped = min(max(0, self._excess_frames), len(samples))
            self._excess_frames = max(0, self._excess_frames - dropped)
            self._silent_frames = self._waited_frames = 0
            return samples[dropped:]
        if self._smooth and len(samples) >= MIN_SLIP_FRAMES:
            slip = 1 if self._excess_frames > 0 else -1
            self._excess_frames -= slip
            return slipped(samples, slip)
        return samples

    def _may_jump(self, samples: Frames) -> bool:
        is_silent = np.abs(samples).max() < _SILENT_PEAK
        self._silent_frames = self._silent_frames + len(samples) if is_silent else 0
        self._waited_frames += len(samples)
        return (
            self._silent_frames > _PAUSE_S * self._rate
            or self._waited_frames > _PATIENCE_S * self._rate
        )

    def _restart_window(self) -> None:
        self._lengths.clear()
        self._window_s = 0.0

    def _write_silence(self, frames: int) -> None:
        if frames > 0:
            self._queue.write(np.zeros((frames, self._queue.channels), np.float32))
