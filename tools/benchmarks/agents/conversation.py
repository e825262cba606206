"""A scripted call and its scores."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy.signal import stft

from echo_ddsaf.simulation._recordings import recording
from tools.benchmarks.agents.client import RATE_HZ, Audio, Client, from_bytes

REPLY_S = 4.0
_FIRST_REPLY_S = 1.0
_TURN_S = 7.0  # from one reply to the next
_INTERRUPTED_EVERY = 3
_INTERRUPTED_AFTER_S = 1.5
_HEARD_WITHIN_S = 1.0  # LiveKit waits for half a second of speech
_SENTENCE_S = 2.0
_VOICE_MARGIN_S = 0.25
_AGENT_RMS = 0.1
_USER_RMS = 0.07  # as loud as the echo


class Voices(NamedTuple):
    """At the client's rate."""

    agent: Audio
    sentences: list[Audio]

    @staticmethod
    def synthetic() -> "Voices":
        """For tests only, since the networks were trained on these."""
        sentences = [recording(f"near-{n}", RATE_HZ) for n in range(1, 9)]
        return Voices(recording("far-1", RATE_HZ), sentences)

    @staticmethod
    def of(talkers: list[Audio], rate_hz: int, seed: int) -> "Voices":
        """One talker is the agent. Each other one says a sentence, from its first loud 10 ms."""
        users = [soxr.resample(talker, rate_hz, RATE_HZ) for talker in talkers]
        agent, step, sentences = users.pop(seed % len(users)), RATE_HZ // 100, []
        for user in users:
            levels = user[: len(user) // step * step].reshape(-1, step).std(axis=1)
            first = step * int(np.argmax(levels > user.std()))
            sentences.append(user[first:][: round(_SENTENCE_S * RATE_HZ)])
        return Voices(agent, sentences)


@dataclass(frozen=True)
class Call:
    """Audio as the transport delivered it, and times in seconds on the client's clock."""

    rate_hz: int
    time_s: NDArray[np.float64]  # of each sample
    mic: Audio
    clean: Audio
    voice: Audio
    voices_s: list[tuple[float, float]]
    stops_s: list[float]

    def scores(self) -> dict[str, Any]:
        """Everything but the real interruptions counts from the second reply on."""
        second_s, time_s = _FIRST_REPLY_S + _TURN_S, self.time_s
        alone = time_s >= second_s
        false_s = [at_s for at_s in self.stops_s if at_s >= second_s]
        heard = 0
        for start_s, end_s in self.voices_s:
            alone &= (time_s < start_s - _VOICE_MARGIN_S) | (time_s > end_s + _VOICE_MARGIN_S)
            heard += any(0 < at_s - start_s < _HEARD_WITHIN_S for at_s in self.stops_s)
            false_s = [at_s for at_s in false_s if not start_s < at_s < end_s + _HEARD_WITHIN_S]
        mic, clean = (np.sum(x[alone] ** 2, dtype=float) for x in (self.mic, self.clean))
        # Spectra are compared by size, so that a high-pass filter's phase does not count.
        sounds = self.mic, self.clean, self.voice
        came, kept, said = (abs(stft(x, nperseg=512)[2]).ravel() for x in sounds)
        came, kept = (np.minimum(spectrum, said) @ said for spectrum in (came, kept))
        return {
            "echo_removed_db": float(10 * np.log10(mic / clean)),
            "voice_lost_db": float(20 * np.log10(came / kept)),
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
    voices: Voices,
) -> Call:
    """The agent gives its replies on a fixed schedule, and the user talks over every third."""
    speech = _at_level(voices.agent, _AGENT_RMS)
    speech = np.resize(speech, (replies, round(REPLY_S * RATE_HZ)))
    starts_s = _FIRST_REPLY_S + _TURN_S * np.arange(replies)
    voices_s = []
    for n, start_s in enumerate(starts_s[_INTERRUPTED_EVERY - 1 :: _INTERRUPTED_EVERY]):
        sentence = _at_level(voices.sentences[n % len(voices.sentences)], _USER_RMS)
        client.speak(at_s := start_s + _INTERRUPTED_AFTER_S, sentence)
        voices_s.append((at_s, at_s + len(sentence) / RATE_HZ))
    async with running() as agent:
        for start_s, reply in zip(starts_s, speech, strict=True):
            await asyncio.sleep(start_s - client.now_s)
            await agent.say(reply)
        await asyncio.sleep(client.seconds - client.now_s)
    clean = from_bytes(agent.heard)[latency_samples:]
    mic, time_s = (each[: len(clean)] for each in agent.received(client))
    if not len(time_s) or time_s[-1] < client.seconds - _TURN_S:
        raise RuntimeError("the transport stopped before the end of the call")
    voice = soxr.resample(client.voice, RATE_HZ, rate_hz)[np.rint(time_s * rate_hz).astype(int)]
    return Call(rate_hz, time_s, mic, clean, voice, voices_s, client.stops_s)
