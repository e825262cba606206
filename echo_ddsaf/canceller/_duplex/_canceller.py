"""The canceller for programs that do not own the sound card."""

import logging
import os
import pickle
import threading
import warnings
import weakref
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import SettingError
from echo_ddsaf._kernels import source_version
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS, check_range
from echo_ddsaf.canceller._blocks import from_floats
from echo_ddsaf.canceller._canceller import EchoCanceller
from echo_ddsaf.canceller._duplex._dump import DEFAULT_MAX_MB, LARGEST_MAX_MB, Dump
from echo_ddsaf.canceller._duplex._loop import Loop
from echo_ddsaf.canceller._duplex._pcm import (
    NO_FLOATS,
    PCM,
    Bytes,
    Form,
    for_kernels,
    read_frames,
    whole_number,
)
from echo_ddsaf.canceller._duplex._stamps import Stamps
from echo_ddsaf.canceller._duplex._summary import Review, Summary
from echo_ddsaf.canceller._duplex._timeline import Timeline
from echo_ddsaf.canceller._stats import Stats

Audio = TypeVar("Audio", NDArray[Any], bytes, bytearray, memoryview)

_MIN_PLAYBACK_RATE_HZ = 4_000
_MAX_PLAYBACK_RATE_HZ = 384_000
_LARGEST_STAMP_S = 1e15  # a float's steps are longer than any packet by then
_PICKLE_FORMAT = 2
_OWN = ("_settings", "_name", "_lock", "_dump")  # the attributes that are no part of the stream
_log = logging.getLogger("echo_ddsaf")


def warn(name: str | None, message: str) -> None:
    """One line, whatever the caller's name holds. Its record has the name as `call`."""
    line = message if name is None else f"{name}: {message}"
    plain = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    _log.warning("%s", plain, extra={"call": name})


def check_options(
    name: object = None, dump: object = None, dump_max_mb: object = DEFAULT_MAX_MB
) -> None:
    if not isinstance(name, str | None):
        raise SettingError(f"name is {name!r}; use a string")
    if dump is not None and (
        not isinstance(dump, str | os.PathLike) or "\0" in (str(dump) or "\0")
    ):
        raise SettingError(f"dump is {dump!r}; use a folder's path")
    check_range("dump_max_mb", dump_max_mb, 0.01, LARGEST_MAX_MB)


