"""What the tests of both frameworks do with a simulated client."""

import asyncio

import numpy as np

from tests.support import removed_db, span
from tools.benchmarks.agents.client import RATE_HZ, from_bytes


def tone(seconds):
    return 0.2 * np.sin(np.arange(round(seconds * RATE_HZ), dtype=np.float32) / 4)


def tone_s(audio, rate_hz):
    """For how long `tone` sounds in this audio."""
    return np.sum(np.square(audio, dtype=float)) / 0.02 / rate_hz


async def until(client, time_s):
    await asyncio.sleep(time_s - client.now_s)


def removed_from_db(start_s, client, agent, rate_hz):
    late = span(start_s, rate=rate_hz)
    return removed_db(from_bytes(client.sent)[late], from_bytes(agent.heard)[late])
