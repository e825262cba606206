"""A Pipecat pipeline with its own voice detector, whose transport is a simulated client."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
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

from tools.benchmarks.agents.client import RATE_HZ, Audio, Client, to_bytes

MIC_RATE_HZ = 16_000
_PACKET_MS = 20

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
        async for packet in self._client.microphone(self.sample_rate, _PACKET_MS):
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

    def __init__(self) -> None:
        super().__init__()
        self.heard = bytearray()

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


@asynccontextmanager
async def call(
    client: Client,
    attach: Callable[[Transport], Any] | None,
    params: Params | None = None,
    *,
    detects_voice: bool = True,
) -> AsyncIterator[Agent]:
    """A running pipeline. `attach` gets the transport before it starts."""
    transport, agent, detectors = Transport(client, params), Agent(), []
    if attach:
        attach(transport)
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
