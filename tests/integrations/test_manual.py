"""The manual's examples for voice agents remove the echo in a simulated call."""

import ast
import asyncio
from types import SimpleNamespace

import pytest

from tests.integrations.calls import removed_from_db, until
from tests.manual.examples import every, one
from tests.support import far_speech
from tools.benchmarks.agents.client import RATE_HZ, Client, to_bytes
from tools.benchmarks.agents.clock import run_simulated

CALL_S = 3
WEBSOCKET = one("websocket", python=True)


async def speak(agent, client):
    await client.started.wait()
    await agent.say(far_speech(CALL_S, RATE_HZ))
    await until(client, CALL_S)


@every(r"echo_ddsaf\.integrations\.pipecat", python=True)
def test_pipecat(example):
    pytest.importorskip("pipecat")
    from tools.benchmarks.agents.pipecat_call import MIC_RATE_HZ, call

    async def main():
        async with call(
            client,
            lambda transport: exec(example.text, {"transport": transport}),
            detects_voice=False,
        ) as agent:
            await speak(agent, client)
        return agent

    client = Client(CALL_S, (80, 80))
    assert removed_from_db(2, client, run_simulated(main()), MIC_RATE_HZ) > 40


@every(r"echo_ddsaf\.integrations\.livekit", python=True)
def test_livekit(example):
    agents = pytest.importorskip("livekit.agents")
    from tools.benchmarks.agents.livekit_call import Agent, new_session, simulated_room

    async def main():
        session = new_session(detects_voice=False)
        with simulated_room(client) as room:
            names = {"session": session, "agent": agents.Agent(instructions="")}
            code = compile(example.text, "example", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
            await eval(code, {**names, "ctx": SimpleNamespace(room=room)})
            await speak(agent := Agent(session), client)
            await session.aclose()
        return agent

    client = Client(CALL_S, (80, 80))
    assert removed_from_db(2, client, run_simulated(main()), RATE_HZ) > 40


def test_the_websocket_loop():
    class Socket:
        def __aiter__(self):
            return client.microphone(16000, 20)

        async def send(self, message):
            client.stop(clears=True) if message == "clear" else client.play(message)

    class Agent:
        heard = b""

        async def speech(self):
            yield to_bytes(far_speech(10, RATE_HZ))
            await asyncio.sleep(60)

        def is_interrupted_by(self, audio):
            self.heard += audio
            return len(self.heard) == 2 * 16000 * 2.5

    names, client, agent = {}, Client(CALL_S, (80, 80)), Agent()
    exec(WEBSOCKET.text, names)
    run_simulated(names["handle"](Socket(), agent))
    assert len(client.stops_s) == 1
    # What is left is the click of a loudspeaker that stops in the middle of a word.
    assert removed_from_db(2, client, agent, 16000) > 33