class DuplexCanceller:
    """Removes the echo of audio that you send away to be played, from audio that comes back.

    Its clock is the count of captured samples, so keep calling `capture` through silences.
    `playback`, `interrupt`, `queued_s`, `stats` and `summary` may be used from any thread, and the
    rest from one thread at a time. A mistake in the wiring is logged once, as a warning of the
    logger "echo_ddsaf". A call that raises `EchoError` changes nothing.

    Parameters
    ----------
    sample_rate
        The microphone's, from 8000 to 96000 Hz.
    name
        Begins each warning, and stands in the summary.
    dump
        A folder in which to record the call, for `echo-ddsaf replay`. If it holds anything, the
        call gets a new folder inside it. A dump that fails is logged, and the call goes on.
    dump_max_mb
        The dump stops at this size, which may be up to 4000.
    **settings
        Any of `EchoCanceller`'s other arguments.

    Examples
    --------
    >>> aec = DuplexCanceller(sample_rate=16000)
    >>> aec.playback(bytes(48000), sample_rate=24000)  # a reply of one second
    >>> len(aec.capture(bytes(640))), aec.interrupt()
    (640, 0.98)
    """

    _playback_carry: tuple[tuple[int, int], bytes]  # an unfinished frame, with rate and channels
    _capture_carry: bytes
    _last_form: Form
    _mics: int  # 0 until the first capture
    _now: int  # frames captured or lost
    _is_plain: bool  # the last capture was mono `bytes`, and ended on a whole frame
    _dump: Dump | None
    _loop: Loop

    def __init__(
        self,
        sample_rate: int = 16_000,
        *,
        name: str | None = None,
        dump: str | os.PathLike[str] | None = None,
        dump_max_mb: float = DEFAULT_MAX_MB,
        **settings: Any,
    ) -> None:
        check_options(name, dump, dump_max_mb)
        canceller = EchoCanceller(sample_rate, **settings)
        self._settings, self._name = asdict(canceller._settings), name
        self._lock, self._dump = threading.Lock(), None
        self._begin(canceller)
        if dump is not None:
            header = {"name": name, "sample_rate": self._rate_hz, "settings": self._settings}
            self._dump = Dump(Path(dump).absolute(), header, dump_max_mb, partial(warn, name))
            weakref.finalize(self, self._dump.stop).atexit = False

    @property
    def sample_rate(self) -> int:
        return self._rate_hz

    @property
    def latency_samples(self) -> int:
        """The output lags the microphone by exactly this much: 2 ms more than `EchoCanceller`'s."""
        return self._loop.latency_frames

    @property
    def queued_s(self) -> float:
        """How much playback lies ahead of what has been captured."""
        with self._lock:
            return self._timeline.queued_frames / self._rate_hz

    @property
    def stats(self) -> Stats:
        stats = self._loop.canceller.stats
        own = int(self._loop.counts["nonfinite_samples"]) + self._timeline.nonfinite_samples
        return replace(stats, nonfinite_samples=stats.nonfinite_samples + own) if own else stats

    @property
    def summary(self) -> Summary:
        """The call so far, as a flat dictionary that `json.dumps` takes."""
        folder = self._dump and self._dump.folder
        with self._lock:
            figures = self._review.summary(self._loop.counts, self.stats)
        return {"name": self._name, **figures, "dump": str(folder) if folder else None}

    def playback(
        self,
        audio: NDArray[Any] | Bytes,
        sample_rate: int | None = None,
        *,
        channels: int | None = None,
    ) -> None:
        """Note audio that goes to the loudspeaker, from now or from the end of what is queued.

        Parameters
        ----------
        audio
            A whole reply or any piece of one: 16-bit little-endian bytes cut anywhere, or a
            float32, float64 or int16 array. It is copied. At most ten minutes may be queued.
        sample_rate
            The audio's, from 4000 to 384000 Hz. By default it is the microphone's.
        channels
            1 or 2, interleaved, for bytes and flat arrays. The first playback fixes the number of
            loudspeakers, and later audio is mixed to that number.
        """
        rate_hz = self._rate_hz if sample_rate is None else sample_rate
        with self._lock:
            # The usual packet skips every check, because Python's share of a call holds the GIL.
            form, carried = self._playback_carry
            is_plain = type(rate_hz) is int and form == (rate_hz, 1) and channels is None
            if is_plain and type(audio) is bytes and not (carried or len(audio) % 2):
                self._queue(np.frombuffer(audio, PCM), form)
                return
            rate_hz = whole_number(
                "sample_rate", rate_hz, _MIN_PLAYBACK_RATE_HZ, _MAX_PLAYBACK_RATE_HZ
            )
            same_form = form == (rate_hz, channels or 1)
            piece, rest = read_frames(audio, channels, MAX_FAR_CHANNELS, carried * same_form)
            self._queue(for_kernels(piece), form := (rate_hz, piece.shape[1]))
            if len(piece) or rest:
                self._playback_carry = form, rest

    def interrupt(self) -> float:
        """Drop the playback that is still queued, and return its length in seconds.

        Call it when you tell the client to stop. If the client plays on to the end of what it has
        been sent, do not call it.
        """
        with self._lock:
            self._playback_carry = (0, 0), b""
            if self._dump:
                self._dump.note({"call": "interrupt"})
            self._loop.counts["was_interrupted"] = True
            return self._timeline.interrupt() / self._rate_hz

    def capture(
        self, audio: Audio, *, channels: int | None = None, start_s: float | None = None
    ) -> Audio:
        """Clean the next piece of the microphone. The result does not depend on the cuts.

        Parameters
        ----------
        audio
            In any form that `playback` takes, at the microphone's rate.
        channels
            Up to 8, interleaved, for bytes and flat arrays. The first audio fixes the count.
        start_s
            Where `audio` starts on the sender's clock, from any origin. A gap of up to a minute
            counts as lost audio, and the playback moves on by as much. Stamps that jitter, repeat,
            go back or leap further are ignored.

        Returns
        -------
        New audio of the same type and length, `latency_samples` late.
        """
        if start_s is not None:
            start_s = _usable_stamp(start_s)
        if self._is_plain and type(audio) is bytes and channels is None and not len(audio) % 2:
            samples = np.frombuffer(data := bytearray(audio), PCM)
            self._clean(samples, start_s)
            return bytes(data)

        mic, rest = read_frames(audio, channels, MAX_MIC_CHANNELS, self._capture_carry)
        if not len(mic) and not rest:
            return cast(Audio, Form.of(audio).holding(mic.copy()))
        mics = mic.shape[1]
        if self._mics not in (0, mics):
            raise SettingError(
                f"audio has {mics} channels, but the microphone began with {self._mics}; "
                "keep the count, or call reset() first"
            )
        if mics != self._loop.mics:
            self._loop = Loop(self._loop.canceller, self._timeline.lag_frames, mics, 1)
        carried = len(self._capture_carry)
        if start_s is not None:
            start_s -= carried / (PCM.itemsize * mics * self._rate_hz)
        self._mics, self._last_form, self._capture_carry = mics, Form.of(audio), rest
        self._is_plain = type(audio) is bytes and mics == 1 and not rest
        self._clean(samples := for_kernels(mic), start_s)
        clean = samples.astype(mic.dtype, copy=False).reshape(mic.shape)
        if isinstance(audio, np.ndarray):
            return cast(Audio, self._last_form.holding(clean))
        if rest:
            clean = np.vstack([clean, from_floats(self._loop.next_frame(), (1, mics), PCM)])
        return cast(Audio, self._last_form.holding(clean, slice(carried, mic.nbytes + len(rest))))

    def flush(self) -> Any:
        """End the stream: the last `latency_samples` frames, in the last captured audio's form.

        With a dump, it waits up to a second for that to be written.
        """
        mics, form = self._mics or 1, self._last_form
        silence = form.holding(np.zeros((self.latency_samples, mics), form.dtype))
        clean = self.capture(silence, channels=mics)
        if self._dump:
            self._dump.sync()
        return clean

    def reset(self) -> None:
        """Forget everything, the queue, the channel counts and the summary too. A dump goes on."""
        with self._lock:
            if self._dump:
                self._dump.note({"call": "reset"})
            self._loop.canceller.reset()
            self._begin(self._loop.canceller)

    def _begin(self, canceller: EchoCanceller) -> None:
        self._rate_hz = canceller.sample_rate
        self._timeline = Timeline(self._rate_hz)
        self._loop = Loop(canceller, self._timeline.lag_frames, 1, 1)
        self._stamps, self._review = Stamps(self._rate_hz), Review(self._rate_hz, self._settings)
        self._playback_carry, self._capture_carry = ((0, 0), b""), b""
        self._mics = self._now = 0
        self._last_form, self._is_plain = Form.of(NO_FLOATS), False

    def _queue(self, samples: NDArray[Any], form: tuple[int, int]) -> None:
        if samples.size:
            self._timeline.add(samples, *form)
            if self._dump:
                call = {"call": "playback", "frames": samples.size // form[1]}
                self._dump.note(call, ("playback", *form, samples))

    def _clean(self, samples: NDArray[Any], start_s: float | None) -> None:
        """In place."""
        mics, dump = self._mics, self._dump
        if not (frames := samples.size // mics):
            return
        heard = samples.copy() if dump else samples
        news: list[str] = []
        with self._lock:
            if self._timeline.speakers > self._loop.speakers:
                self._loop.reopen(self._timeline.speakers)
            gap = 0 if start_s is None else self._stamps.gap_before(start_s, self._now, frames)
            if gap > 0:
                self._review.lost_frames += gap
                self._review.losses += 1
                self._run(NO_FLOATS, gap, news)
            if gap < 0:  # its time has passed, so its echo can no longer be removed
                samples[: -gap * mics] = 0
                self._run(samples[-gap * mics :], frames + gap, news)
            else:
                self._run(samples, frames, news)
            if dump:
                form = self._rate_hz, mics
                call = {"call": "capture", "frames": frames, "start_s": start_s}
                dump.note(call, ("mic", *form, heard), ("clean", *form, samples.copy()))
        for message in news:  # a log's handler may read the summary
            warn(self._name, message)

    def _run(self, samples: NDArray[Any], frames: int, news: list[str]) -> None:
        timeline, loop, rate_hz = self._timeline, self._loop, self._rate_hz
        while frames:
            count = min(frames, rate_hz - self._now % rate_hz)
            if ahead := loop.clean(samples, timeline.peek(count), count, timeline.spare_frames):
                count = int(loop.counts["fed"]) - self._now
            timeline.advance(count, ahead)
            self._now += count
            if not self._now % rate_hz:
                news += self._review.end_second(loop.counts, loop.canceller.stats)
            if frames := frames - count:
                samples = samples[count * loop.mics :]

    def __getstate__(self) -> dict[str, Any]:
        """The private classes go in bytes of their own, which no other version need read."""
        with self._lock:
            stream = pickle.dumps({k: v for k, v in vars(self).items() if k not in _OWN})
        return {
            "format": _PICKLE_FORMAT,
            "sample_rate": self._rate_hz,
            "settings": self._settings,
            "name": self._name,
            "version": source_version(),
            "stream": stream,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._lock, self._dump, self._name = threading.Lock(), None, state.get("name")
        if "format" not in state:  # the first held the attributes; the canceller has warned
            canceller = state["_canceller"]
            canceller.reset()
        elif state["version"] == source_version():
            vars(self).update(pickle.loads(state["stream"]), _settings=state["settings"])
            return
        else:
            canceller = EchoCanceller(state["sample_rate"], **state["settings"])
            warnings.warn(
                "this canceller was pickled by another version of echo-ddsaf; "
                "it keeps its settings and learns the echo again",
                stacklevel=2,
            )
        self._settings = asdict(canceller._settings)
        self._begin(canceller)


def _usable_stamp(start_s: object) -> float | None:
    if type(start_s) is not float and (isinstance(start_s, bool) or not isinstance(start_s, Real)):
        raise SettingError(f"start_s is {start_s!r}; use a number of seconds, or None")
    return float(start_s) if abs(cast(float, start_s)) < _LARGEST_STAMP_S else None
