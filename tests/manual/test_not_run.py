"""The examples that a test cannot run. Each test gives the reason, and checks what it can."""

import argparse
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import cache

import pytest

from tests.live.harness import unavailable
from tests.manual.examples import ROOT, every

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def without_variables(example):
    """The words of the command. A variable before it must be one that the package reads."""
    words = shlex.split(example.text)
    while "=" in words[0]:
        name = words.pop(0).split("=")[0]
        assert any(name in path.read_text("utf-8") for path in ROOT.glob("echo_ddsaf/**/*.py"))
    return words


@every(r"^sudo apt install ")
def test_debians_packages_exist(example):
    """It needs root and the network. Installing the live tests' servers brings these too."""
    query = "dpkg-query", "--show", *example.arguments[2:]
    if not shutil.which(query[0]) or subprocess.run(query, capture_output=True).returncode:
        unavailable(f"not all of {query[2:]} are installed")


@cache
def help_of(*module):
    return subprocess.check_output([sys.executable, "-m", *module, "--help"], text=True)


@every(r"^pip |^python3 -m venv ")
def test_an_install_names_real_flags_and_extras(example):
    """It needs the network, and minutes. The scripts in .ci make these kinds of install."""
    words = example.arguments
    usage = help_of("venv") if words[0] == "-m" else help_of("pip", words[0])
    for flag in (word for word in words[1:] if word.startswith("-")):
        assert re.search(rf" {flag}[ ,]", usage)
    for extras in re.findall(r"\[(.*)\]", example.text):
        assert set(extras.split(",")) <= set(PROJECT["optional-dependencies"])


@every(r"^(\w+=\S+ )*pytest\b")
def test_a_run_of_the_tests_names_real_tests(example):
    """It would run this suite within itself."""
    parser = argparse.ArgumentParser()
    parser.add_argument("path", nargs="?", default="tests")
    parser.add_argument("-k")
    chosen = parser.parse_args(without_variables(example)[1:])
    assert (ROOT / chosen.path).exists()
    assert not chosen.k or chosen.k in (ROOT / chosen.path).read_text("utf-8")


class Parsed(BaseException):
    pass


@every(r"^(\w+=\S+ )*python -m tools\.")
@pytest.mark.filterwarnings("ignore:.*found in sys.modules:RuntimeWarning")
def test_a_tool_loads_and_accepts_its_arguments(example, monkeypatch):
    """Benchmarks, training, wheels and mutations take minutes, a data folder or more packages."""
    _, _, module, *words = without_variables(example)
    name = ROOT / module.replace(".", "/")
    source = name / "__main__.py" if name.is_dir() else name.with_suffix(".py")
    assert "argparse" in source.read_text("utf-8"), "nothing would stop it before its work"
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser):
        parse(parser, words)
        raise Parsed

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    for path in (word for word in words if word.startswith("tools/")):
        assert (ROOT / path).exists()
    try:
        with pytest.raises(Parsed):
            runpy.run_module(module, run_name="__main__")
    except ModuleNotFoundError as error:
        if (ROOT / error.name.split(".")[0]).exists():
            raise
        pytest.skip(f"{error.name} is not installed")
