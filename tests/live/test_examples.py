"""The programs in examples/, run as a user would."""

import re
import subprocess
import sys
from pathlib import Path

import soundfile

from tests.live import harness
from tests.support import RATE, far_speech, near_speech, removed_db, span

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = harness.real_time


def start(server, name, speech_s, *arguments):
    folder = server.folder
    soundfile.write(folder / "speech.wav", 0.5 * far_speech(speech_s), RATE)
    command = sys.executable, EXAMPLES / name, folder / "speech.wav", *arguments
    return server.spawn(*command, stdout=subprocess.PIPE, text=True)


def xruns(output):
    return int(re.search(r"Xruns: (\d+)", output)[1])


@harness.side_by_side()
def test_the_agent_stops_for_a_talker_and_not_for_its_own_voice(server):
    def call():
        agent = start(server, "voice_agent.py", 20)
        assert agent.stdout.readline().startswith("Speaking")
        harness.Tap(server, "room.monitor").wait_for(4)
        talked_on = agent.poll() is None
        talker = server.play(near_speech(3), RATE)
        output = agent.communicate(timeout=60)[0]
        talker.kill()
        assert agent.returncode == 0
        return xruns(output), (talked_on, output)

    talked_on, output = harness.undisturbed(call)
    assert talked_on
    assert 10 < float(re.match(r"Interrupted, with (.*) s unsaid", output)[1]) < 16.5
    assert len((EXAMPLES / "voice_agent.py").read_text().splitlines()) < 40


@harness.side_by_side()
def test_a_callback_of_ones_own_removes_the_echo(server):
    def call():
        with harness.room_noise(server):
            program = start(server, "own_callback.py", 4, server.folder / "clean.wav")
            output = program.communicate(timeout=180)[0]
        return xruns(output) or program.returncode, program.returncode  # an xrun can end it

    assert harness.undisturbed(call) == 0
    clean = soundfile.read(server.folder / "clean.wav")[0]
    removed = removed_db(0.5 * far_speech(4)[span(2)], clean[span(2)])
    harness.report(echo_removed_db=removed)
    assert removed >= 41
