"""Pipecat's SmallWebRTC transport, and an aiortc client on loopback with no ICE servers.

The microphone's packets are lost after Opus has encoded them, so the server's own jitter buffer
and decoder meet the loss. The playback's loss and jitter are the simulated client's.
"""

import asyncio
import queue
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from fractions import Fraction
from types import SimpleNamespace
from typing import Any
from unittest import mock

import av
import numpy as np
from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection, RTCSessionDescription
from aiortc.rtp import is_rtcp
from pipecat.frames.frames import InterruptionFrame
from pipecat.transports.base_transport import TransportParams
from pipecat.transports.smallwebrtc.connection import SmallWebRTCConnection
from pipecat.transports.smallwebrtc.transport import SmallWebRTCTransport

from tools.benchmarks.agents.client import RATE_HZ, Client
from tools.benchmarks.agents.pipecat_call import MIC_RATE_HZ, PACKET_MS, Agent, Attach, pipeline

_OPUS_HZ = 48_000
_CODEC_DELAY_S = 0.0075  # Opus's look-ahead, and the server's resampler


class _Handoff(queue.Queue[Any]):
    """`put` waits for aiortc's decoding thread, which the simulated clock would leave behind."""

    def put(self, item: Any, *_: Any) -> None:
        super().put(item)
        if item is not None:
            self.join()

    def get(self, *_: Any) -> Any:
        if self.unfinished_tasks > self.qsize():
            self.task_done()
        return super().get()


class _Microphone(MediaStreamTrack):
    kind = "audio"

    def __init__(self, client: Client, started: asyncio.Event) -> None:
        super().__init__()
        self._packets, self._started = client.packets(_OPUS_HZ, PACKET_MS), started
        self.is_lost = False

    async def recv(self) -> av.AudioFrame:
        await self._started.wait()
        if (packet := await anext(self._packets, None)) is None:
            await asyncio.sleep(60)
            self.stop()
            raise asyncio.CancelledError
        frame = av.AudioFrame.from_ndarray(np.frombuffer(packet.data, "<i2")[None], layout="mono")
        frame.sample_rate, frame.time_base = _OPUS_HZ, Fraction(1, _OPUS_HZ)
        frame.pts, self.is_lost = round(packet.start_s * _OPUS_HZ), packet.is_lost
        return frame


async def _listen(track: MediaStreamTrack, client: Client) -> None:
    to_room = av.AudioResampler("s16", "mono", RATE_HZ)
    while True:
        for frame in to_room.resample(await track.recv()):
            client.play(frame.to_ndarray().tobytes())


def _times_s(agent: Agent) -> Any:
    pieces = [pts / _OPUS_HZ + np.arange(frames) / MIC_RATE_HZ for pts, frames in agent.stamps]
    return np.maximum(np.concatenate(pieces) - _CODEC_DELAY_S, 0)


@asynccontextmanager
async def call(
    client: Client, attach: Attach, *, detects_voice: bool = True
) -> AsyncIterator[Agent]:
    async def send_unless_lost(data: bytes) -> None:
        if is_rtcp(data) or not microphone.is_lost:
            await send(data)

    def after_frame(_: Any, frame: Any) -> None:
        if isinstance(frame, InterruptionFrame):
            client.stop(clears=False)

    with (
        mock.patch("aioice.ice.get_host_addresses", lambda **_: ["127.0.0.1"]),
        mock.patch("aiortc.rtcrtpreceiver.queue", SimpleNamespace(Queue=_Handoff)),
    ):
        peer, started = RTCPeerConnection(RTCConfiguration(iceServers=[])), asyncio.Event()
        wire = peer.addTrack(microphone := _Microphone(client, started)).transport
        send, wire._send_rtp = wire._send_rtp, send_unless_lost
        await peer.setLocalDescription(await peer.createOffer())
        connection = SmallWebRTCConnection(ice_servers=[])
        await connection.initialize(peer.localDescription.sdp, peer.localDescription.type)
        answer = connection.get_answer()
        await peer.setRemoteDescription(RTCSessionDescription(answer["sdp"], answer["type"]))
        params = TransportParams(audio_in_enabled=True, audio_out_enabled=True)
        transport = SmallWebRTCTransport(connection, params)
        # The server ignores packets until its pipeline reads them.
        transport.add_event_handler(
            "on_client_connected", lambda *_: asyncio.get_running_loop().call_later(1, started.set)
        )
        transport.output().add_event_handler("on_after_process_frame", after_frame)
        listening = asyncio.create_task(_listen(peer.getReceivers()[0].track, client))
        try:
            async with pipeline(transport, client, attach, detects_voice) as agent:
                agent.times_s = lambda: _times_s(agent)
                yield agent
        finally:
            listening.cancel()
            await peer.close()
            await connection.disconnect()
