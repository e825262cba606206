"""What Pipecat's transports know of the sender's clock, and what its serializers lose of it."""

import json
import math
from statistics import median
from typing import Any, Self

import numpy as np

from echo_ddsaf.canceller._blocks import from_floats, to_floats
from echo_ddsaf.canceller._duplex._pcm import PCM
from echo_ddsaf.canceller._duplex._resampler import Converter

# Pipecat's own `pts` are nanoseconds, but SmallWebRTC passes on the codec's RTP clock, and a
# WebSocket's client may use anything.
_CLOCKS_HZ = (1e3, 1e6, 1e9, 8e3, 16e3, 24e3, 32e3, 44.1e3, 48e3, 90e3)
_STEPS = 9  # their median is right though some packets are lost
_CLOCK_TOLERANCE = 0.2  # as a logarithm


class SenderClock:
    """Learns the unit of a stream's stamps from its first packets."""

    def __init__(self) -> None:
        self._clock_hz: float | None = None
        self._last: tuple[int, float] | None = None  # a stamp, and the seconds since it
        self._rates_hz: list[float] = []

    def start_s(self, stamp: int | None, frames: float, rate_hz: int) -> float | None:
        if stamp is None:
            return None
        if self._clock_hz:
            return stamp / self._clock_hz
        last, since_s = self._last or (stamp, 0.0)
        if stamp > last and since_s:
            self._rates_hz.append((stamp - last) / since_s)
        self._last = stamp, frames / rate_hz + (since_s if stamp == last else 0)
        if len(self._rates_hz) == _STEPS:
            seen_hz, self._rates_hz = median(self._rates_hz), []
            error, clock_hz = min(
                (abs(math.log(hz / seen_hz)), hz) for hz in (*_CLOCKS_HZ, rate_hz)
            )
            self._clock_hz = clock_hz if error < _CLOCK_TOLERANCE else None
        return None


class _PromptResampler:
    """Holds back 2 ms and loses none. Pipecat's holds up to 95 ms, and drops it after a stall."""

    def __init__(self) -> None:
        self._converters: dict[tuple[int, int], Converter] = {}

    async def resample(self, audio: bytes, in_rate: int, out_rate: int) -> bytes:
        if in_rate == out_rate:
            return audio
        if (in_rate, out_rate) not in self._converters:
            self._converters[in_rate, out_rate] = Converter(in_rate, out_rate)
        samples = to_floats(np.frombuffer(audio, PCM))[:, np.newaxis]
        converted = self._converters[in_rate, out_rate].convert(samples).ravel()
        return from_floats(converted, converted.shape, PCM).tobytes()


class Telephone:
    """Gives a telephone serializer prompt resamplers, and keeps the stamps that it passes over."""

    @classmethod
    def within(cls, serializer: Any) -> Self | None:
        resamplers = (
            getattr(serializer, f"_{side}_resampler", None) for side in ("input", "output")
        )
        are_pipecats = all(type(each).__name__ == "SOXRStreamAudioResampler" for each in resamplers)
        return cls(serializer) if are_pipecats else None

    def __init__(self, serializer: Any) -> None:
        self._message: str | bytes = ""
        deserialize = serializer.deserialize

        async def keep_and_deserialize(data: str | bytes) -> Any:
            self._message = data
            return await deserialize(data)

        serializer.deserialize = keep_and_deserialize
        serializer._input_resampler = _PromptResampler()
        serializer._output_resampler = _PromptResampler()

    def take_stamp(self) -> int | None:
        """Of the latest message, once."""
        message, self._message = self._message, ""
        try:
            stamp = int(json.loads(message)["media"]["timestamp"])
        except (ValueError, TypeError, KeyError, OverflowError):
            return None
        return stamp if stamp.bit_length() < 64 else None
