"""References other than what `live` plays: the loudspeaker's monitor, and an input's channel."""

import numpy as np
import soundfile

from tests.live import harness
from tests.live.desktop import VIRTUAL, on_each_server, our_roles, own_parts
from tests.live.harness import CALL_S, Tap, live
from tests.live.sound_server import wait_until
from tests.support import RATE, far_speech, level_db, removed_db, span

pytestmark = harness.real_time

CHANNELS = "--mic-channel", 1, "--far-channel", 6, "--rate", RATE


@on_each_server
def test_with_the_monitor_whatever_the_real_loudspeaker_plays_is_cancelled(server):
    """The talker is in the room, which the loudspeaker's monitor does not hear."""
    server.plug("sink", "desk")
    wait_until(lambda: server.set_default("sink", "desk"), "the default")

    def call():
        flags = "--virtual", "--far-monitor", "--make-default", "--rate", RATE
        command = live(server, *flags).wait_for()
        wait_until(lambda: server.defaults() == (VIRTUAL[0], "desk"), "the defaults")
        assert VIRTUAL[1] not in own_parts(server)
        with harness.room_noise(server):
            room, program = Tap(server, "room.monitor"), Tap(server, "@DEFAULT_SOURCE@")
            server.play(0.5 * far_speech(CALL_S), RATE, "@DEFAULT_SINK@")
            harness.start_talker(server).wait()
            program.wait_for(program.seconds + 0.6)
        assert our_roles(server) == ["clean", "far", "mic"]
        recordings = room.stop(), program.stop()
        command.process.terminate()
        return command.result()["xruns"], recordings

    removed, voice_change = harness.echo_and_voice_db(*harness.undisturbed(call))
    assert removed >= 35
    assert abs(voice_change) <= 2


def assert_channels_are_used(server, device):
    server.add_array()
    sound = harness.array_sound(4)
    command = live(server, "--input-device", device, *CHANNELS, "--dump", server.folder).wait_for()
    server.play_array(sound).wait()
    wait_until(lambda: soundfile.info(server.folder / "mic.wav").duration > 4, "the recording")
    command.process.terminate()
    assert command.result()["problems"] == []
    far, mic, clean = (
        soundfile.read(server.folder / f"{n}.wav")[0] for n in ("far", "mic", "clean")
    )
    heard = slice(np.flatnonzero(mic)[0], np.flatnonzero(mic)[-1])
    for recorded, channel in (mic, 0), (far, 5):
        assert abs(level_db(recorded[heard]) - level_db(sound[:, channel])) < 1
    assert removed_db(mic[heard][span(2)], clean[heard][span(2)]) > 35
    return command


@on_each_server
def test_the_far_end_is_a_channel_of_the_servers_microphone(server):
    assert_channels_are_used(server, "array.monitor")
    line = live(server, "--input-device", "array.monitor", "--far-channel", 7).error()
    assert '"array.monitor" has no channel 7, only 6' in line


@harness.side_by_side()
def test_the_far_end_is_a_channel_of_portaudios_and_the_loudspeaker_stays_free(server):
    assert "loudspeaker" not in assert_channels_are_used(server, "array").stderr


@harness.side_by_side()
def test_the_virtual_microphone_takes_its_far_end_from_a_channel(server):
    server.add_array()
    live(server, "--virtual", "--input-device", "array", *CHANNELS).wait_for()
    program, sound = Tap(server, VIRTUAL[0]), harness.array_sound(4)
    wait_until(lambda: our_roles(server) == ["clean", "mic"], "the microphone")
    server.play_array(sound).wait()
    assert 35 < removed_db(sound[:, 0], program.last(1.5)) < 60
