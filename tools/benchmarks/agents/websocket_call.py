"""Pipecat's FastAPI WebSocket transport under uvicorn, and a client on loopback."""

import asyncio
import base64
import json
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import uvicorn
from fastapi import FastAPI, WebSocket
from pipecat.audio.utils import pcm_to_ulaw, ulaw_to_pcm
from pipecat.frames.protobufs import frames_pb2
from pipecat.serializers.protobuf import ProtobufFrameSerializer
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from websockets.asyncio.client import connect

from echo_ddsaf.canceller._duplex._resampler import Converter
from tools.benchmarks.agents.client import RATE_HZ, Client, Packet, from_bytes, to_bytes
from tools.benchmarks.agents.pipecat_call import MIC_RATE_HZ, PACKET_MS, Agent, Attach, pipeline


class Protobuf:
    rate_hz = MIC_RATE_HZ

    def __init__(self, *, is_stamped: bool = True) -> None:
        self.serializer, self._is_stamped = ProtobufFrameSerializer(), is_stamped

    async def pack(self, packet: Packet) -> bytes:
        audio = {"audio": packet.data, "sample_rate": self.rate_hz, "num_channels": 1}
        pts = round(1e9 * packet.start_s) if self._is_stamped else None
        return frames_pb2.Frame(audio={**audio, "pts": pts}).SerializeToString()

    async def obey(self, message: Any, client: Client) -> None:
        frame = frames_pb2.Frame.FromString(message)
        if frame.HasField("audio"):
            client.play(frame.audio.audio)
        elif frame.HasField("interruption"):
            client.stop(clears=True)


class Twilio:
    rate_hz = 8000

    def __init__(self) -> None:
        params = TwilioFrameSerializer.InputParams(auto_hang_up=False)  # which would call Twilio
        self.serializer = TwilioFrameSerializer("stream", params=params)
        self._to_room = Converter(self.rate_hz, RATE_HZ)

    async def pack(self, packet: Packet) -> str:
        ulaw = await pcm_to_ulaw(packet.data, 1, 1, self)
        media = {
            "timestamp": f"{1000 * packet.start_s:.0f}",
            "payload": base64.b64encode(ulaw).decode(),
        }
        return json.dumps({"event": "media", "media": media})

    async def obey(self, message: Any, client: Client) -> None:
        event = json.loads(message)
        if event["event"] == "media":
            pcm = await ulaw_to_pcm(base64.b64decode(event["media"]["payload"]), 1, 1, self)
            client.play(to_bytes(self._to_room.convert(from_bytes(pcm)[:, None])))
        elif event["event"] == "clear":
            client.stop(clears=True)

    async def resample(self, audio: bytes, *_: int) -> bytes:
        """Pipecat's G.711 functions ask for a resampler."""
        return audio


@asynccontextmanager
async def _connected() -> AsyncIterator[tuple[WebSocket, Any]]:
    """The server's end and the client's."""
    app, ended = FastAPI(), asyncio.Event()
    accepted: asyncio.Future[WebSocket] = asyncio.get_running_loop().create_future()

    @app.websocket("/")
    async def serve(websocket: WebSocket) -> None:
        await websocket.accept()
        accepted.set_result(websocket)
        await ended.wait()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        # Nagle's algorithm would wait by the real clock.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off"))
        serving = asyncio.create_task(server.serve([listener]))
        try:
            address = f"ws://127.0.0.1:{listener.getsockname()[1]}"
            async with connect(address, proxy=None, compression=None) as near:
                yield await accepted, near
        finally:
            ended.set()
            server.should_exit = True
            await serving


@asynccontextmanager
async def call(
    protocol: Protobuf | Twilio, client: Client, attach: Attach, *, detects_voice: bool = True
) -> AsyncIterator[Agent]:
    async def send() -> None:
        await started.wait()
        async for packet in client.packets(protocol.rate_hz, PACKET_MS):
            if not packet.is_lost:
                await near.send(await protocol.pack(packet))

    async def receive() -> None:
        async for message in near:
            await protocol.obey(message, client)

    async with _connected() as (websocket, near), asyncio.TaskGroup() as tasks:
        params = FastAPIWebsocketParams(
            audio_in_enabled=True, audio_out_enabled=True, serializer=protocol.serializer
        )
        transport, started = FastAPIWebsocketTransport(websocket, params), asyncio.Event()
        transport.add_event_handler("on_client_connected", lambda *_: started.set())
        running = [tasks.create_task(send()), tasks.create_task(receive())]
        async with pipeline(transport, client, attach, detects_voice) as agent:
            yield agent
            for task in running:
                task.cancel()
