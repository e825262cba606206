"""The queue of playback: a tape at the microphone's rate, read as the microphone is captured."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import EchoError
from echo_ddsaf._kernels import WIDTH, Floats, bind, constant, kernel, load, padded, splat, total
from echo_ddsaf.canceller._duplex._pcm import INT16_STEP, NO_FLOATS, NO_PCM, Pcm
from echo_ddsaf.canceller._duplex._resampler import reference_lag_frames, resampler
from echo_ddsaf.canceller._layout import MAX_SAMPLE

MAX_QUEUED_S = 600  # some 1,500 spoken words; 38 MB at 16 kHz
# After a shorter gap a piece is probably the same reply, which the client plays without a break.
_SAME_REPLY_S = 0.1
_RESERVE_S = 0.04  # of the queue: two packets, for playback that comes as it is needed
_CHUNK_FRAMES = 256  # converted at a time, so that they stay in the nearest cache
_SHORTEST_TAPE_FRAMES = 2048  # paced playback then moves to a new tape every few packets


@kernel
def resample(
    pcm: Pcm,
    floats: Floats,
    held: Floats,
    kernels: Floats,
    tape: Floats,
    tick: int,
    up: int,
    down: int,
    channels: int,
    speakers: int,
) -> int:
    """Add interleaved frames to the tape, as `Resampler.apply` would make them.

    One of `pcm` and `floats` is empty. `held` has each channel's last input, and room for a chunk.
    Returns the number of samples that were not finite.
    """
    frames, width = (pcm.size + floats.size) // channels, held.size // channels
    taps = width - _CHUNK_FRAMES
    phases, share = kernels.size // taps, np.float32(min(speakers / channels, 1.0))
    nonfinite = 0
    for channel in range(channels):
        recent = held[channel * width : (channel + 1) * width]
        newest, phase, at = tick // up, tick % up, 0
        for first in range(0, frames, _CHUNK_FRAMES):
            count = min(_CHUNK_FRAMES, frames - first)
            for n in range(count):
                index = (first + n) * channels + channel
                x = pcm[index] * INT16_STEP if pcm.size else floats[index]
                is_sound = abs(x) <= MAX_SAMPLE  # the filter would spread a NaN
                nonfinite += not is_sound
                recent[taps + n] = x if is_sound else 0
            while newest < count:
                row, sums = taps * (phase if phases == up else phase * phases // up), splat(0.0)
                for k in range(0, taps, WIDTH):
                    sums += load(kernels, row + k) * load(recent, newest + 1 + k)
                y = share * total(sums)
                tape[at + min(channel, speakers - 1)] += y
                if speakers > channels:
                    tape[at + 1] += y
                at, phase = at + speakers, phase + down
                while phase >= up:
                    newest, phase = newest + 1, phase - up
            for n in range(taps):
                recent[n] = recent[count + n]
            newest -= count
    return nonfinite


@cache
def _bound_resample() -> Any:
    return bind(resample, None, np.int16, *[np.float32] * 4, *[int] * 5)


@lru_cache(maxsize=16)
def _in_lanes(from_hz: int, to_hz: int) -> tuple[Floats, int]:
    """The resampler's kernels, each lengthened to whole lanes, and that length."""
    r = resampler(from_hz, to_hz)
    taps = padded(r.taps)
    return constant(np.pad(r.kernels, ((0, 0), (taps - r.taps, 0))).ravel()), taps


class _Run:
    """Pieces of one form that follow each other with no gap, and so share a resampler's memory."""

    def __init__(self, from_hz: int, to_hz: int, channels: int, tick: int) -> None:
        r = resampler(from_hz, to_hz)
        self.form, self.tick = (from_hz, channels), tick  # of the next output, from the next input
        self.up, self.down, self.late_frames, self.taps = r.up, r.down, r.late_frames, r.taps
        self.kernels, taps = _in_lanes(from_hz, to_hz)
        self.held = np.zeros(channels * (taps + _CHUNK_FRAMES), np.float32)
        self.is_open = True  # its last input has yet to ring out


