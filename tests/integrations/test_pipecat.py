import asyncio
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("pipecat")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
from pipecat.frames.frames import FilterEnableFrame, UserAudioRawFrame

from echo_ddsaf import EchoError
from echo_ddsaf.integrations.pipecat import cancel_echo
from tests.integrations.calls import removed_from_db, tone, tone_s, until
from tests.support import far_speech
from tools.benchmarks.agents.client import RATE_HZ, Client, Network, from_bytes, to_bytes
from tools.benchmarks.agents.clock import run_simulated
from tools.benchmarks.agents.conversation import Voices, call_seconds, converse
from tools.benchmarks.agents.pipecat_call import MIC_RATE_HZ, Params, Transport, call

DELAY_MS = (80, 80)


class Radio(BaseAudioMixer):
    def __init__(self):
        self.sound = 0.5 * far_speech(10, RATE_HZ, talker=2)

    async def mix(self, audio):
        sound, self.sound = np.split(self.sound, [len(audio) // 2])
        return to_bytes(from_bytes(audio) + sound)

    async def start(self, sample_rate): ...
    async def stop(self): ...
    async def process_frame(self, frame): ...


class Recorder(BaseAudioFilter):
    def __init__(self):
        self.heard, self.events = b"", []

    async def start(self, sample_rate):
        self.events.append(sample_rate)

    async def stop(self):
        self.events.append("stop")

    async def process_frame(self, frame):
        self.events.append(frame.enable)

    async def filter(self, audio):
        self.heard += audio
        return bytes(len(audio))


def test_the_agent_is_interrupted_by_the_user_and_never_by_itself(caplog):
    client = Client(call_seconds(3), (75, 250), Network(jitter_ms=10))
    talk = converse(
        client, lambda: call(client, cancel_echo), 3, MIC_RATE_HZ, 352, Voices.synthetic()
    )
    scores = run_simulated(talk).scores()
    assert scores["self_interrupted_replies"] == 0
    assert scores["interruptions_heard"] == scores["interruptions"] == 1
    assert scores["echo_removed_db"] > 52
    assert scores["voice_lost_db"] < 1
    assert not [record for record in caplog.records if record.name == "echo_ddsaf"]


def test_denoise_reaches_the_canceller():
    async def main():
        async with call(client, partial(cancel_echo, denoise=True), detects_voice=False) as agent:
            await until(client, client.seconds)
        return agent

    client = Client(3, DELAY_MS)
    client.speak(0, 0.01 * np.random.default_rng(0).standard_normal(3 * RATE_HZ, np.float32))
    assert removed_from_db(2, client, run_simulated(main()), MIC_RATE_HZ) > 22


def test_without_the_canceller_the_agent_interrupts_itself():
    async def main():
        async with call(client, None) as agent:
            await agent.say(far_speech(2, RATE_HZ))
            await until(client, 2)

    client = Client(2, DELAY_MS)
    run_simulated(main())
    assert client.stops_s


@pytest.mark.parametrize("muted_s", [0, 1.5])
def test_the_mixer_and_the_volume_are_in_the_reference_also_after_a_mute(muted_s):
    async def main():
        params = Params(audio_out_mixer=Radio(), audio_out_volume=0.5)
        async with call(client, cancel_echo, params, detects_voice=False) as agent:
            client.is_sending = False
            await until(client, muted_s)
            client.is_sending = True
            await agent.say(far_speech(4, RATE_HZ))
            await until(client, client.seconds)
        return agent

    client = Client(muted_s + 5, DELAY_MS)
    agent = run_simulated(main())
    assert removed_from_db(2.5, client, agent, MIC_RATE_HZ) > 44


@pytest.mark.parametrize(
    "transport",
    [{}, {"serializer": None}, {"serializer": None, "queue_s": 1}],
    ids=["client clears", "client plays on", "transport clears"],
)
def test_an_interrupted_reference_ends_where_the_loudspeaker_does(transport, reference):
    async def main():
        async with call(client, cancel_echo, Params(**transport), detects_voice=False) as agent:
            await until(client, 0.2)
            await agent.say(tone(3))
            await until(client, 0.7)
            await agent.broadcast_interruption()
            await until(client, 2)

    client = Client(2, (15, 15))
    run_simulated(main())
    played_s = tone_s(client.loudspeaker, RATE_HZ)
    assert 0.45 < played_s < 0.6
    assert tone_s(reference(), MIC_RATE_HZ) == pytest.approx(played_s, abs=0.021)


def test_audio_that_the_transport_refuses_is_not_in_the_reference(reference):
    async def refuse(frame):
        return False

    def attach(transport):
        transport.output().write_audio_frame = refuse
        cancel_echo(transport)

    async def main():
        async with call(client, attach, detects_voice=False) as agent:
            await until(client, 0.2)
            await agent.say(tone(1))
            await until(client, 1)

    client = Client(1, DELAY_MS)
    run_simulated(main())
    assert tone_s(reference(), MIC_RATE_HZ) < 0.021


def test_an_existing_filter_runs_afterwards_and_the_canceller_can_be_turned_off():
    def attach(transport):
        attached.extend([transport, cancel_echo(transport, lookahead_ms=10)])

    async def main():
        async with call(client, attach, params, detects_voice=False) as agent:
            await until(client, 0.5)
            assert attached[1].stats.delay_ms is None
            with pytest.raises(EchoError, match="once"):
                cancel_echo(attached[0])
            await attached[0].input().queue_frame(FilterEnableFrame(False))
            await until(client, 1.1)
        return agent

    client, recorder, attached = Client(1, DELAY_MS), Recorder(), []
    params = Params(audio_in_filter=recorder)
    assert not any(run_simulated(main()).heard)
    assert params.audio_in_filter is recorder  # the next call may use the same parameters
    assert recorder.events == [MIC_RATE_HZ, False, "stop"]
    assert recorder.heard[:12000] != client.sent[:12000]
    assert recorder.heard[-12000:] == client.sent[-12000:]


def test_the_pipeline_starts_in_time_however_long_the_canceller_loads(monkeypatch):
    async def main():
        loop = asyncio.get_running_loop()
        monkeypatch.setattr(loop, "run_in_executor", lambda *_: loop.create_future())
        began_s = loop.time()
        async with call(client, cancel_echo, detects_voice=False) as agent:
            assert loop.time() - began_s < 10
            await until(client, 1.1)
        return agent

    client = Client(1, DELAY_MS)
    assert run_simulated(main()).heard == client.sent != b""


def test_each_participant_has_a_canceller(tmp_path):
    """The transports for Daily and LiveKit push such frames, every participant's in turn."""

    def attach(transport):
        aec = cancel_echo(transport, name="room", dump=tmp_path)
        attached.extend([transport.input().push_audio_frame, aec])

    async def hear(user_id, device):
        async for packet in device.microphone(MIC_RATE_HZ, 20):
            frame = UserAudioRawFrame(packet, MIC_RATE_HZ, 1, user_id=user_id)
            await attached[0](frame)
            heard[user_id] += frame.audio

    async def main():
        async with call(client, attach, detects_voice=False) as agent:
            await agent.say(far_speech(4, RATE_HZ))
            await asyncio.gather(*(hear(*each) for each in devices.items()))

    devices = {"ada": Client(4, (80, 80), seed=1), "bo": Client(4, (200, 200), seed=2)}
    devices["cy"] = Client(4, DELAY_MS, seed=3)  # has a headset, and says nothing
    client, attached, heard = Client(4, DELAY_MS), [], dict.fromkeys(devices, b"")
    client.is_sending = False
    client.play = lambda data: [devices[user].play(data) for user in ("ada", "bo")]
    run_simulated(main())
    for user in ("ada", "bo"):
        assert (
            removed_from_db(2, devices[user], SimpleNamespace(heard=heard[user]), MIC_RATE_HZ) > 44
        )
    assert np.abs(from_bytes(heard["cy"])).max() < 0.002
    summaries = attached[1].summaries
    assert sorted(summary["participant"] for summary in summaries) == list(devices)
    assert len({summary["name"] for summary in summaries}) == 3
    assert len({summary["dump"] for summary in summaries} - {None}) == 3


def test_what_cannot_work_is_refused():
    async def main():
        with pytest.raises(EchoError, match=r"input\(\) and output\(\)"):
            cancel_echo(Transport(client).input())
        with pytest.raises(EchoError, match="audio_out_enabled=True"):
            cancel_echo(Transport(client, Params(audio_out_enabled=False)))
        transports = []
        async with call(client, transports.append, detects_voice=False):
            with pytest.raises(EchoError, match="before it runs"):
                cancel_echo(transports[0])

    client = Client(1, DELAY_MS)
    run_simulated(main())
