"""A Pipecat pipeline with its own voice detector, and a transport that is a simulated client."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from loguru import logger
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import BaseTransport, TransportParams
from pipecat.turns.user_start import VADUserTurnStartStrategy
from pipecat.turns.user_stop import SpeechTimeoutUserTurnStopStrategy
from pipecat.turns.user_turn_processor import UserTurnProcessor
from pipecat.turns.user_turn_strategies import UserTurnStrategies
from pipecat.workers.runner import WorkerRunner

from tools.benchmarks.agents.client import RATE_HZ, Audio, Client, from_bytes, to_bytes

MIC_RATE_HZ = 16_000
PACKET_MS = 20

Attach = Callable[[Any], Any] | None

logger.disable("pipecat")


class Params(TransportParams):
    audio_in_enabled: bool = True
    audio_out_enabled: bool = True
    audio_out_end_silence_secs: int = 0
    serializer: object = "as on a WebSocket"  # with None, the client is never told to clear
    queue_s: float = 0  # how far ahead the transport takes audio, as over a LiveKit room


class _Input(BaseInputTransport):
    def __init__(self, client: Client, params: Params) -> None:
        super().__init__(params)
        self._client = client

    async def start(self, frame: frames.StartFrame) -> None:
        await super().start(frame)
        await self.set_transport_ready(frame)
        self._receiving = self.create_task(self._receive())

    async def cleanup(self) -> None:
        await self.cancel_task(self._receiving)
        await super().cleanup()

    async def _receive(self) -> None:
        async for packet in self._client.microphone(self.sample_rate, PACKET_MS):
            await self.push_audio_frame(frames.InputAudioRawFrame(packet, self.sample_rate, 1))


class _Output(BaseOutputTransport):
    """Paced like Pipecat's WebSocket transports: it sends, then sleeps until the next is due."""

    def __init__(self, client: Client, params: Params) -> None:
        super().__init__(params)
        self._client, self._due_s = client, 0.0

    async def start(self, frame: frames.StartFrame) -> None:
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            clears = bool(self._params.serializer or self._params.queue_s)
            self._client.stop(clears=clears)
            self._due_s = 0.0 if clears else self._due_s

    async def write_audio_frame(self, frame: frames.OutputAudioRawFrame) -> bool:
        self._client.play(frame.audio)
        now_s = asyncio.get_running_loop().time()
        due_s = max(self._due_s, now_s)
        self._due_s = due_s + len(frame.audio) / 2 / self.sample_rate
        await asyncio.sleep(max(due_s - self._params.queue_s - now_s, 0))
        return True


class Transport(BaseTransport):
    def __init__(self, client: Client, params: Params | None = None) -> None:
        super().__init__()
        params = params or Params()
        self._input, self._output = _Input(client, params), _Output(client, params)

    def input(self) -> FrameProcessor:
        return self._input

    def output(self) -> FrameProcessor:
        return self._output


class Agent(FrameProcessor):
    """Stands in for the recogniser, the language model and the synthesiser."""

    def __init__(self, source: BaseInputTransport) -> None:
        super().__init__()
        self.heard, self._raw = bytearray(), bytearray()
        self.stamps: list[tuple[int | None, int]] = []  # each frame's, and its length
        self.times_s: Callable[[], Any] | None = None  # for a transport that loses audio itself
        push = source.push_audio_frame

        async def record_and_push(frame: frames.InputAudioRawFrame) -> None:
            self._raw += frame.audio
            self.stamps.append((frame.pts, frame.num_frames))
            await push(frame)

        source.push_audio_frame = record_and_push

    def received(self, client: Client) -> tuple[Audio, Any]:
        """The microphone before the canceller, and each sample's time at the client."""
        times_s = self.times_s() if self.times_s else client.sent_times_s(MIC_RATE_HZ, PACKET_MS)
        return from_bytes(self._raw), times_s

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InputAudioRawFrame):
            self.heard += frame.audio
        else:
            await self.push_frame(frame, direction)

    async def say(self, reply: Audio) -> None:
        await self.push_frame(frames.TTSStartedFrame())
        await self.push_frame(frames.TTSAudioRawFrame(to_bytes(reply), RATE_HZ, 1))
        await self.push_frame(frames.TTSStoppedFrame())


def call(
    client: Client, attach: Attach, params: Params | None = None, *, detects_voice: bool = True
) -> AbstractAsyncContextManager[Agent]:
    return pipeline(Transport(client, params), client, attach, detects_voice)


@asynccontextmanager
async def pipeline(
    transport: BaseTransport, client: Client, attach: Attach, detects_voice: bool
) -> AsyncIterator[Agent]:
    """A running pipeline. `attach` gets the transport before it starts."""
    if attach:
        attach(transport)
    agent, detectors = Agent(transport.input()), []
    if detects_voice:
        turns = UserTurnStrategies(
            start=[VADUserTurnStartStrategy()],
            stop=[SpeechTimeoutUserTurnStopStrategy(wait_for_transcript=False)],
        )
        detectors = [
            VADProcessor(vad_analyzer=SileroVADAnalyzer()),
            UserTurnProcessor(user_turn_strategies=turns),
        ]
    worker = PipelineWorker(
        Pipeline([transport.input(), *detectors, agent, transport.output()]),
        params=PipelineParams(audio_in_sample_rate=MIC_RATE_HZ, audio_out_sample_rate=RATE_HZ),
        enable_rtvi=False,
    )
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    try:
        await asyncio.wait_for(client.started.wait(), 60)
        yield agent
    finally:
        await worker.cancel()
        await running
