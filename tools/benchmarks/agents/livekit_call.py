"""A LiveKit `AgentSession` with its own voice detector and room I/O, and a simulated client.

The room, its audio source and its audio stream are native code that needs a server and the wall
clock, so they are replaced here. Everything in `livekit.agents` is real.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any
from unittest import mock

from livekit import agents, rtc
from livekit.agents.voice import io, room_io

from tools.benchmarks.agents.client import RATE_HZ, Audio, Client, from_bytes, to_bytes

MIC_RATE_HZ = 24_000
PACKET_MS = 50
_TICK_S = 0.01
_TICK_BYTES = round(2 * RATE_HZ * _TICK_S)

logging.getLogger("livekit.agents").setLevel(logging.ERROR)


def frame_of(data: bytes) -> rtc.AudioFrame:
    return rtc.AudioFrame(bytearray(data), RATE_HZ, 1, len(data) // 2)


class _Source:
    """`rtc.AudioSource`: a queue that is sent in real time, and makes the writer wait when full."""

    def __init__(self, client: Client, queue_size_ms: int) -> None:
        self._client, self._size_s, self._queue = client, queue_size_ms / 1000, bytearray()
        self._sending = asyncio.create_task(self._send())

    @property
    def queued_duration(self) -> float:
        return len(self._queue) / 2 / RATE_HZ

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        self._queue += bytes(frame.data)
        while self.queued_duration > self._size_s:
            await asyncio.sleep(_TICK_S)

    def clear_queue(self) -> None:
        self._queue.clear()
        self._client.stop(clears=False)

    async def wait_for_playout(self) -> None:
        while self._queue:
            await asyncio.sleep(_TICK_S)

    async def aclose(self) -> None:
        self._sending.cancel()

    async def _send(self) -> None:
        while True:
            if self._queue:
                self._client.play(bytes(self._queue[:_TICK_BYTES]))
                del self._queue[:_TICK_BYTES]
            await asyncio.sleep(_TICK_S)


class _Stream:
    """`rtc.AudioStream`: the microphone's frames, through the processor that it was given."""

    def __init__(self, client: Client, noise_cancellation: Any, **_: Any) -> None:
        self._client, self._processor = client, noise_cancellation

    async def __aiter__(self) -> AsyncIterator[rtc.AudioFrameEvent]:
        async for packet in self._client.microphone(MIC_RATE_HZ, PACKET_MS):
            frame = frame_of(packet)
            if self._processor is not None and self._processor.enabled:
                frame = self._processor._process(frame)
            yield rtc.AudioFrameEvent(frame)

    async def aclose(self) -> None:
        pass


@contextmanager
def simulated_room(client: Client) -> Iterator[Any]:
    """A room whose one other participant is the client."""
    microphone = mock.MagicMock(source=rtc.TrackSource.SOURCE_MICROPHONE, sid="microphone")
    user = mock.MagicMock(
        rtc.RemoteParticipant,
        sid="user",
        identity="user",
        kind=rtc.ParticipantKind.PARTICIPANT_KIND_STANDARD,
        attributes={},
        track_publications={"microphone": microphone},
    )
    room = mock.MagicMock(remote_participants={"user": user})
    room.local_participant = mock.MagicMock(
        sid="agent",
        identity="agent",
        kind=rtc.ParticipantKind.PARTICIPANT_KIND_AGENT,
        publish_track=mock.AsyncMock(),
        set_attributes=mock.AsyncMock(),
    )
    with (
        mock.patch.object(rtc, "AudioSource", lambda *_, **size: _Source(client, **size)),
        mock.patch.object(rtc.AudioStream, "from_track", lambda **how: _Stream(client, **how)),
        mock.patch.object(rtc.LocalAudioTrack, "create_audio_track"),
    ):
        yield room


class Agent(io.AudioInput):
    """Stands in for the recogniser, the language model and the synthesiser."""

    def __init__(self, session: agents.AgentSession[Any]) -> None:
        super().__init__(label="recorder", source=session.input.audio)
        self.session, self.heard = session, bytearray()
        session.input.audio = self

    async def __anext__(self) -> rtc.AudioFrame:
        frame = await super().__anext__()
        self.heard += bytes(frame.data)
        return frame

    def received(self, client: Client) -> tuple[Audio, Any]:
        return from_bytes(client.sent), client.sent_times_s(MIC_RATE_HZ, PACKET_MS)

    async def say(self, reply: Audio) -> None:
        async def audio() -> AsyncIterator[rtc.AudioFrame]:
            yield frame_of(to_bytes(reply))

        self.session.say("a reply", audio=audio())


def new_session(*, detects_voice: bool = True) -> agents.AgentSession[Any]:
    """With the bundled detector alone, which needs no service."""
    return agents.AgentSession(
        vad=agents.inference.VAD() if detects_voice else None,
        turn_handling={
            "turn_detection": "vad" if detects_voice else "manual",
            # With no recogniser there are no words, so every interruption would count as false.
            "interruption": {"mode": "vad", "resume_false_interruption": False},
        },
        aec_warmup_duration=None,
    )


@asynccontextmanager
async def call(
    client: Client,
    attach: Callable[[agents.AgentSession[Any]], Any] | None,
    *,
    detects_voice: bool = True,
    gain_control: agents.NotGivenOr[bool] = False,
) -> AsyncIterator[Agent]:
    """A running session. `attach` gets it before it starts, and returns the noise cancellation."""
    session = new_session(detects_voice=detects_voice)
    audio_input = room_io.AudioInputOptions(
        noise_cancellation=attach(session) if attach else None,
        auto_gain_control=gain_control,
        pre_connect_audio=False,
    )
    with simulated_room(client) as room:
        await session.start(
            agents.Agent(instructions=""),
            room=room,
            room_options=room_io.RoomOptions(
                audio_input=audio_input, text_input=False, text_output=False
            ),
            session_host=False,
            record=False,
        )
        try:
            agent = Agent(session)
            await asyncio.wait_for(client.started.wait(), 60)
            yield agent
        finally:
            await session.aclose()
