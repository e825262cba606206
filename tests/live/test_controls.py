"""A mute and a volume outlast `live --virtual`, on a private PulseAudio and PipeWire."""

import re
import time

import numpy as np
import pytest

from tests.live import harness
from tests.live.desktop import DOWNMIX_DB, VIRTUAL, make_default, on_each_server, wait_for_devices
from tests.live.harness import Tap, live
from tests.live.sound_server import wait_until
from tests.support import RATE, level_db

pytestmark = harness.real_time

REAL = "desk_mic", "desk"
QUIET = ("yes", 50), ("no", 20)  # the microphone's mute and percent, and the loudspeaker's
LOUD = ("no", 100), ("no", 100)
MEETING_S = 0.6  # for which a level can only fall


def levels(server, names):
    return tuple(
        (
            server.pactl(f"get-{role}-mute", name).split()[-1],
            int(re.search(r"(\d+)%", server.pactl(f"get-{role}-volume", name))[1]),
        )
        for role, name in zip(("source", "sink"), names, strict=True)
    )


def expect(server, names, wanted):
    try:
        wait_until(lambda: levels(server, names) == wanted, "the levels", 10)
    except TimeoutError:
        assert levels(server, names) == wanted


def set_levels(server, names, wanted):
    for role, name, (muted, percent) in zip(("source", "sink"), names, wanted, strict=True):
        server.pactl(f"set-{role}-mute", name, muted)
        server.pactl(f"set-{role}-volume", name, f"{percent}%")
    expect(server, names, wanted)


def plug(server, names):
    return [server.plug(*pair) for pair in zip(("source", "sink"), names, strict=True)]


def start(server, *flags):
    flags = "--virtual", "--make-default", "--quiet", "--rate", RATE, *flags
    command = live(server, *flags).wait_for()
    wait_until(lambda: server.defaults() == VIRTUAL, "the defaults")
    return command


def stop(command):
    command.process.terminate()
    command.result()


def at_the_desk(server):
    modules = plug(server, REAL)
    make_default(server, *REAL)
    return modules


def assert_gain(server, sink, source, percent):
    """A sweep from one to the other is as loud as that one volume makes it, and not clipped."""
    time_s = np.arange(30 * RATE) / RATE
    sound = 0.3 * np.sin(2 * np.pi * (500 + 20 * time_s) * time_s)
    tap, player = Tap(server, source), server.play(sound, RATE, sink)
    wanted_db = level_db(sound) + 60 * np.log10(percent / 100)
    wanted = pytest.approx(
        4 * [wanted_db + DOWNMIX_DB[server.kind] * (sink == VIRTUAL[1])], abs=0.5
    )

    def heard_db():
        return [level_db(part) for part in np.array_split(tap.last(0.4), 4)]

    try:
        tap.wait_for(0.5)
        wait_until(lambda: heard_db() == wanted, "the sound", 10)
    except TimeoutError:
        assert heard_db() == wanted
    finally:
        player.kill()
        tap.stop()


@on_each_server
def test_they_pass_to_the_virtual_devices_at_the_start_and_back_at_a_stop(server):
    at_the_desk(server)
    set_levels(server, REAL, QUIET)
    command = start(server, "--no-suppress")
    expect(server, VIRTUAL, QUIET)
    time.sleep(MEETING_S)
    set_levels(server, VIRTUAL, (("no", 50), ("no", 20)))
    assert_gain(server, "room", VIRTUAL[0], 50)
    assert_gain(server, VIRTUAL[1], "room.monitor", 20)
    set_levels(server, VIRTUAL, (("no", 50), ("no", 80)))
    assert_gain(server, VIRTUAL[1], "room.monitor", 80)
    chosen = ("yes", 70), ("yes", 30)
    set_levels(server, VIRTUAL, chosen)
    stop(command)
    assert (server.defaults(), levels(server, REAL)) == (REAL, chosen)

    # What the server remembers of the virtual devices is out of date now.
    set_levels(server, REAL, LOUD)
    command = start(server)
    time.sleep(MEETING_S)
    assert levels(server, VIRTUAL) == levels(server, REAL) == LOUD
    set_levels(server, REAL, QUIET)
    expect(server, VIRTUAL, QUIET)


@on_each_server
def test_they_survive_a_crash_of_the_service_and_of_the_server(server):
    at_the_desk(server)
    killed = start(server)
    set_levels(server, VIRTUAL, (("yes", 100), ("no", 60)))
    expect(server, REAL[:1] + VIRTUAL[1:], (("yes", 100), ("no", 60)))  # muted before any cleanup
    killed.process.kill()
    killed.finish()
    set_levels(server, VIRTUAL, QUIET)
    command = start(server)
    expect(server, VIRTUAL, QUIET)
    expect(server, REAL, QUIET)

    server.crash()
    command.wait_for("the sound server is away")
    server.launch()
    plug(server, REAL)
    wait_for_devices(command, *REAL)
    expect(server, VIRTUAL, QUIET)
    stop(command)
    assert levels(server, REAL) == QUIET


@on_each_server
def test_they_pass_to_a_device_that_replaces_another(server):
    modules = at_the_desk(server)
    command = start(server)
    set_levels(server, VIRTUAL, QUIET)
    headset = "headset_mic", "headset"
    plug(server, headset)
    for role, name in zip(("source", "sink"), headset, strict=True):
        server.pactl(f"set-default-{role}", name)
    wait_for_devices(command, *headset)
    for names in VIRTUAL, headset, REAL:
        expect(server, names, QUIET)
    stop(command)
    assert (server.defaults(), levels(server, headset)) == (headset, QUIET)

    # The defaults that return are not the named devices, which are unplugged by then.
    for names in headset, REAL:
        set_levels(server, names, LOUD)
    command = start(server, "--input-device", REAL[0], "--output-device", REAL[1])
    for module in modules:
        server.pactl("unload-module", module)
    wait_for_devices(command, "missing", "missing")
    set_levels(server, VIRTUAL, QUIET)
    stop(command)
    assert (server.defaults(), levels(server, headset)) == (headset, QUIET)
