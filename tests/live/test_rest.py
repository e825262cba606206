"""`live --virtual` while no program records, on a private PulseAudio and PipeWire."""

import numpy as np

from tests.live import harness
from tests.live.desktop import DOWNMIX_DB, VIRTUAL, on_each_server, our_roles, wake
from tests.live.harness import Tap, live
from tests.live.sound_server import wait_until
from tests.support import RATE, far_speech

pytestmark = harness.real_time


def wait_for_roles(server, *roles):
    wait_until(lambda: our_roles(server) == sorted(roles), f"streams for just {roles}", 20)


def start(server, *flags):
    server.plug("sink", "desk")
    return live(server, "--virtual", "--output-device=desk", "--rate", RATE, *flags).wait_for()


def assert_wakes_with_the_room_learned(server, sink, *resting_roles):
    with harness.room_noise(server):
        server.play(0.5 * far_speech(60), RATE, sink)
        room, program = Tap(server, "room.monitor"), Tap(server, VIRTUAL[0])
        program.wait_for(3)
        program.stop()
        removed = []
        while max(removed, default=0) < 25 and len(removed) < harness.ATTEMPTS:  # xruns spoil one
            wait_for_roles(server, *resting_roles)
            removed.append(wake(server, room)[1])
        assert max(removed) >= 25, removed


@on_each_server
def test_at_rest_the_microphone_is_closed_and_sounds_still_play_whole(server):
    command = start(server)
    wait_for_roles(server, "far")
    room = Tap(server, "room.monitor")
    beep = 0.3 * np.sin(np.arange(RATE // 2) * 0.3)

    def play():
        since_s = room.seconds
        server.play(beep, RATE, VIRTUAL[1]).wait()
        assert our_roles(server) == ["far", "speaker"]
        wait_for_roles(server, "far")
        share = np.sum(room.last(room.seconds - since_s) ** 2) / np.sum(beep**2)
        share /= 10 ** (DOWNMIX_DB[server.kind] / 10)
        return share < 0.99, share  # on a busy machine the server itself loses some

    assert 0.99 < harness.undisturbed(play) < 1.01
    assert_wakes_with_the_room_learned(server, VIRTUAL[1], "far", "speaker")
    assert "plays straight" not in command.stderr

    Tap(server, VIRTUAL[0])
    server.play(far_speech(30), RATE, "desk")
    command.wait_for("'paplay' plays straight to the real loudspeaker")
    command.process.terminate()
    assert "bypassed" in command.result()["problems"]


@on_each_server
def test_with_the_monitor_it_rests_with_no_stream_but_that_while_something_plays(server):
    start(server, "--far-monitor")
    wait_for_roles(server)
    assert_wakes_with_the_room_learned(server, "desk", "far")
