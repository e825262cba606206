"""`live --virtual` as other programs meet it, on a private PulseAudio and PipeWire."""

import re
import signal
import time

import soundfile

from tests.live import harness
from tests.live.desktop import (
    VIRTUAL,
    Call,
    make_default,
    on_each_server,
    own_parts,
    wait_for_devices,
)
from tests.live.harness import CALL_S, Tap, live
from tests.live.sound_server import wait_until
from tests.manual.examples import one
from tests.support import RATE, far_speech, level_db

pytestmark = harness.real_time

OFFER = one(r"^echo-ddsaf live --virtual$")


@on_each_server
def test_a_call_is_clean_through_the_defaults_which_return_on_sigterm(server):
    def call():
        command = harness.from_manual(server, OFFER, "--make-default", "--json").wait_for()
        wait_until(lambda: server.defaults() == VIRTUAL, "the defaults")
        with harness.room_noise(server):
            room, program = Tap(server, "room.monitor"), Tap(server, "@DEFAULT_SOURCE@")
            server.play(0.5 * far_speech(CALL_S), RATE, "@DEFAULT_SINK@")
            harness.start_talker(server).wait()
            program.wait_for(program.seconds + 0.6)
        recordings = room.stop(), program.stop()
        command.process.terminate()
        xruns = command.result()["xruns"]
        assert own_parts(server) == []
        assert server.defaults() == ("room.monitor", "room")
        return xruns, recordings

    server.add_sink("unused")
    removed, voice_change = harness.echo_and_voice_db(*harness.undisturbed(call))
    assert removed >= 40
    assert abs(voice_change) <= 2


@on_each_server
def test_a_call_outlives_unplugging_a_new_default_sleep_and_a_restart(server):
    mic, speaker = server.plug("source", "usb_mic"), server.plug("sink", "usb_speaker")
    make_default(server, "usb_mic", "usb_speaker")
    command = live(server, "--virtual", "--make-default", "--quiet").wait_for()
    call = Call(server)
    call.assert_recovers("the start")

    server.pactl("unload-module", mic)
    wait_for_devices(command, "missing", "usb_speaker")
    call.room.wait_for(call.room.seconds + 1.2)
    assert level_db(call.room.last(0.7)) > -45, "the far end is still heard"
    server.plug("source", "usb_mic")
    call.assert_recovers("the microphone's return")

    server.pactl("unload-module", speaker)
    wait_for_devices(command, "usb_mic", "room")
    server.plug("sink", "usb_speaker")
    wait_for_devices(command, "usb_mic", "usb_speaker")
    call.assert_recovers("the loudspeaker's return")

    server.add_sink("hall")
    for role, name in ("sink", "hall"), ("source", "hall.monitor"):
        server.pactl(f"set-default-{role}", name)
    wait_for_devices(command, "hall.monitor", "hall")
    wait_until(lambda: server.defaults() == VIRTUAL, "the defaults")
    call.move_to("hall")  # only now, since PulseAudio moves streams along with the default
    call.assert_recovers("a new default")

    if server.kind == "pulseaudio":  # on PipeWire a null sink never wakes from it
        server.pactl("suspend-sink", "hall", "1")
    for number in signal.SIGSTOP, signal.SIGCONT:
        for process in server.processes:
            process.send_signal(number)
        time.sleep(0.7 * (number == signal.SIGSTOP))
    if server.kind == "pulseaudio":
        server.pactl("suspend-sink", "hall", "0")
    call.assert_recovers("sleep")

    server.crash()
    command.wait_for("the sound server is away")
    command.process.send_signal(signal.SIGSTOP)  # so it meets both, and the wrong one as default
    server.launch()
    server.add_sink("hall")
    command.process.send_signal(signal.SIGCONT)
    wait_for_devices(command, "hall.monitor", "hall")
    wait_until(lambda: server.defaults() == VIRTUAL, "the defaults")
    Call(server, "hall").assert_recovers("a restart")

    command.process.terminate()
    assert {"no_microphone", "no_server"} <= set(command.result()["problems"])
    assert "dBFS" not in command.stderr
    assert (own_parts(server), server.defaults()) == ([], ("hall.monitor", "hall"))


@on_each_server
def test_after_kill_9_the_defaults_return_and_a_named_device_is_waited_for(server):
    out = server.folder / "out.wav"
    server.add_sink("unused")
    server.add_sink("desk")
    make_default(server, "desk.monitor", "desk")
    killed = live(server, "-o", out, "--virtual", "--make-default").wait_for()
    parts = own_parts(server)
    assert "is running; stop it first" in live(server, "--virtual").error()
    killed.wait_for("dBFS").process.kill()
    killed.finish()
    metered_s = int(re.findall(r"^(\d+) s:", killed.stderr, re.M)[-1])
    assert len(soundfile.read(out)[0]) >= (metered_s - 1) * 48_000
    assert (own_parts(server), server.defaults()) == (parts, VIRTUAL)

    command = live(server, "--virtual", "--wait", "--output-device", "HEADSET").wait_for()
    assert (own_parts(server), server.defaults()) == (parts, ("desk.monitor", "desk"))
    make_default(server, *VIRTUAL)
    Tap(server, VIRTUAL[0])  # at rest it would not open the loudspeaker
    # PulseAudio allows only plain names.
    name = "Bob's headset $(x)" if server.kind == "pipewire" else "headset"
    for _ in range(2):
        wait_for_devices(command, "desk.monitor", "missing")
        module = server.add_sink(f'"{name}"')
        wait_for_devices(command, "desk.monitor", name)
        number = re.findall(r"loudspeaker (\d+)", command.stderr)[-1]
        playing = rf"^\d+\t{number}\t"
        listing = "list", "short", "sink-inputs"
        wait_until(lambda p=playing, it=listing: re.search(p, server.pactl(*it), re.M), name)
        server.pactl("unload-module", module)
    command.process.terminate()
    assert "no_loudspeaker" in command.result()["problems"]
    assert own_parts(server) == []
