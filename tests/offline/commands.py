"""Running `echo-ddsaf` as a user does."""

import subprocess
import sys
import time

import pytest

COMMAND = [sys.executable, "-m", "echo_ddsaf"]
TIMEOUT_S = 180  # the first run compiles

sends_signals = pytest.mark.skipif(sys.platform == "win32", reason="Windows can only kill")


def run(folder, line, *arguments, **options):
    return subprocess.run(
        [*COMMAND, *line.split(), *arguments],
        cwd=folder,
        text=True,
        timeout=TIMEOUT_S,
        **(options or {"capture_output": True}),
    )


def signal_while_writing(folder, line, number):
    """Send the signal once a partial file exists. Returns the status and standard error."""
    with subprocess.Popen(
        [*COMMAND, *line.split()], cwd=folder, stderr=subprocess.PIPE, text=True
    ) as process:
        while process.poll() is None and not any(folder.rglob("*.part")):
            time.sleep(0.01)
        process.send_signal(number)
        _, messages = process.communicate(timeout=TIMEOUT_S)
    return process.returncode, messages
