"""The virtual devices as other programs and the desktop meet them."""

import re
import subprocess
import time

import numpy as np

from tests.live import harness
from tests.live.harness import Tap
from tests.live.sound_server import wait_until
from tests.support import RATE, far_speech, level_db, removed_db

VIRTUAL = "echo_ddsaf_mic", "echo_ddsaf_speaker"
RECOVERY_S = 5
# What each server adds as it mixes the virtual loudspeaker's stereo for our mono rooms.
DOWNMIX_DB = {"pulseaudio": 0, "pipewire": 3.01}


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


def our_roles(server):
    """The streams that echo-ddsaf has open."""
    listings = server.pactl("list", "source-outputs") + server.pactl("list", "sink-inputs")
    return sorted(re.findall(r'application.id = "echo-ddsaf\.(\w+)"', listings))


def wake(server, room):
    """A program starts to record. `room` is a `Tap` on the real microphone.

    Gives the milliseconds from its launch to its first sound, and the echo removed in the second
    that follows.
    """
    started = time.monotonic()
    recorder = server.record(VIRTUAL[0], RATE, 10, stdout=subprocess.PIPE)
    heard = b""
    while len(heard) < 4 * RATE:
        assert time.monotonic() - started < 20, "the microphone did not wake"
        data = recorder.stdout.read(4 * RATE // 200)
        if not heard:
            waited_ms = 1000 * (time.monotonic() - started)
        # PipeWire may begin with a scrap that the last recorder left, and then silence.
        heard = heard + data if any(data) else b""
    echo = room.last(1)
    recorder.kill()
    assert level_db(echo) > -45, "there was no echo to remove"
    return waited_ms, removed_db(echo, np.frombuffer(heard, "<f4"))
