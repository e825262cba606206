"""`live --virtual` as other programs meet it, on a private PulseAudio and PipeWire."""

import re

import pytest
import soundfile

from tests.live import harness
from tests.live.harness import CALL_S, Tap, live
from tests.live.sound_server import wait_until
from tests.support import RATE, far_speech

pytestmark = harness.real_time


@pytest.fixture(params=["pulseaudio", "pipewire"])
def server(request):
    with harness.checked_server(request.param) as server:
        yield server


def own_parts(server):
    listings = [server.pactl("list", "short", kind) for kind in ("sinks", "sources", "modules")]
    return re.findall(r"echo_ddsaf_\w+", "".join(listings))


def hold_call(server):
    """Another program uses the virtual devices, and a talker joins in."""
    with harness.room_noise(server):
        room, program = Tap(server, "room.monitor"), Tap(server, "echo_ddsaf_mic")
        server.play(0.5 * far_speech(CALL_S), RATE, "echo_ddsaf_speaker")
        harness.start_talker(server).wait()
        program.wait_for(program.seconds + 1.2)
    return room.stop(), program.stop()


def test_virtual_devices_clean_a_call_as_the_defaults_and_leave_on_sigterm(server):
    def call():
        command = live(server, "--virtual").wait_for()
        for role, name in ("sink", "echo_ddsaf_speaker"), ("source", "echo_ddsaf_mic"):
            wait_until(lambda role=role, name=name: server.set_default(role, name), "the default")
        recordings = hold_call(server)
        command.process.terminate()
        xruns = command.result()["xruns"]
        assert own_parts(server) == []
        return xruns, recordings

    removed, voice_change = harness.echo_and_voice_db(*harness.undisturbed(call))
    assert removed >= 42
    assert abs(voice_change) <= 2


def test_virtual_after_kill_9_beside_itself_and_when_a_device_goes(server, tmp_path):
    # PulseAudio allows only plain names.
    name = "Bob's headset $(x)" if "PipeWire" in server.pactl("info") else "headset"
    module = server.add_sink(f'"{name}"')
    killed = live(server, "-o", tmp_path / "out.wav", "--virtual").wait_for()
    parts = sorted(own_parts(server))
    assert "is running; stop it first" in live(server, "--virtual").error()
    server.set_default("sink", "echo_ddsaf_speaker")
    server.set_default("source", "echo_ddsaf_mic")
    killed.wait_for("dBFS").process.kill()
    killed.finish()
    metered_s = int(re.findall(r"^(\d+) s:", killed.stderr, re.M)[-1])
    assert len(soundfile.read(tmp_path / "out.wav")[0]) >= (metered_s - 1) * 48_000
    assert sorted(own_parts(server)) == parts

    command = live(server, "--virtual", "--output-device", "HEADSET").wait_for()
    chosen = re.search(r"Microphone \d+: (.*?) .* loudspeaker (\d+): (.*)", command.stderr)
    assert "echo_ddsaf" not in chosen[1]
    assert name in chosen[3]
    playing = f"^\\d+\t{chosen[2]}\t"
    wait_until(lambda: re.search(playing, server.pactl("list", "short", "sink-inputs"), re.M), name)
    assert sorted(own_parts(server)) == parts
    server.pactl("unload-module", module)
    assert re.search("has gone|stopped", command.error(harness.FAULT_S))
    assert own_parts(server) == []
