"""`echo-ddsaf service`. A script stands in for systemctl; systemd itself reads the unit."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from unittest import mock

import pytest

from echo_ddsaf import EchoError
from echo_ddsaf._settings import Settings
from echo_ddsaf.cli.main import main
from tests.live import harness
from tests.manual.examples import every

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the service needs systemd"),
    pytest.mark.filterwarnings("always"),
]

SYSTEMCTL = """#!/bin/sh
echo "$@" >> "$HOME/calls"
[ -e "$HOME/refusal" ] && cat "$HOME/refusal" >&2 && exit 1
[ "$2" = show ] && cat "$HOME/state"
exit 0
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "systemctl").write_text(SYSTEMCTL)
    (tmp_path / "systemctl").chmod(0o755)
    for name, value in harness.no_server(tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return tmp_path


@pytest.fixture
def unit(home):
    return home / "config/systemd/user/echo-ddsaf.service"


@pytest.fixture
def service(home, monkeypatch, capsys):
    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["echo-ddsaf", "service", *arguments])
        with pytest.raises(SystemExit, match=f"^{status}$"):
            main()
        return "".join(capsys.readouterr())

    return run


def test_install_status_and_remove(service, home, unit):
    assert "is not installed" in service("status")
    service("install", "--make-default", "--denoise", "--buffer-ms", "50")
    assert '--virtual --wait --quiet "--buffer-ms=50.0" --make-default --denoise\n' in (
        unit.read_text()
    )
    (home / "state").write_text("ActiveState=active\nSubState=running\nUnitFileState=enabled\n")
    assert "is running, and starts at login" in service("status")
    (home / "state").write_text("ActiveState=activating\nSubState=auto-restart\n")
    found = json.loads(service("status", "--json"))
    assert (found["installed"], found["running"], found["state"]) == (True, False, "failed")
    service("remove")
    assert not unit.exists()
    assert "was not installed" in service("remove")
    verbs = [line.split()[1] for line in (home / "calls").read_text().splitlines()]
    assert " ".join(verbs) == "daemon-reload enable restart show show disable daemon-reload"


@pytest.mark.parametrize("name", ["""Bob's "USB" mic 100% %h""", "-a\\b ; `c` é\tnext\nline"])
def test_systemd_accepts_the_unit_and_reads_a_name_as_it_was_typed(service, unit, name):
    if not shutil.which("systemd-analyze"):
        harness.unavailable("systemd-analyze is not installed")
    assert "the service will wait for" in service("install", f"--input-device={name}")
    verify = "systemd-analyze", "--user", "verify", unit
    result = subprocess.run(verify, capture_output=True, text=True)
    assert (result.returncode, unit.name in result.stderr) == (0, False), result.stderr
    dump = subprocess.check_output(
        verify, env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}, stderr=subprocess.STDOUT, text=True
    )
    (line,) = re.findall(r"Command Line: (.*echo_ddsaf.*)", dump)
    # It prints each argument as a shell would quote it, with C's escapes for control characters.
    shown = name.replace("\t", r"\t").replace("\n", r"\n").replace("`", r"\`")
    assert shlex.split(line)[-2:] == ["--quiet", f"--input-device={shown}"]


@pytest.mark.parametrize(
    "flags",
    [
        "--input-device=mic --buffer-ms=50.0 --tail-ms=200.0 --make-default --denoise",
        "--echo=likely --max-reduction-db=0.0 --lookahead-ms=30.0 --no-high-pass --far-monitor",
        "--mic-channel=2 --far-channel=5 --far-channel=6",
    ],
)
def test_the_units_command_runs_with_the_flags_that_were_given(service, unit, flags, monkeypatch):
    def options_of(arguments):
        monkeypatch.setattr(sys, "argv", ["echo-ddsaf", *arguments])
        with (
            mock.patch("echo_ddsaf.live._run.Run", side_effect=EchoError) as run,
            pytest.raises(SystemExit),
        ):
            main()
        return run.call_args.args[0]

    service("install", *flags.split())
    words = shlex.split(re.search("ExecStart=.* -m echo_ddsaf (.*)", unit.read_text())[1])
    assert sorted(words) == sorted(f"live --virtual --wait --quiet {flags}".split())
    options = options_of(words)
    if "--echo" in flags:
        assert options.settings == Settings(
            echo="likely", max_reduction_db=0, lookahead_ms=30, high_pass=False
        )
    assert options.channels == (([1], [4, 5]) if "channel" in flags else None)


@every(r"^echo-ddsaf service install ")
def test_the_manuals_service_is_started(example, service, home, unit):
    """tests/live/test_references.py makes a call with these flags."""
    service(*example.arguments[1:])
    words = shlex.split(re.search("ExecStart=.* -m echo_ddsaf (.*)", unit.read_text())[1])
    assert sorted(words) == sorted(
        ["live", "--virtual", "--wait", "--quiet", *example.arguments[2:]]
    )
    assert re.search("enable.*restart", (home / "calls").read_text(), re.DOTALL)


def test_a_dollar_in_a_name_is_no_variable(service, unit):
    service("install", "--output-device", "${HOME}")
    assert '"--output-device=$${HOME}"' in unit.read_text()


def test_a_device_is_stored_by_its_lasting_name(service, home, unit, monkeypatch):
    with harness.checked_server() as server:
        monkeypatch.setenv("PULSE_SERVER", server.variables["PULSE_SERVER"])
        monkeypatch.setenv("PULSE_COOKIE", server.variables["PULSE_COOKIE"])
        service("install", "--input-device", "0")
    assert '"--input-device=room.monitor"' in unit.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--input-device 3", "number does not last"),
        ("--buffer-ms 1", "--buffer-ms is 1"),
        ("--denoise --no-suppress", "suppressor"),
    ],
)
def test_a_bad_flag_is_refused_before_anything_is_written(service, unit, flags, message):
    assert message in service("install", *flags.split(), status=1)
    assert not unit.exists()


def test_a_unit_of_the_users_own_is_spared(service, unit):
    unit.parent.mkdir(parents=True)
    unit.write_text("[Service]\n")
    for verb in "install", "remove":
        assert "--force" in service(verb, status=1)
    assert unit.read_text() == "[Service]\n"


def test_without_a_user_session_it_says_what_to_do_and_can_still_be_removed(service, home, unit):
    (home / "refusal").write_text("Failed to connect to bus: No medium found\n")
    (line,) = service("install", status=1).splitlines()
    assert re.search("No medium found.*without sudo", line)
    assert "may run until logout" in service("remove")
    assert not unit.exists()
