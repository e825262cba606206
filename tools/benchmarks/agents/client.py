"""A user's device: its jitter buffer, its loudspeaker, its room, its microphone and the user."""

import asyncio
from collections.abc import AsyncIterator
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy.signal import fftconvolve

Audio = NDArray[np.float32]

RATE_HZ = 24_000  # of the agent's voice and of the room
_NETWORK_S = 0.015  # one way, with no jitter
_LOST_FRAMES = 480  # of playback at a time: 20 ms
_REFILL_S = 0.06  # that the jitter buffer waits after it has run empty in mid-reply
_PAUSE_S = 0.5  # after this much silence, the next sound is a new reply
_SILENT = 1e-4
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


def room_response(rng: np.random.Generator, rate_hz: int) -> Audio:
    age_s = np.arange(round(_REVERBERATION_S * rate_hz)) / rate_hz
    path = rng.standard_normal(len(age_s)) * 10 ** (-3 * age_s / _REVERBERATION_S)
    path *= 10 ** (_REVERBERATION_DB / 20) / np.linalg.norm(path)
    path[0] = 1
    return (_ECHO_GAIN * path / np.linalg.norm(path)).astype(np.float32)


class Network(NamedTuple):
    """Packets keep their order."""

    jitter_ms: float = 0  # the mean and the standard deviation of an exponential delay, each way
    loss: float = 0  # the share of the microphone's packets
    playback_loss: float = 0  # the share of the playback, which becomes silence


class Packet(NamedTuple):
    start_s: float
    data: bytes
    is_lost: bool


class Client:
    """Each reply starts to play after a new delay. A packet that comes too late causes a stall.

    Its time starts with `packets` or `microphone`.
    """

    def __init__(
        self,
        seconds: float,
        delay_ms: tuple[float, float],
        network: Network = Network(),  # noqa: B008
        seed: int = 0,
    ) -> None:
        room, self._delays, self._up, self._down = np.random.default_rng(seed).spawn(4)
        self._delay_ms, self._network = delay_ms, network
        self._path = room_response(room, RATE_HZ)
        self.seconds = seconds
        frames = round((seconds + 10) * RATE_HZ)  # with room for what is still queued at the end
        self.loudspeaker, self.voice = np.zeros((2, frames), np.float32)
        self._sound = (_NOISE * room.standard_normal(frames)).astype(np.float32)
        self._buffer_end, self._sound_end = 0, -RATE_HZ
        self._device_frames = 0  # from the jitter buffer to the loudspeaker, in this reply
        self._is_lost = self._down.random(frames // _LOST_FRAMES + 1) < network.playback_loss
        self.stalls = 0
        self._start_s: float | None = None
        self.started = asyncio.Event()
        self.is_sending = True  # a muted client may send nothing at all
        self.sent = bytearray()
        self.sent_s: list[float] = []  # the start of each of those packets
        self.stops_s: list[float] = []  # when the agent was interrupted

    @property
    def now_s(self) -> float:
        return 0.0 if self._start_s is None else asyncio.get_running_loop().time() - self._start_s

    def play(self, data: bytes) -> None:
        """The agent sends this now."""
        audio, now = from_bytes(data), round(self.now_s * RATE_HZ)
        arrival = now + round(self._jitter_s(self._down) * RATE_HZ)
        start, is_sound = self._buffer_end, np.abs(audio).max(initial=0) > _SILENT
        if start <= now or now > self._sound_end + _PAUSE_S * RATE_HZ:
            if not is_sound:
                return
            delay_s = self._delays.uniform(*self._delay_ms) / 1000
            self._device_frames = round(max(delay_s - _REFILL_S, 0) * RATE_HZ)
            start = arrival + round(delay_s * RATE_HZ)
        elif start < arrival + self._device_frames:
            start = arrival + self._device_frames + round(_REFILL_S * RATE_HZ)
            self.stalls += is_sound
        self._buffer_end = end = start + len(audio)
        self._sound_end = end if is_sound else self._sound_end
        self.loudspeaker[start:end] = audio * ~self._is_lost[np.arange(start, end) // _LOST_FRAMES]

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
        async for packet in self.packets(rate_hz, packet_ms):
            if not packet.is_lost:
                yield packet.data

    async def packets(self, rate_hz: int, packet_ms: int) -> AsyncIterator[Packet]:
        """Each when it reaches the agent, or would have, until the call's end."""
        self._start_s = asyncio.get_running_loop().time()
        self.started.set()
        step, margin = RATE_HZ * packet_ms // 1000, round(_MARGIN_S * RATE_HZ)
        for start in range(0, round(self.seconds * RATE_HZ), step):
            end = start + step + margin
            late_s = _NETWORK_S + self._jitter_s(self._up)
            await asyncio.sleep(max(end / RATE_HZ + late_s - self.now_s, 0))
            self._reverberate(start + margin, end)
            sound = self._sound[max(start - margin, 0) : end]
            if rate_hz != RATE_HZ:
                sound = soxr.resample(sound, RATE_HZ, rate_hz)
            packet = sound[: -round(_MARGIN_S * rate_hz)][-rate_hz * packet_ms // 1000 :]
            if self.is_sending:
                data, is_lost = (
                    to_bytes(packet),
                    self._up.random() < self._network.loss * (start > 0),
                )
                if not is_lost:
                    self.sent += data
                    self.sent_s.append(start / RATE_HZ)
                yield Packet(start / RATE_HZ, data, is_lost)

    def sent_times_s(self, rate_hz: int, packet_ms: int) -> NDArray[np.float64]:
        """Of each sample that was not lost."""
        return np.add.outer(self.sent_s, np.arange(rate_hz * packet_ms // 1000) / rate_hz).ravel()

    def _jitter_s(self, rng: np.random.Generator) -> float:
        return float(rng.exponential(self._network.jitter_ms / 1000))

    def _reverberate(self, start: int, end: int) -> None:
        if (played := self.loudspeaker[start:end]).any():
            echo = fftconvolve(np.tanh(_DRIVE * played) / _DRIVE, self._path)
            self._sound[start : start + len(echo)] += echo
