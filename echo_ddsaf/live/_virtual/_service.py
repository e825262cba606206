"""The systemd user unit that runs `live --virtual` from login on."""

import os
import subprocess
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from echo_ddsaf._audio_files import atomic_path
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf.live._devices import OWN_PREFIX, Direction, choose, server_devices

UNIT = "echo-ddsaf.service"
_MARK = "# Written by `echo-ddsaf service install`, which replaces it."
_TEXT = """\
{mark}
[Unit]
Description=Echo-cancelled microphone and speaker
After=pipewire-pulse.service pulseaudio.service

[Service]
ExecStart={command}
# 130 is a stop that came while it was still starting.
SuccessExitStatus=130
Restart=on-failure
RestartSec=5

[Install]
WantedBy=default.target
"""
_SYSTEMCTL_S = 30.0  # a stop waits for the devices to be removed
_NOT_IN_A_PROGRAMS_PATH = set("\"'\\$")  # systemd refuses or misreads them there, even in quotes


@dataclass(frozen=True)
class ServiceStatus:
    """`state` is systemd's, such as "active" or "failed"."""

    installed: bool
    enabled: bool
    running: bool
    state: str
    unit_file: str
    command: str | None


def unit_path() -> Path:
    if sys.platform != "linux":
        raise EchoError("the service needs Linux with systemd; here, start `live` at login instead")
    folder = os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"
    return Path(folder) / "systemd/user" / UNIT


def lasting_name(wanted: str, direction: Direction) -> str:
    """The server's own name for a device, since its number changes whenever it is plugged in."""
    try:
        real = [it for it in server_devices(direction) if not it.name.startswith(OWN_PREFIX)]
        return choose(wanted, real, direction).name
    except EchoError as error:
        if wanted.isdecimal():
            raise SettingError(f"a device's number does not last, and {error}") from None
        warnings.warn(f'the service will wait for "{wanted}", because {error}', stacklevel=2)
        return wanted


def install_service(flags: Sequence[str], *, force: bool) -> Path:
    """Write the unit, and start it now and at each login."""
    path = unit_path()
    if not force and _is_foreign(path):
        raise EchoError(f"{path} was not written by this command; replace it with --force")
    # -P keeps the home folder, where a unit starts, from shadowing any module.
    words = [sys.executable, "-P", "-m", "echo_ddsaf", "live", "--virtual", "--wait", "--quiet"]
    if _NOT_IN_A_PROGRAMS_PATH & set(sys.executable):
        words.insert(0, "/usr/bin/env")
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as partial:
        command = " ".join(map(_quoted, [*words, *flags]))
        partial.write_text(_TEXT.format(mark=_MARK, command=command), "utf-8")
    try:
        for arguments in ["daemon-reload"], ["enable", UNIT], ["restart", UNIT]:
            _systemctl(*arguments)
    except EchoError as error:
        raise EchoError(f"wrote {path}, but {error}") from None
    return path


def service_status() -> ServiceStatus:
    path = unit_path()
    if not path.exists():
        return ServiceStatus(False, False, False, "not installed", str(path), None)
    shown = _fields(_systemctl("show", "--property=ActiveState,SubState,UnitFileState", UNIT))
    # One that keeps failing spends its time waiting to be started again.
    state = "failed" if shown.get("SubState") == "auto-restart" else shown.get("ActiveState", "")
    command = _fields(path.read_text("utf-8", "replace")).get("ExecStart")
    enabled = shown.get("UnitFileState") == "enabled"
    return ServiceStatus(True, enabled, state == "active", state, str(path), command)


def remove_service(*, force: bool) -> bool:
    """Stop it and delete the unit. False if there was none."""
    path = unit_path()
    if not path.exists():
        return False
    if not force and _is_foreign(path):
        raise EchoError(f"{path} was not written by this command; remove it with --force")
    try:
        _systemctl("disable", "--now", UNIT)
        path.unlink()
        _systemctl("daemon-reload")
    except EchoError as error:
        for leftover in path, path.parent / "default.target.wants" / UNIT:
            leftover.unlink(missing_ok=True)
        warnings.warn(f"the unit is deleted, but may run until logout: {error}", stacklevel=2)
    return True


def _is_foreign(path: Path) -> bool:
    return path.exists() and not path.read_bytes().startswith(_MARK.encode())


def _fields(text: str) -> dict[str, str]:
    return {key: value for key, _, value in (line.partition("=") for line in text.splitlines())}


def _quoted(word: str) -> str:
    """One argument of ExecStart, in which systemd expands no specifier, variable or escape."""
    if word.replace("-", "").replace("_", "").isalnum() and word.isascii():
        return word
    return f'"{"".join(map(_escaped, word))}"'


def _escaped(character: str) -> str:
    if character in "%$":
        return 2 * character
    if character in '\\"':
        return f"\\{character}"
    if character.isprintable():
        return character
    return "".join(f"\\x{byte:02x}" for byte in os.fsencode(character))


def _systemctl(*arguments: str) -> str:
    try:
        result = subprocess.run(
            ["systemctl", "--user", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SYSTEMCTL_S,
            check=False,
        )
    except FileNotFoundError:
        cause = "this system has no systemd"
    except subprocess.TimeoutExpired:
        cause = "no answer"
    else:
        if not result.returncode:
            return result.stdout
        cause = result.stderr.strip().partition("\n")[0]
    raise EchoError(
        f"`systemctl --user {arguments[0]}` failed ({cause}); run this in your own login session,"
        " without sudo, or have your desktop start `echo-ddsaf live --virtual --wait`"
    )
