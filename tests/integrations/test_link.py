import asyncio
import subprocess
import sys
import threading

import numpy as np
import pytest

from echo_ddsaf import DuplexCanceller, EchoError
from echo_ddsaf.integrations import _link
from echo_ddsaf.integrations._link import Link
from tools.benchmarks.agents.clock import run_simulated

RATE, PACKET, LAG = 8000, bytes(320), 15
RAMP = np.arange(1, 4 * RATE + 1, dtype="<i2")  # each sample tells its own position


async def capture(link, seconds, *, packet_s=0.02):
    for _ in range(round(seconds / 0.02)):
        await asyncio.sleep(packet_s)
        link.capture(PACKET, RATE, 1)


def position_s(reference):
    return (reference()[-1] * 32768 + LAG) / RATE


@pytest.mark.parametrize(
    ("gap_s", "comes_late", "settling_s"),
    [(0.5, True, 0.02), (0.5, False, 1.1), (2, False, 0.04)],
    ids=["burst", "lost", "muted"],
)
def test_the_reference_is_in_step_again_after_a_gap(gap_s, comes_late, settling_s, reference):
    async def main():
        link = Link({})
        await capture(link, 0.1)
        link.playback(RAMP.tobytes(), RATE, 1)
        await capture(link, 0.2)
        await asyncio.sleep(gap_s)
        await capture(link, gap_s * comes_late, packet_s=0)
        await capture(link, settling_s)

    run_simulated(main())
    assert position_s(reference) == pytest.approx(0.2 + gap_s + settling_s, abs=0.001)
    breaks = np.count_nonzero(np.diff(np.trim_zeros(reference()) * 32768) != 1)
    assert breaks == (0 if comes_late else 1)


@pytest.mark.parametrize(
    ("gap_s", "leap_s"), [(0.5, 0), (2, 0), (0, 5)], ids=["lost", "muted", "clock set"]
)
def test_the_reference_is_in_step_after_a_gap_in_the_stamps(gap_s, leap_s, reference):
    async def send(link, packets, ahead_s):
        for _ in range(packets):
            await asyncio.sleep(0.02)
            link.capture(PACKET, RATE, 1, start_s=asyncio.get_running_loop().time() + ahead_s)

    async def main():
        await send(link := Link({}), 5, 0)
        link.playback(RAMP.tobytes(), RATE, 1)
        await send(link, 10, 0)
        await asyncio.sleep(gap_s)
        await send(link, 3, leap_s)

    run_simulated(main())
    assert position_s(reference) == pytest.approx(0.26 + gap_s, abs=0.001)


def test_a_participant_who_has_left_keeps_only_a_summary():
    async def main():
        link = Link({})
        for participant in ("ada", "bo"):
            link.capture(PACKET, RATE, 1, participant)
            await asyncio.sleep(61)
        return link

    link = run_simulated(main())
    assert [summary["participant"] for summary in link.summaries] == ["ada", "bo"]
    assert len(link._microphones) == 1


def test_a_reply_that_begins_while_the_microphone_is_late_does_not_run_dry(reference):
    async def speak(link):
        await asyncio.sleep(0.27)
        for piece in np.split(RAMP[:RATE], 50):
            link.playback(piece.tobytes(), RATE, 1)
            await asyncio.sleep(0.02 * (piece[0] > 1))  # one piece ahead

    async def main():
        speaking = asyncio.create_task(speak(link := Link({})))
        await capture(link, 0.2)
        await asyncio.sleep(0.1)
        await capture(link, 0.1, packet_s=0)
        await capture(link, 1.2)
        await speaking

    run_simulated(main())
    assert np.array_equal(reference()[round(0.27 * RATE) + LAG :][:RATE] * 32768, RAMP[:RATE])


def test_audio_that_was_lost_a_while_ago_does_not_delay_a_reply(reference):
    async def main():
        await capture(link := Link({}), 0.2)
        await asyncio.sleep(0.06)
        await capture(link, 0.6)
        link.playback(RAMP.tobytes(), RATE, 1)
        await capture(link, 0.2)

    run_simulated(main())
    assert position_s(reference) == pytest.approx(0.2, abs=0.001)


def test_a_pause_holds_the_playback_back(reference):
    async def main():
        link = Link({})
        await capture(link, 0.1)
        link.playback(RAMP[:RATE].tobytes(), RATE, 1)
        await capture(link, 0.5)
        link.pause(True)
        link.playback(RAMP[RATE:].tobytes(), RATE, 1)
        await capture(link, 1.5)
        assert not reference()[LAG - 12000 :].any()
        link.pause(False)
        await capture(link, 1)

    run_simulated(main())
    assert np.array_equal(reference()[reference() != 0] * 32768, RAMP[: 12000 - LAG])


def test_the_microphone_passes_while_the_canceller_loads(monkeypatch, caplog):
    may_finish = threading.Event()

    def slow(*arguments):
        may_finish.wait(60)
        return DuplexCanceller(*arguments)

    async def main():
        link, sound = Link({}), RAMP[:160].tobytes()
        link.playback(bytes(2 * RATE * 300), RATE, 1)
        loading = link.load(RATE, 1)
        assert [link.capture(sound, RATE, 1) for _ in range(3)] == [sound] * 3
        assert link.stats is None
        may_finish.set()
        canceller = await loading
        assert link.capture(sound, RATE, 1) != sound
        assert 200 < canceller.queued_s < 300

    monkeypatch.setattr(_link, "DuplexCanceller", slow)
    monkeypatch.setattr(_link, "_SLOW_LOAD_S", -1)
    asyncio.run(main())
    assert ["still loading" in message for message in caplog.messages] == [True]


def test_a_fault_is_told_once_and_does_not_end_the_call(caplog):
    async def main():
        link = Link({})
        for _ in range(2):
            assert link.capture(PACKET, 192000, 1) == PACKET
            await capture(link, 0.02)
            link.playback(bytes(1200), RATE, 6)

    run_simulated(main())
    rate, channels = caplog.messages
    assert "from 8000 to 96000" in rate
    assert "from 1 to 2" in channels


@pytest.mark.parametrize("settings", [{"tail_ms": 1}, {"sample_rate": 8000}])
def test_a_wrong_setting_is_refused_before_the_call(settings):
    with pytest.raises(EchoError, match="; use "):
        Link(settings)


def test_the_adapters_load_no_numba_and_name_their_extras():
    script = """
import importlib, sys
for name in ("livekit", "pipecat"):
    sys.modules[name] = None
    try:
        importlib.import_module(f"echo_ddsaf.integrations.{name}")
    except ImportError as error:
        assert f"echo-ddsaf[{name}]" in str(error)
    else:
        sys.exit(1)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
