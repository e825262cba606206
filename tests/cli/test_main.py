"""Start-up: what is loaded, what is refused, and Ctrl-C meanwhile."""

import io
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from echo_ddsaf import EchoError
from echo_ddsaf.cli import _app
from echo_ddsaf.cli.main import app, main
from echo_ddsaf.live._devices import Device
from tests.offline.commands import run

ROOT = Path(__file__).parents[2]
# Presses Ctrl-C as a module is imported, and treats the exception as some libraries do.
CTRL_C_AT_IMPORT = """
import runpy, signal, sys, time

def raised():
    signal.raise_signal(signal.SIGINT)

def turned_into_an_import_error():
    try:
        raised()
    except KeyboardInterrupt:
        raise ImportError("the C extension failed to load") from None

def swallowed():
    type("Garbage", (), {"__del__": lambda _: raised()})()
    for _ in range(1000):
        time.sleep(0.01)
    sys.exit("Ctrl-C was lost")

class Finder:
    def find_spec(self, name, *_):
        if name == module:
            globals()[how]()

signal.signal(signal.SIGINT, signal.default_int_handler)
_, module, how, *sys.argv[1:] = sys.argv
sys.meta_path.insert(0, Finder())
runpy.run_module("echo_ddsaf", run_name="__main__")
"""


def test_help_is_whole_and_loads_neither_numba_nor_matplotlib(tmp_path):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1", "COLUMNS": "80"}
    result = run(tmp_path, "--help", capture_output=True, env=environment)
    commands = result.stdout.split("Commands:")[1]
    assert "cancel" in commands
    assert "..." not in commands
    assert "typer" in result.stderr
    assert "numba" not in result.stderr
    assert "matplotlib" not in result.stderr


def test_version_is_the_packages(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    result = run(tmp_path, "--version")
    assert (result.returncode, result.stdout) == (0, f"echo-ddsaf {project['version']}\n")


@pytest.mark.parametrize("how", ["raised", "turned_into_an_import_error", "swallowed"])
@pytest.mark.parametrize(
    ("module", "command"), [("typer", "--help"), ("numpy", "paper -o ."), ("numpy", "live")]
)
def test_ctrl_c_during_the_imports_ends_it_in_silence(module, command, how, tmp_path):
    program = sys.executable, "-c", CTRL_C_AT_IMPORT, module, how, *command.split()
    result = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr.strip()) == (130, "")


def test_a_32_bit_python_is_refused_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["echo-ddsaf", "devices"])
    monkeypatch.setattr("echo_ddsaf._platform.sys", SimpleNamespace(maxsize=2**31 - 1))
    with pytest.raises(SystemExit, match=r"^1$"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert "needs a 64-bit Python" in line


def test_a_name_outside_the_pipes_encoding_is_escaped(monkeypatch):
    """Windows gives a pipe the ANSI code page."""
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", "surrogateescape", write_through=True)
    microphone = Device(0, "é麦", "MME", "input", 1, 48_000, True)
    monkeypatch.setattr("echo_ddsaf.cli.devices.list_devices", lambda _: [microphone])
    monkeypatch.setattr("echo_ddsaf.cli.devices.server_devices", lambda _: [])
    monkeypatch.setattr(sys, "stdout", pipe)
    monkeypatch.setattr(sys, "argv", ["echo-ddsaf", "devices"])
    with pytest.raises(SystemExit, match=r"^0$"):
        main()
    assert "0: é\\u9ea6 (MME)" in pipe.buffer.getvalue().decode("cp1252")


def flags_of(command, words=()):
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from flags_of(subcommand, (*words, name))
    if not hasattr(command, "commands"):
        yield from ((words, flag) for flag in command.params if flag.param_type_name == "option")


def test_every_command_refuses_a_flag_that_is_given_twice():
    flags = list(flags_of(typer.main.get_command(app)))
    assert ("service", "install") in [words for words, _ in flags]
    for words, flag in flags:
        if not flag.multiple:
            spellings = flag.opts[0], flag.opts[-1]
            twice = [f"{name}{'' if flag.is_flag else '=1'}" for name in spellings]
            refusal = CliRunner().invoke(app, [*words, *twice]).exception
            assert isinstance(refusal, EchoError), (words, twice)
            assert re.match(f".*{flag.opts[0]}.* is given 2 times", str(refusal))


def test_a_flag_that_takes_several_values_may_be_repeated():
    def take(far: Annotated[list[str], typer.Option()], name: str = "") -> None:
        typer.echo(" ".join([*far, name]))

    group = typer.Typer()
    group.command()(take)
    _app._refuse_repeated_flags(group)
    assert CliRunner().invoke(group, "--far a --name --name --far b").stdout == "a b --name\n"
