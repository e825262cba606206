"""The stream that talks to the sound server itself, on a private PulseAudio and PipeWire."""

import os
from unittest import mock

import numpy as np
import pytest
from scipy.signal import correlate

from echo_ddsaf import EchoError
from echo_ddsaf.live import LiveSession
from echo_ddsaf.live._stream._libpulse import Playing
from tests.live import harness
from tests.live.harness import BUFFER_MS, pause_once, wait_until
from tests.support import RATE

pytestmark = harness.real_time


@pytest.fixture(scope="module", params=harness.SERVERS)
def server(request):
    with (
        harness.checked_server(request.param) as server,
        mock.patch.dict(os.environ, server.environment(), clear=True),
    ):
        yield server


def noisy_session(**options):
    session = LiveSession(device_rate=RATE, **options)
    session.play(0.1 * np.random.default_rng(0).standard_normal(60 * RATE), RATE)
    return session


def echo_lag_frames(session):
    """Over the next half second, from what the canceller is given."""
    blocks = []
    session._duplex.listeners.append(blocks.append)
    wait_until(lambda: sum(len(block.mic) for block in blocks) > RATE // 2, "half a second")
    session._duplex.listeners.remove(blocks.append)
    far, mic, _ = (np.concatenate(signal)[:, 0] for signal in zip(*blocks, strict=True))
    match = correlate(mic, far)
    assert match.max() > 0.2 * np.dot(far, far) > 0, "what was played did not come back"
    return match.argmax() - len(far) + 1


def test_the_buffer_starts_small_and_grows_after_an_xrun(server):
    with noisy_session() as session:
        assert (session.stats.buffer_ms, session.stats.xruns) == (40, 0)
        session.read(RATE // 2)
        pause_once(session, session.stats.buffer_ms / 1000 + 0.06).wait()
        wait_until(lambda: session.stats.xruns, "the xrun")
        session.read(session._duplex.frames)
        assert session.stats.buffer_ms >= 90
        # The loudspeaker waits for a pause, and then comes within a quarter of the buffer.
        session.interrupt()
        session.read(RATE)
        session.play(0.1 * np.random.default_rng(1).standard_normal(9 * RATE), RATE)
        session.read(RATE // 4)
        assert echo_lag_frames(session) > 0.75 * 0.09 * RATE


def test_a_late_block_moves_neither_the_echo_nor_the_microphone(server):
    def call():
        with noisy_session(buffer_ms=BUFFER_MS) as session:
            session.read(RATE // 2)
            before, blocks = echo_lag_frames(session), []
            session._duplex.listeners.append(blocks.append)
            pause_once(session, 0.5).wait()
            wait_until(lambda: sum(len(block.mic) for block in blocks) > 0.8 * RATE, "the backlog")
            unplayed_s = sum(len(block.far) for block in blocks if not block.far.any()) / RATE
            moved = echo_lag_frames(session) - before
            # PipeWire loses a cycle of its own when the whole machine is late.
            return bool(moved), (session.stats.xruns, unplayed_s, moved)

    xruns, unplayed_s, moved = harness.undisturbed(call)
    assert (xruns, moved) == (1, 0)
    assert 0.1 < unplayed_s < 0.5, "the reference is silent where the loudspeaker was"


@pytest.mark.parametrize("server", ["pipewire"], indirect=True)
def test_a_loudspeaker_whose_queue_is_miscounted_plays_again(server, monkeypatch):
    """After a sleep, PipeWire now and then leaves 0.4 s that it has played out of its reports."""
    true_count = Playing.queued_frames.fget
    with noisy_session(buffer_ms=BUFFER_MS) as session:
        session.read(RATE // 2)
        link = session._streams[0]._speaker.ready
        miscount = property(lambda self: true_count(self) + (self is link) * 2 * RATE // 5)
        monkeypatch.setattr(Playing, "queued_frames", miscount)
        session.read(5 * RATE // 2)
        assert echo_lag_frames(session) > 0


def test_a_pause_that_outlasts_the_servers_queues_does_not_end_the_session(server, monkeypatch):
    """As in a debugger. The limits are shortened, and the pause with them."""
    monkeypatch.setattr("echo_ddsaf.live._stream._slot._CAPACITY_S", 0.8)
    monkeypatch.setattr("echo_ddsaf.live._stream._server.STALL_S", 1.2)
    with noisy_session(buffer_ms=BUFFER_MS) as session:
        session.read(RATE // 4)
        pause_once(session, 1.4).wait()
        frames = session._duplex.frames + 3 * RATE // 2
        assert len(session.read(frames)) == frames
        assert echo_lag_frames(session) > 0


def test_a_session_follows_the_default_and_ends_when_a_named_device_stays_away(server):
    module = server.add_sink("headset")
    wait_until(lambda: "headset.monitor" in server.pactl("list", "short", "sources"), "headset")
    named = noisy_session(buffer_ms=BUFFER_MS, output_device="headset")
    with noisy_session(buffer_ms=BUFFER_MS) as following:
        for role, name in ("sink", "headset"), ("source", "headset.monitor"):
            wait_until(lambda role=role, name=name: server.set_default(role, name), "the default")
        tap = harness.Tap(server, "headset.monitor")
        # `read` raises the stream's fault, if that is why nothing comes.
        wait_until(lambda: following.read(160).size and tap.last(0.1).any(), "the headset", 20)
        tap.stop()
        following.read(following._duplex.frames + RATE // 2)
        assert echo_lag_frames(following) > 0
    for role, name in ("sink", "room"), ("source", "room.monitor"):
        wait_until(lambda role=role, name=name: server.set_default(role, name), "the default")
    with named:
        named.read(RATE // 10)
        server.pactl("unload-module", module)
        # Only now, since a busy PipeWire can take longer than this to link a new stream.
        impatient = mock.patch("echo_ddsaf.live._stream._server.STALL_S", 0.5)
        with impatient, pytest.raises(EchoError, match=r'"headset" played no audio'):
            list(named)


def test_a_fault_in_the_callback_reaches_the_reader(server):
    session = LiveSession(device_rate=RATE)
    session._duplex.source = lambda frames: 1 / 0
    with pytest.raises(EchoError, match="ZeroDivisionError"), session:
        session.read(1)
