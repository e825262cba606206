"""A user's device: its jitter buffer, its loudspeaker, its room, its microphone and the user."""

import asyncio
from collections.abc import AsyncIterator

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy.signal import fftconvolve

Audio = NDArray[np.float32]

RATE_HZ = 24_000  # of the agent's voice and of the room
_NETWORK_S = 0.015  # of a packet from the microphone, and of a command to stop
_MARGIN_S = 0.01  # of audio that the microphone's resampler needs on each side
_REVERBERATION_S = 0.25
_REVERBERATION_DB = -8
_ECHO_GAIN = 0.7
_DRIVE = 0.5  # into tanh: the loudspeaker compresses half of full scale by 2%
_NOISE = 2e-4  # -74 dB of full scale


def to_bytes(audio: Audio) -> bytes:
    return np.rint(np.clip(audio, -1, 1) * 32767).astype("<i2").tobytes()


def from_bytes(data: bytes) -> Audio:
    return np.frombuffer(data, "<i2") / np.float32(32768)


class Client:
    """Whenever its buffer has run empty, the next audio starts to play after a new delay.

    Each microphone packet is up to `jitter_ms` late, in order. Its time starts with `microphone`.
    """

    def __init__(
        self, seconds: float, delay_ms: tuple[float, float], jitter_ms: float = 0, seed: int = 0
    ) -> None:
        room, self._delays, self._network = np.random.default_rng(seed).spawn(3)
        self._delay_ms, self._jitter_s = delay_ms, jitter_ms / 1000
        age_s = np.arange(round(_REVERBERATION_S * RATE_HZ)) / RATE_HZ
        path = room.standard_normal(len(age_s)) * 10 ** (-3 * age_s / _REVERBERATION_S)
        path *= 10 ** (_REVERBERATION_DB / 20) / np.linalg.norm(path)
        path[0] = 1
        self._path = (_ECHO_GAIN * path / np.linalg.norm(path)).astype(np.float32)
        self.seconds = seconds
        frames = round((seconds + 10) * RATE_HZ)  # with room for what is still queued at the end
        self.loudspeaker, self.voice = np.zeros((2, frames), np.float32)
        self._sound = (_NOISE * room.standard_normal(frames)).astype(np.float32)
        self._buffer_end = 0
        self._start_s: float | None = None
        self.started = asyncio.Event()
        self.is_sending = True  # a muted client may send nothing at all
        self.sent = bytearray()
        self.stops_s: list[float] = []  # when the agent was interrupted

    @property
    def now_s(self) -> float:
        return 0.0 if self._start_s is None else asyncio.get_running_loop().time() - self._start_s

    def play(self, data: bytes) -> None:
        start, now = self._buffer_end, round(self.now_s * RATE_HZ)
        if start <= now:
            start = now + round(self._delays.uniform(*self._delay_ms) * RATE_HZ / 1000)
        self._buffer_end = start + len(data) // 2
        self.loudspeaker[start : self._buffer_end] = from_bytes(data)

    def stop(self, *, clears: bool) -> None:
        """The agent is interrupted. A client that is not told to clear plays what it holds."""
        self.stops_s.append(self.now_s)
        if clears:
            self.loudspeaker[round((self.now_s + _NETWORK_S) * RATE_HZ) :] = 0
            self._buffer_end = 0

    def speak(self, at_s: float, voice: Audio) -> None:
        start = round(at_s * RATE_HZ)
        self.voice[start : start + len(voice)] += voice
        self._sound[start : start + len(voice)] += voice

    async def microphone(self, rate_hz: int, packet_ms: int) -> AsyncIterator[bytes]:
        """Packets as they reach the agent, until the call's end."""
        self._start_s = asyncio.get_running_loop().time()
        self.started.set()
        step, margin = RATE_HZ * packet_ms // 1000, round(_MARGIN_S * RATE_HZ)
        for start in range(0, round(self.seconds * RATE_HZ), step):
            end = start + step + margin
            late_s = _NETWORK_S + self._network.uniform(0, self._jitter_s)
            await asyncio.sleep(max(end / RATE_HZ + late_s - self.now_s, 0))
            self._reverberate(start + margin, end)
            sound = self._sound[max(start - margin, 0) : end]
            if rate_hz != RATE_HZ:
                sound = soxr.resample(sound, RATE_HZ, rate_hz)
            packet = sound[: -round(_MARGIN_S * rate_hz)][-rate_hz * packet_ms // 1000 :]
            if self.is_sending:
                self.sent += (data := to_bytes(packet))
                yield data

    def _reverberate(self, start: int, end: int) -> None:
        if (played := self.loudspeaker[start:end]).any():
            echo = fftconvolve(np.tanh(_DRIVE * played) / _DRIVE, self._path)
            self._sound[start : start + len(echo)] += echo
