"""The canceller for programs that do not own the sound card."""

import logging
import threading
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._errors import SettingError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS
from echo_ddsaf.canceller._advice import Advisor, Remedies
from echo_ddsaf.canceller._blocks import from_floats, to_floats
from echo_ddsaf.canceller._canceller import EchoCanceller
from echo_ddsaf.canceller._duplex._pcm import Bytes, Form, read_frames, whole_number
from echo_ddsaf.canceller._duplex._resampler import Samples, resampler
from echo_ddsaf.canceller._duplex._timeline import Timeline
from echo_ddsaf.canceller._stats import Stats

Audio = TypeVar("Audio", NDArray[Any], bytes, bytearray, memoryview)

_MIN_PLAYBACK_RATE_HZ = 4_000
_MAX_PLAYBACK_RATE_HZ = 384_000
_LOUDEST_SAMPLE = 65536  # as in EchoCanceller
_STEP_FRAMES = 2400  # bounds the resampler's memory, and how long `playback` waits for `capture`
_SETTLING_S = 0.1  # of the high-pass filter and the filterbank
_SILENCE_S = 30  # an agent may wait for its user to speak first
_REMEDIES = Remedies(
    no_playback="if the agent has spoken, send all of its audio through playback(),"
    " or through the transport or session that cancel_echo() was given",
    no_echo="the client may cancel its own; if you do hear one, check the playback's"
    " sample_rate and channels, or raise max_delay_ms",
    lookahead="lookahead_ms={}",
)
_log = logging.getLogger("echo_ddsaf")


