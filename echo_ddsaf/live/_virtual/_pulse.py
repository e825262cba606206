"""PulseAudio, or PipeWire's PulseAudio service, through `pactl`."""

import os
import re
import subprocess

from echo_ddsaf._errors import EchoError
from echo_ddsaf.live._devices import Device, Direction

KINDS: dict[Direction, str] = {"input": "source", "output": "sink"}

_TIMEOUT_S = 3.0


def pactl(*arguments: str) -> str:
    try:
        result = subprocess.run(
            ["pactl", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "LC_ALL": "C.UTF-8", "LANGUAGE": "C"},  # the output is translated
            timeout=_TIMEOUT_S,
            start_new_session=True,  # Ctrl-C must not cut short the removal of a device
            check=False,
        )
    except FileNotFoundError:
        raise EchoError(
            "--virtual needs pactl; on Linux install the package pulseaudio-utils,"
            " and on macOS or Windows use --far-device and --clean-device"
        ) from None
    except subprocess.TimeoutExpired:
        raise EchoError("the sound server does not answer; restart it") from None
    if result.returncode:
        cause = ", ".join(result.stderr.decode(errors="replace").splitlines()[:1])
        raise EchoError(
            f"`pactl {arguments[0]}` failed ({cause});"
            " check that PulseAudio or PipeWire's PulseAudio service is running"
        )
    return os.fsdecode(result.stdout)


def server_info(label: str) -> str:
    return _field(pactl("info"), label)


def server_devices(direction: Direction) -> list[Device]:
    """The server's sources or sinks. `detail` is the description that desktops show."""
    kind = KINDS[direction].title()
    default = server_info(f"Default {kind}")
    _, *parts = re.split(rf"^{kind} #(\d+)$", pactl("list", f"{KINDS[direction]}s"), flags=re.M)
    devices = []
    for number, text in zip(parts[::2], parts[1::2], strict=True):
        name, description = _field(text, "Name"), _field(text, "Description")
        channels, rate = re.findall(r"(\d+)(?:ch|Hz)", _field(text, "Sample Specification"))
        devices.append(
            Device(
                int(number), name, description, direction, int(channels), int(rate), name == default
            )
        )
    return devices


def _field(text: str, label: str) -> str:
    found = re.search(rf"^\t?{label}: (.*)$", text, re.M)
    return found[1] if found else ""
