"""A scripted call in synthetic voices, and its scores."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import soxr
from scipy.signal import stft

from echo_ddsaf.simulation._recordings import recording
from tools.benchmarks.agents.client import RATE_HZ, Audio, Client, from_bytes

REPLY_S = 4.0
_FIRST_REPLY_S = 1.0
_TURN_S = 7.0  # from one reply to the next
_INTERRUPTED_EVERY = 3
_INTERRUPTED_AFTER_S = 1.5
_HEARD_WITHIN_S = 1.0  # LiveKit waits for half a second of speech
_VOICE_MARGIN_S = 0.25
_AGENT_RMS = 0.1
_USER_RMS = 0.07  # as loud as the echo


@dataclass(frozen=True)
class Call:
    """Audio at the microphone's rate and on its clock, and times in seconds on that clock."""

    rate_hz: int
    mic: Audio
    clean: Audio
    voice: Audio
    voices_s: list[tuple[float, float]]
    stops_s: list[float]

    def scores(self) -> dict[str, Any]:
        """Everything but the real interruptions counts from the second reply on."""
        second_s = _FIRST_REPLY_S + _TURN_S
        time_s = np.arange(len(self.clean)) / self.rate_hz
        alone = time_s >= second_s
        false_s = [at_s for at_s in self.stops_s if at_s >= second_s]
        heard = 0
        for start_s, end_s in self.voices_s:
            alone &= (time_s < start_s - _VOICE_MARGIN_S) | (time_s > end_s + _VOICE_MARGIN_S)
            heard += any(0 < at_s - start_s < _HEARD_WITHIN_S for at_s in self.stops_s)
            false_s = [at_s for at_s in false_s if not start_s < at_s < end_s + _VOICE_MARGIN_S]
        mic, clean = (np.sum(x[alone] ** 2, dtype=float) for x in (self.mic, self.clean))
        # Spectra are compared by size, so that a high-pass filter's phase does not count.
        kept, said = (abs(stft(x, nperseg=512)[2]).ravel() for x in (self.clean, self.voice))
        return {
            "echo_removed_db": float(10 * np.log10(mic / clean)),
            "voice_lost_db": float(20 * np.log10(said @ said / (np.minimum(kept, said) @ said))),
            "self_interrupted_replies": len({(s - _FIRST_REPLY_S) // _TURN_S for s in false_s}),
            "interruptions_heard": heard,
            "interruptions": len(self.voices_s),
        }


def _at_level(audio: Audio, rms: float) -> Audio:
    return audio * np.float32(rms / audio.std())


def call_seconds(replies: int) -> float:
    return _FIRST_REPLY_S + replies * _TURN_S


async def converse(
    client: Client,
    running: Callable[[], AbstractAsyncContextManager[Any]],
    replies: int,
    rate_hz: int,
    latency_samples: int,
) -> Call:
    """The agent gives its replies on a fixed schedule, and the user talks over every third."""
    speech = _at_level(recording("far-1", RATE_HZ), _AGENT_RMS)
    speech = np.resize(speech, (replies, round(REPLY_S * RATE_HZ)))
    starts_s = _FIRST_REPLY_S + _TURN_S * np.arange(replies)
    voices_s = []
    for n, start_s in enumerate(starts_s[_INTERRUPTED_EVERY - 1 :: _INTERRUPTED_EVERY]):
        sentence = _at_level(recording(f"near-{n % 8 + 1}", RATE_HZ), _USER_RMS)
        client.speak(at_s := start_s + _INTERRUPTED_AFTER_S, sentence)
        voices_s.append((at_s, at_s + len(sentence) / RATE_HZ))
    async with running() as agent:
        for start_s, reply in zip(starts_s, speech, strict=True):
            await asyncio.sleep(start_s - client.now_s)
            await agent.say(reply)
        await asyncio.sleep(client.seconds - client.now_s)
    clean = from_bytes(agent.heard)[latency_samples:]
    voice = soxr.resample(client.voice, RATE_HZ, rate_hz)[: len(clean)]
    mic = from_bytes(client.sent)[: len(clean)]
    return Call(rate_hz, mic, clean, voice, voices_s, client.stops_s)