class DuplexCanceller:
    """Removes the echo of audio that you send away to be played, from audio that comes back.

    Its clock is the count of captured samples, so keep calling `capture` through silences.
    `playback`, `interrupt`, `queued_s` and `stats` may be used from any thread, and the rest from
    one thread at a time. A mistake in the wiring is logged once, as a warning of the logger
    "echo_ddsaf". A call that raises `EchoError` changes nothing.

    Parameters
    ----------
    sample_rate
        The microphone's, from 8000 to 96000 Hz.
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
    _speakers: int
    _held_mic: Samples  # the microphone waits for the resampler
    _held_clean: Samples
    _mics: int  # 0 until the first capture
    _nonfinite_played: int

    def __init__(self, sample_rate: int = 16_000, **settings: Any) -> None:
        self._canceller = EchoCanceller(sample_rate, **settings)
        self._lookahead_ms = settings.get("lookahead_ms", 0)
        self._playback_lock = threading.Lock()  # `capture` never waits for it
        self._begin()

    @property
    def sample_rate(self) -> int:
        return self._canceller.sample_rate

    @property
    def latency_samples(self) -> int:
        """The output lags the microphone by exactly this much: 2 ms more than `EchoCanceller`'s."""
        return self._canceller.latency_samples + self._timeline.lag_frames + 1

    @property
    def queued_s(self) -> float:
        """How much playback lies ahead of what has been captured."""
        return self._timeline.queued_s

    @property
    def stats(self) -> Stats:
        stats = self._canceller.stats
        nonfinite = stats.nonfinite_samples + self._nonfinite_played + self._nonfinite_early
        return replace(stats, nonfinite_samples=nonfinite)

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
        rate_hz = self.sample_rate if sample_rate is None else sample_rate
        rate_hz = whole_number("sample_rate", rate_hz, _MIN_PLAYBACK_RATE_HZ, _MAX_PLAYBACK_RATE_HZ)
        with self._playback_lock:
            form, carried = self._playback_carry
            same_form = form == (rate_hz, channels or 1)
            piece, rest = read_frames(audio, channels, MAX_FAR_CHANNELS, carried * same_form)
            nonfinite = 0
            if piece.dtype.kind == "f":  # the resampler would spread a NaN over its neighbours
                is_sound = np.abs(piece) <= _LOUDEST_SAMPLE
                nonfinite = piece.size - int(np.count_nonzero(is_sound))
                piece = np.where(is_sound, piece, 0).astype(np.float32, copy=False)
            elif isinstance(audio, np.ndarray):
                piece = piece.copy()
            if len(piece):
                self._timeline.add(piece, resampler(rate_hz, self.sample_rate))
            if len(piece) or rest:
                self._playback_carry = (rate_hz, piece.shape[1]), rest
            self._nonfinite_played += nonfinite

    def interrupt(self) -> float:
        """Drop the playback that is still queued, and return its length in seconds.

        Call it when you tell the client to stop. If the client plays on to the end of what it has
        been sent, do not call it.
        """
        with self._playback_lock:
            self._playback_carry = (0, 0), b""
            return self._timeline.interrupt()

    def capture(self, audio: Audio, *, channels: int | None = None) -> Audio:
        """Clean the next piece of the microphone. The result does not depend on the cuts.

        Parameters
        ----------
        audio
            In any form that `playback` takes, at the microphone's rate.
        channels
            Up to 8, interleaved, for bytes and flat arrays. The first audio fixes the count.

        Returns
        -------
        New audio of the same type and length, `latency_samples` late.
        """
        mic, rest = read_frames(audio, channels, MAX_MIC_CHANNELS, self._capture_carry)
        if not len(mic) and not rest:
            return cast(Audio, Form.of(audio).holding(mic.copy()))
        if self._mics not in (0, mic.shape[1]):
            raise SettingError(
                f"audio has {mic.shape[1]} channels, but the microphone began with {self._mics}; "
                "keep the count, or call reset() first"
            )
        if not self._mics:
            self._mics = mic.shape[1]
            self._held_mic = np.zeros((self._timeline.lag_frames, self._mics), np.float32)
            self._held_clean = np.zeros((1, self._mics), np.float32)
        delayed = np.concatenate([self._held_mic, to_floats(mic).reshape(mic.shape)])
        delayed, self._held_mic = delayed[: len(mic)], delayed[len(mic) :].copy()
        steps: list[Samples] = [
            self._clean(delayed[n : n + _STEP_FRAMES]) for n in range(0, len(mic), _STEP_FRAMES)
        ]
        # The output is held back by a frame, so that a cut inside a frame has bytes to return.
        floats = np.concatenate([self._held_clean, *steps])
        self._held_clean = floats[-1:].copy()
        clean = from_floats(floats, floats.shape, mic.dtype)
        byte_range = slice(len(self._capture_carry), mic.nbytes + len(rest))
        self._last_form, self._capture_carry = Form.of(audio), rest
        if isinstance(audio, np.ndarray):
            return cast(Audio, self._last_form.holding(clean[:-1]))
        return cast(Audio, self._last_form.holding(clean, byte_range))

    def flush(self) -> Any:
        """End the stream: the last `latency_samples` frames, in the last captured audio's form."""
        mics, form = self._mics or 1, self._last_form
        silence = form.holding(np.zeros((self.latency_samples, mics), form.dtype))
        return self.capture(silence, channels=mics)

    def reset(self) -> None:
        """Forget everything, the queue and the channel counts too."""
        with self._playback_lock:
            self._canceller.reset()
            self._begin()

    def _begin(self) -> None:
        self._timeline = Timeline(self.sample_rate)
        self._advisor = Advisor(
            self.sample_rate, _REMEDIES, lookahead_ms=self._lookahead_ms, silence_s=_SILENCE_S
        )
        self._playback_carry = (0, 0), b""
        self._capture_carry = b""
        self._nonfinite_played = 0
        self._nonfinite_early = 0  # counted by the canceller before it was reopened
        self._mics, self._speakers = 0, 1
        self._last_form = Form.of(np.zeros(0, np.float32))
        self._recent_mic: list[Samples] = []

    def _clean(self, mic: Samples) -> Samples:
        is_undecided = not self._timeline.has_played
        far = self._timeline.take(len(mic))
        if far.shape[1] != self._speakers:
            self._reopen(far.shape[1])
        if is_undecided:
            kept = self.latency_samples + round(_SETTLING_S * self.sample_rate)
            self._recent_mic = [np.concatenate([*self._recent_mic, mic])[-kept:]]
        if self._mics == self._speakers == 1:  # flat blocks take the canceller's quick path
            clean = self._canceller.process(mic=mic.ravel(), far=far.ravel())[:, np.newaxis]
        else:
            clean = self._canceller.process(mic=mic, far=far)
        for message in self._advisor.listen(mic=mic, far=far, stats=self._canceller.stats):
            _log.warning(message)
        return clean

    def _reopen(self, speakers: int) -> None:
        """The first playback is stereo. Nothing is learned yet, but the output must not break."""
        self._speakers = speakers
        self._nonfinite_early = self._canceller.stats.nonfinite_samples
        self._canceller.reset()
        for mic in self._recent_mic:
            self._canceller.process(mic=mic, far=np.zeros((len(mic), speakers), np.float32))
        self._nonfinite_early -= self._canceller.stats.nonfinite_samples

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_playback_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _playback_lock=threading.Lock())
