"""The virtual devices as other programs and the desktop meet them."""

import re

import numpy as np

from tests.live import harness
from tests.live.harness import Tap
from tests.live.sound_server import wait_until
from tests.support import RATE, far_speech, level_db, removed_db

VIRTUAL = "echo_ddsaf_mic", "echo_ddsaf_speaker"
RECOVERY_S = 5


on_each_server = harness.side_by_side(*harness.SERVERS)


def own_parts(server):
    listings = [server.pactl("list", "short", kind) for kind in ("sinks", "sources", "modules")]
    return sorted(re.findall(r"echo_ddsaf_\w+", "".join(listings)))


def make_default(server, source, sink):
    for role, name in ("sink", sink), ("source", source):
        wait_until(lambda role=role, name=name: server.set_default(role, name), "the default")


def wait_for_devices(command, mic, speaker):
    """Until the command's latest word is that it uses these two."""
    wanted = (
        rf"Microphone (\d+: )?{re.escape(mic)}[ ,].*loudspeaker (\d+: )?{re.escape(speaker)}[ ,.]"
    )

    def is_told():
        assert command.process.poll() is None, command.stderr
        return re.match(wanted, [*re.findall("^Microphone.*", command.stderr, re.M)][-1])

    wait_until(is_told, f"{mic} and {speaker}", 30)


class Call:
    """Another program that talks without end through the virtual devices, in a noisy room."""

    def __init__(self, server, room="room"):
        self._server = server
        self.heard = Tap(server, VIRTUAL[0])
        self.player = server.play(0.5 * far_speech(90), RATE, VIRTUAL[1])
        self.move_to(room)

    def move_to(self, room):
        noise = np.random.default_rng(0).standard_normal(90 * RATE, np.float32)
        self._server.play(10 ** (harness.ROOM_NOISE_DB / 20) * noise, RATE, room)
        self.room = Tap(self._server, f"{room}.monitor")

    def is_cancelled(self):
        """In the last second there was an echo, and the program heard the room without it."""
        echo, clean = self.room.last(1), self.heard.last(1)
        is_alive = all(level_db(part) > -100 for part in np.array_split(clean, 10))
        return level_db(echo) > -40 and is_alive and removed_db(echo, clean) > 30

    def assert_recovers(self, event):
        since_s = self.heard.seconds
        self.heard.wait_for(since_s + 1)
        wait_until(self.is_cancelled, f"the echo to go after {event}", 30)
        harness.report(**{f"seconds after {event}": self.heard.seconds - since_s})
        assert self.heard.seconds - since_s <= RECOVERY_S, event
        assert self.heard.is_running
        assert self.player.poll() is None
