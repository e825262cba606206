"""The recipes of docs/satellites.md, with real arecord, aplay and sox on a private server."""

import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import soundfile

from tests.live import harness
from tests.live.sound_server import wait_until
from tests.manual.examples import one
from tests.support import RATE, far_speech, level_db, removed_db, span

pytestmark = harness.real_time

LOOPBACK = one(r"^arecord ")
MAKE_PIPE = one(r"^mkfifo ")
SATELLITE = one(r" -m wyoming_satellite ")


def install(server):
    if missing := [name for name in ("arecord", "aplay", "sox") if not shutil.which(name)]:
        harness.unavailable(f"{', '.join(missing)} not installed")
    script = server.folder / "echo-ddsaf"
    script.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m echo_ddsaf "$@"\n')
    script.chmod(0o755)
    server.variables["PATH"] = f"{server.folder}{os.pathsep}{os.environ['PATH']}"
    return {"cwd": server.folder, "stderr": subprocess.PIPE}


@harness.side_by_side()
def test_a_loopback_channel(server):
    options = install(server)
    server.add_array()
    sound = harness.array_sound(30)
    server.play_array(sound)
    recipe = server.spawn("sh", "-c", LOOPBACK.text.replace("hw:1", "array"), **options)
    errors = recipe.communicate(timeout=120)[1]
    assert recipe.returncode == 0, errors
    clean, rate = soundfile.read(server.folder / "clean.wav")
    assert (rate, round(len(clean) / RATE, 1)) == (RATE, 8)
    harness.report(echo_removed_db=removed_db(sound[:, 0], clean[span(5)]))
    assert 35 < removed_db(sound[:, 0], clean[span(5)]) < 60


@harness.side_by_side()
def test_a_wyoming_satellite(server):
    """The satellite is another project's. Its two commands are started as it starts them."""
    options, words = install(server), SATELLITE.arguments
    assert server.spawn("sh", "-c", MAKE_PIPE.text, **options).wait() == 0
    listen, speak = (
        shlex.split(words[words.index(f"--{it}-command") + 1]) for it in ("mic", "snd")
    )
    heard = server.folder / "heard.raw"
    with heard.open("wb") as file, harness.room_noise(server):
        microphone = server.spawn(*listen, stdout=file, **options)
        wait_until(lambda: heard.stat().st_size > RATE, "the microphone")

        def reply(talker):
            speech, start = 0.5 * far_speech(3, 22_050, talker), heard.stat().st_size // 2
            player = server.spawn(*speak, stdin=subprocess.PIPE, **options)
            errors = player.communicate(np.rint(32767 * speech).astype("<i2").tobytes())[1]
            clean = np.fromfile(heard, "<i2")[start:] / 32768
            assert level_db(clean) > -80, "the room is heard"
            # The median, since a busy machine moves the echo now and then.
            quarters = np.array_split(clean, 12)
            return b"underrun" in errors, np.median([removed_db(speech, it) for it in quarters])

        reply(1)
        removed = harness.undisturbed(lambda: reply(2))  # from another writer
    harness.report(echo_removed_db=removed)
    assert removed > 42
    assert microphone.poll() is None
