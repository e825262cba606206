import subprocess
import sys

import pytest

from tests.live.harness import Command, checked_server, no_server
from tests.live.sound_server import ODD_NAME

WITHOUT_PORTAUDIO = """
import ctypes.util, sys
find = ctypes.util.find_library
ctypes.util.find_library = lambda name: None if "portaudio" in name else find(name)
from echo_ddsaf.cli.main import main
main()
"""


def test_it_lists_both_kinds_of_device_without_loading_numba():
    with checked_server() as server:
        listing = Command(server, "devices").result_text()
        assert f"{ODD_NAME} (ALSA)" in listing
        assert "room.monitor" in listing.split("Inputs of the sound server")[1]

        server.variables["PYTHONPROFILEIMPORTTIME"] = "1"
        command = Command(server, "devices", "--json")
        defaults = {
            key: [(d["direction"], d["name"]) for d in group if d["default"]]
            for key, group in command.result().items()
        }
        assert defaults == {
            "devices": [("input", "default"), ("output", "default")],
            "server_devices": [("input", "room.monitor"), ("output", "room")],
        }
        assert "sounddevice" in command.stderr
        assert "numba" not in command.stderr
        assert "matplotlib" not in command.stderr


def test_no_device_says_what_to_do():
    with checked_server() as server:
        server.crash()
        for command in "devices", "live":
            assert "connect one, or start the sound server" in Command(server, command).error()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere sounddevice brings PortAudio along")
@pytest.mark.parametrize("command", ["devices", "live"])
def test_no_portaudio_and_no_server_says_what_to_install(command, tmp_path):
    program = sys.executable, "-c", WITHOUT_PORTAUDIO, command
    result = subprocess.run(program, env=no_server(tmp_path), capture_output=True, text=True)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert "apt install libportaudio2" in line
