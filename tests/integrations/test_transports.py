"""Pipecat's own transports, over real sockets on loopback and a simulated clock."""

import asyncio
from functools import partial

import numpy as np
import pytest

pytest.importorskip("pipecat")
pytest.importorskip("fastapi")
pytest.importorskip("uvicorn")
pytest.importorskip("aiortc")

from echo_ddsaf._replay.diagnosis import diagnose
from echo_ddsaf._replay.reading import Recording
from echo_ddsaf._replay.running import run_again
from echo_ddsaf.integrations.pipecat import cancel_echo
from tests.integrations.calls import until
from tools.benchmarks.agents.client import Client, Network
from tools.benchmarks.agents.clock import run_simulated
from tools.benchmarks.agents.conversation import Voices, converse
from tools.benchmarks.agents.transports import harness


@pytest.mark.parametrize(
    ("transport", "floor_db"), [("protobuf", 51), ("twilio", 33), ("webrtc", 43)]
)
def test_with_loss_and_jitter_only_the_user_interrupts(transport, floor_db, tmp_path, caplog):
    def attach(transport):
        filters.append(cancel_echo(transport, dump=tmp_path, name="call"))

    client, filters = Client(19, (75, 250), Network(30, 0.02, 0.02), seed=1), []
    call, _, rate_hz = harness(transport)
    talk = converse(client, partial(call, client, attach), 3, rate_hz, 352, Voices.synthetic())
    scores = run_simulated(talk).scores()
    assert scores["self_interrupted_replies"] == 0
    assert scores["interruptions_heard"] == scores["interruptions"] == 1
    assert scores["echo_removed_db"] > floor_db
    assert scores["voice_lost_db"] < 2
    assert not [record for record in caplog.records if record.name == "echo_ddsaf"]

    lost_s, summary = 19 - len(client.sent_s) / 50, filters[0].summary
    most_s = lost_s * (3 if transport == "webrtc" else 1)  # aiortc drops a neighbour too
    assert 0.2 < lost_s - 0.05 <= summary["lost_s"] <= most_s + 0.001
    trace = run_again(Recording(tmp_path), tmp_path)
    assert trace.differs_from_s is None
    assert trace.summary | {"dump": str(tmp_path)} == summary
    assert "lost_audio" in diagnose(trace)


@pytest.mark.parametrize("has_canceller", [False, True])
def test_a_telephone_line_that_stalls_loses_no_audio(has_canceller):
    async def stalling(*form):
        async for packet in packets(*form):
            await asyncio.sleep(0.3 * (round(50 * packet.start_s) % 25 == 20))
            yield packet

    async def main():
        async with call(client, attach if has_canceller else None, detects_voice=False) as agent:
            await agent.say(np.full(24000, 0.1, np.float32))
            await until(client, 3)
        return len(agent.heard) / 2 / rate_hz

    client, (call, attach, rate_hz) = Client(2, (80, 80)), harness("twilio")
    packets, client.packets = client.packets, stalling
    heard_s, played_s = run_simulated(main()), np.count_nonzero(client.loudspeaker > 0.05) / 24000
    if has_canceller:
        assert (heard_s, played_s) == (2, pytest.approx(1, abs=0.005))
    else:  # Pipecat's own resampler; when this fails, `Telephone` may no longer need to replace it
        assert heard_s < 1.9
