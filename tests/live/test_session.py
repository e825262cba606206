"""`LiveSession` on a private PulseAudio."""

import gc
import os
import sys
import threading
import time

import numpy as np
import pytest
from scipy.signal import correlate

from echo_ddsaf import EchoCanceller, EchoError
from echo_ddsaf.live import LiveSession
from echo_ddsaf.live._devices import find_device, portaudio
from echo_ddsaf.live._stream import ServerHardware
from tests.live import harness
from tests.live.harness import BUFFER_MS, CALL_S, Tap
from tests.support import RATE, far_speech, level_db, span

pytestmark = harness.real_time


def speak_unevenly(session, speech, rate):
    """As a synthesiser does: pieces of 1 frame to 0.3 s, and pauses that empty the queue."""
    rng = np.random.default_rng(0)
    for sentence in np.array_split(speech, 4):
        while len(sentence):
            frames = rng.choice([1, 137, rng.integers(0.3 * rate)])
            session.play(sentence[:frames], rate)
            sentence = sentence[frames:]
        while session.queued_s:
            time.sleep(0.01)
        time.sleep(rng.uniform(0.02, 0.15))


def test_an_agent_hears_the_talker_and_not_itself(server):
    speech = (0.5 * 2**15 * far_speech(CALL_S - 0.4, 24_000)).astype(np.int16)

    def call():
        with harness.room_noise(server), LiveSession(RATE, buffer_ms=BUFFER_MS) as session:
            assert session.device_rate == 48_000
            tap = Tap(server, "room.monitor")
            speaker = threading.Thread(target=speak_unevenly, args=(session, speech, 24_000))
            speaker.start()
            harness.start_talker(server)
            clean = session.read(round(CALL_S * RATE), timeout=60)
            speaker.join()
            return session.stats.xruns, (tap.stop(), clean, session.stats)

    mic, clean, stats = harness.undisturbed(call)
    removed, voice_change = harness.echo_and_voice_db(mic, clean)
    assert removed >= 40
    assert abs(voice_change) <= 2
    assert clean.dtype == np.float32
    assert stats.dropped_frames == 0
    assert stats.callback_load > 0


def test_lookahead_delays_what_is_read(server):
    session, blocks = LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS, lookahead_ms=300), []
    session._duplex.listeners.append(blocks.append)
    with harness.room_noise(server), session:
        harness.wait_until(lambda: any(block.mic.any() for block in blocks), "the noise")
        heard = session.read(session._duplex.frames + RATE // 2)
    mic = np.concatenate([block.mic[:, 0] for block in blocks])
    lag = correlate(heard, mic).argmax() - len(mic) + 1
    assert lag == 0.3 * RATE + EchoCanceller(RATE).latency_samples


def test_interrupt_silences_the_loudspeaker(server, session):
    with session:
        tap = Tap(server, "room.monitor")
        session.play(0.3 * np.sin(0.2 * np.arange(60 * RATE)), RATE)
        session.read(RATE // 2)
        assert 50 < session.interrupt() < 60
        assert session.queued_s <= 0.01
        session.wait()
        tap.wait_for(tap.seconds + 0.6)
    heard = tap.stop()
    assert np.abs(heard).max() > 0.25
    assert level_db(heard[span(-0.2)]) < -90


def test_a_slow_reader_loses_the_oldest_audio_and_is_told(server):
    with LiveSession(buffer_ms=BUFFER_MS, backlog_s=0.5) as session:
        harness.wait_until(lambda: session.stats.dropped_frames >= RATE // 4, "an overflow")
    with pytest.warns(UserWarning, match="not read in time"):
        assert 0.4 * RATE < len(session.read(10 * RATE)) <= RATE // 2
    assert len(session.read(1)) == 0


def test_a_timeout_loses_nothing_and_iteration_ends_on_closing(session):
    blocks = []
    session._duplex.listeners.append(blocks.append)
    before = sys.getswitchinterval(), gc.get_freeze_count()
    with session:
        assert sys.getswitchinterval() < before[0]
        assert gc.get_freeze_count() > before[1]
        with pytest.raises(TimeoutError):
            session.read(60 * RATE, timeout=0.3)
        threading.Timer(0.3, session.close).start()
        sizes = [len(block) for block in session]
    assert set(sizes[:-1]) == {320}
    assert sum(sizes) == round(sum(len(block.clean) for block in blocks) / 3)
    assert sys.getswitchinterval() == before[0]
    assert gc.get_freeze_count() <= before[1]


def test_a_refused_rate_and_channel_count_fall_back(server, monkeypatch):
    """The server takes any format, so the refusals are put in front of it."""
    library = portaudio()

    def only_stereo_at_32_khz(device, channels, dtype, extra_settings, samplerate):
        if (channels, samplerate) != (2, 32_000):
            raise library.PortAudioError("refused")

    for direction in "input", "output":
        monkeypatch.setattr(library, f"check_{direction}_settings", only_stereo_at_32_khz)
    with LiveSession(buffer_ms=BUFFER_MS, **harness.THROUGH_PORTAUDIO) as session:
        assert session.device_rate == 32_000
        tap = Tap(server, "room.monitor")
        session.play(np.full(RATE, 0.25), RATE)
        assert session.read(RATE).shape == (RATE,)
    assert np.percentile(tap.stop(), 90) == pytest.approx(0.25, abs=0.01)


def test_the_server_is_used_directly_unless_a_device_is_portaudios(server, monkeypatch):
    def is_direct(**devices):
        return isinstance(LiveSession(**devices)._hardware, ServerHardware)

    assert is_direct()
    assert is_direct(input_device="room.mon")
    assert not is_direct(input_device="pulse")
    assert not is_direct(output_device=0)
    monkeypatch.setitem(os.environ, "PULSE_SINK", "elsewhere")
    server.add_sink("elsewhere")
    assert LiveSession()._hardware.route.speaker.name == "elsewhere"
    monkeypatch.setattr(portaudio().default, "device", find_device("pulse", "input").number)
    try:
        assert not is_direct()
    finally:
        monkeypatch.undo()
        portaudio().default.reset()


def test_denoise_removes_the_rooms_noise(server):
    def level(denoise):
        with LiveSession(device_rate=RATE, buffer_ms=BUFFER_MS, denoise=denoise) as session:
            return level_db(session.read(3 * RATE // 2)[span(1)])

    noise = server.play(0.01 * np.random.default_rng(0).standard_normal(30 * RATE), RATE)
    assert level(denoise=True) < level_db(0.01) - 12
    noise.kill()


def test_use_outside_the_with_block_is_explained(session):
    with pytest.raises(EchoError, match="has not started"):
        session.read(1)
    with session, pytest.raises(ValueError, match="frames is -1"):
        session.read(-1)
    with pytest.raises(EchoError, match="is closed"):
        session.play(np.zeros(1), RATE)
    with pytest.raises(EchoError, match="make a new one"), session:
        pass


@pytest.mark.parametrize(
    "name",
    [
        "sample_rate",
        "device_rate",
        "output_channels",
        "buffer_ms",
        "backlog_s",
        "tail_ms",
        "lookahead_ms",
    ],
)
def test_a_bad_setting_is_named_before_any_device_is_touched(name):
    with pytest.raises(ValueError, match=f"^{name} is -1"):
        LiveSession(**{name: -1})