class Timeline:
    """The tape holds exact zeros where nothing plays, and counts as zeros past its end."""

    def __init__(self, rate_hz: int) -> None:
        _bound_resample()
        self._rate_hz = rate_hz
        self.lag_frames = reference_lag_frames(rate_hz)  # of the tape
        self.speakers = 0  # until the first playback
        self.nonfinite_samples = 0
        self._tape = NO_FLOATS
        # Frames of the tape: the present, the end of the queue, and the end of what is not zero.
        self._now = self._end = self._written = 0
        self._run: _Run | None = None
        self._reserve_frames = round(_RESERVE_S * rate_hz)
        self._has_lent = False  # frames of this run were taken early
        self._is_paced = False  # and the queue then ran empty in mid-reply, so it had none to spare

    @property
    def queued_frames(self) -> int:
        return max(self._end - self._now, 0)

    @property
    def spare_frames(self) -> int:
        """How far the tape may be read early, without the queue running empty for it."""
        return 0 if self._is_paced else self._end - self._now - self._reserve_frames

    def add(self, samples: NDArray[Any], rate_hz: int, channels: int) -> None:
        """Queue flat, interleaved, aligned int16 or float32."""
        queued_s = (self._end - self._now) / self._rate_hz
        if (queued_s := max(queued_s, 0) + samples.size / channels / rate_hz) > MAX_QUEUED_S:
            raise EchoError(
                f"{queued_s:.0f} s of playback would be queued, and the limit is "
                f"{MAX_QUEUED_S} s; keep calling capture(), or give the audio as it is played"
            )
        run = self._run
        if run is None or not run.is_open or run.form != (rate_hz, channels):
            run = self._begin_run(rate_hz, channels)
        frames = self._write(run, samples)
        run.tick += frames * run.down - samples.size // channels * run.up
        self._end += frames

    def interrupt(self) -> int:
        """Drop all that depends on input from now on. Returns the frames that were queued."""
        dropped = self.queued_frames
        if self._run:
            kept_until = self._now + self.lag_frames - self._run.late_frames
            self._written = min(self._written, kept_until)
            self._move_to_new_tape(0)
        self._end, self._run = self._now, None
        return dropped

    def peek(self, frames: int) -> Floats:
        """The tape from now on, flat. Its first `frames` frames are final."""
        if self._now + frames > self._end and self._run and self._run.is_open:
            self._close(self._run)
            self._move_to_new_tape(0)  # frees a long reply
        return self._tape[self._now * self.speakers :]

    def advance(self, frames: int, ahead: int = 0) -> None:
        """`ahead` more were taken early."""
        self._now += frames + ahead
        if ahead:
            self._has_lent = True

    def _begin_run(self, rate_hz: int, channels: int) -> _Run:
        last, tick = self._run, 0
        if last and last.is_open:
            self._close(last)
        # A late piece keeps its fraction of a frame, so the echo moves by whole frames.
        is_soon = self._now - self._end < _SAME_REPLY_S * self._rate_hz
        if last and last.form == (rate_hz, channels) and is_soon:
            tick, self._is_paced = last.tick, self._is_paced or self._has_lent
        self._has_lent = False
        self.speakers = self.speakers or channels
        self._end = max(self._end, self._now)
        self._run = _Run(rate_hz, self._rate_hz, channels, tick)
        return self._run

    def _close(self, run: _Run) -> None:
        self._write(run, np.zeros(run.taps * run.form[1], np.float32))
        run.is_open = False

    def _write(self, run: _Run, samples: NDArray[Any]) -> int:
        """Resample onto the end of the queue, and return the number of new frames."""
        channels, speakers, ahead = run.form[1], self.speakers, self.lag_frames - run.late_frames
        frames = -((run.tick - samples.size // channels * run.up) // run.down)
        if (self._end + ahead + frames) * speakers > self._tape.size:
            self._move_to_new_tape(2 * (self._end - self._now + ahead + frames))
        first = self._end + ahead
        pcm, floats = (samples, NO_FLOATS) if samples.itemsize == 2 else (NO_PCM, samples)
        tape = self._tape[first * speakers :]
        self.nonfinite_samples += _bound_resample()(
            pcm, floats, run.held, run.kernels, tape, run.tick, run.up, run.down, channels, speakers
        )
        self._written = max(self._written, first + frames)
        return frames

    def _move_to_new_tape(self, frames: int) -> None:
        kept = self._tape[self._now * self.speakers : self._written * self.speakers]
        size = max(max(frames, _SHORTEST_TAPE_FRAMES) * self.speakers, kept.size)
        self._tape = np.zeros(size, np.float32)
        self._tape[: kept.size] = kept
        self._now, self._end, self._written = 0, self._end - self._now, kept.size // self.speakers
