import asyncio
from functools import partial
from unittest import mock

import numpy as np
import pytest

pytest.importorskip("livekit.agents")

from livekit import agents, rtc
from livekit.agents.voice import io

from echo_ddsaf import EchoError
from echo_ddsaf.integrations.livekit import cancel_echo
from tests.integrations.calls import removed_from_db, tone, tone_s, until
from tests.support import far_speech
from tools.benchmarks.agents.client import RATE_HZ, Client, Network, to_bytes
from tools.benchmarks.agents.clock import run_simulated
from tools.benchmarks.agents.conversation import Voices, call_seconds, converse
from tools.benchmarks.agents.livekit_call import Agent, call, frame_of, new_session

DELAY_MS = (80, 80)


class Microphone(io.AudioInput):
    def __init__(self, client):
        super().__init__(label="microphone")
        self.packets = client.microphone(RATE_HZ, 20)

    async def __anext__(self):
        return frame_of(await anext(self.packets))


class Loudspeaker(io.AudioOutput):
    """Hands the client a whole reply at once."""

    def __init__(self, client):
        super().__init__(label="loudspeaker", capabilities=io.AudioOutputCapabilities(pause=True))
        self.client = client

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        self.client.play(bytes(frame.data))

    def flush(self):
        super().flush()

    def clear_buffer(self):
        self.client.stop(clears=True)
        self.on_playback_finished(playback_position=0, interrupted=True)


def shared(packets):
    """A microphone that goes on from track to track."""
    queue, tasks = asyncio.Queue(), []

    async def fill():
        async for packet in packets:
            queue.put_nowait(packet)

    async def microphone(*_):
        tasks.extend([] if tasks else [asyncio.create_task(fill())])
        while True:
            yield await queue.get()

    return microphone


def test_the_agent_is_interrupted_by_the_user_and_never_by_itself(caplog):
    client = Client(call_seconds(3), (75, 250), Network(jitter_ms=10))
    talk = converse(client, lambda: call(client, cancel_echo), 3, RATE_HZ, 528, Voices.synthetic())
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
    assert removed_from_db(2, client, run_simulated(main()), RATE_HZ) > 22


def test_the_reference_follows_a_room_through_a_pause_and_an_interruption(reference):
    async def main():
        async with call(client, cancel_echo, detects_voice=False) as agent:
            await until(client, 0.2)
            await agent.say(tone(4))
            for at_s, action in [
                (0.7, agent.session.output.audio.pause),
                (1.2, agent.session.output.audio.resume),
                (1.7, agent.session.interrupt),
            ]:
                await until(client, at_s)
                action()
            await until(client, 2.6)

    client = Client(2.5, DELAY_MS)
    run_simulated(main())
    played_s = tone_s(client.loudspeaker, RATE_HZ)
    assert 0.9 < played_s < 1.2
    assert tone_s(reference(), RATE_HZ) == pytest.approx(played_s, abs=0.051)
    assert len(reference()) == 2.5 * RATE_HZ  # each frame is cleaned once


def test_it_works_in_a_room_that_was_not_given_the_processor():
    async def main():
        async with call(client, lambda s: cancel_echo(s) and None, detects_voice=False) as agent:
            await agent.say(far_speech(4, RATE_HZ))
            await until(client, 4)
        return agent

    client = Client(4, DELAY_MS)
    agent = run_simulated(main())
    assert removed_from_db(2, client, agent, RATE_HZ) > 48


@pytest.mark.parametrize("is_started", [False, True])
def test_it_works_with_an_input_and_an_output_of_ones_own(is_started, reference):
    async def main():
        session = new_session(detects_voice=False)
        processor = None if is_started else cancel_echo(session)
        session.input.audio, session.output.audio = Microphone(client), Loudspeaker(client)
        await session.start(agents.Agent(instructions=""), record=False)
        processor = processor or cancel_echo(session)
        agent = Agent(session)
        await client.started.wait()
        await agent.say(far_speech(8, RATE_HZ))
        await until(client, 4)
        assert removed_from_db(2, client, agent, RATE_HZ) > 48
        assert processor.stats.converged
        output = session.output.audio
        for action, is_playing in [(output.pause, 0), (output.resume, 1), (session.interrupt, 0)]:
            action()
            await asyncio.sleep(0.2)
            assert reference()[-RATE_HZ // 10 :].any() == is_playing
        await session.aclose()

    client = Client(5, DELAY_MS)
    run_simulated(main())


def test_the_native_audio_source_and_stream_take_it(reference):
    """On the wall clock, so nothing here depends on timing."""

    async def main():
        session, source = new_session(detects_voice=False), rtc.AudioSource(RATE_HZ, 1)
        session.output.audio = Loudspeaker(None)
        session.output.audio._audio_source = source  # as in a room's output
        processor = cancel_echo(session)
        stream = rtc.AudioStream.from_track(
            track=rtc.LocalAudioTrack.create_audio_track("loop", source),
            sample_rate=RATE_HZ,
            noise_cancellation=processor,
        )
        while not (processor.stats and reference().any()):
            await source.capture_frame(frame_of(to_bytes(tone(0.05))))
            event = await anext(stream)
        await stream.aclose()
        await source.aclose()
        return event.frame

    frame = asyncio.run(asyncio.wait_for(main(), 200))
    assert (frame.sample_rate, frame.samples_per_channel) == (RATE_HZ, 240)
    assert np.abs(reference()).max() <= 0.2


def test_the_rooms_gain_control_stays_on():
    async def main():
        async with call(
            client, cancel_echo, detects_voice=False, gain_control=agents.NOT_GIVEN
        ) as agent:
            return agent.session.room_io.audio_input._apm

    client = Client(1, DELAY_MS)
    assert run_simulated(main()) is not None


@pytest.mark.parametrize("is_selector", [False, True])
def test_a_second_track_keeps_its_participants_canceller(is_selector):
    def attach(session):
        return (lambda _: cancel_echo(session)) if is_selector else cancel_echo(session)

    async def main():
        async with call(client, attach, detects_voice=False) as agent:
            await agent.say(far_speech(4, RATE_HZ))
            await until(client, 2.01)
            source = agent.session.room_io.audio_input
            user = source._room.remote_participants["user"]
            assert source._on_track_available(
                mock.Mock(), user.track_publications["microphone"], user
            )
            await until(client, 4.1)
            return agent, cancel_echo(agent.session).summaries

    client = Client(4, DELAY_MS)
    client.microphone = shared(client.microphone(RATE_HZ, 50))
    agent, [summary] = run_simulated(main())
    assert summary["duration_s"] == 4
    assert removed_from_db(2.1, client, agent, RATE_HZ) > 48


def test_another_participant_gets_another_canceller():
    async def main():
        processor = cancel_echo(new_session(detects_voice=False))
        for identity in ("ada", "bo", "ada"):
            processor._on_stream_info_updated(
                room_name="room", participant_identity=identity, publication_sid="track"
            )
            processor._process(frame_of(bytes(4800)))
        return {each["participant"]: each["duration_s"] for each in processor.summaries}

    assert run_simulated(main()) == {"ada": 0.2, "bo": 0.1}


def test_what_cannot_work_is_refused():
    async def main():
        with pytest.raises(EchoError, match="pass the AgentSession"):
            cancel_echo(agents.Agent(instructions=""))
        cancel_echo(session := new_session(detects_voice=False))
        with pytest.raises(EchoError, match="once"):
            cancel_echo(session, denoise=True)

    run_simulated(main())
