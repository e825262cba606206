"""Running one of the manual's commands in this process."""

from pathlib import Path

from typer.testing import CliRunner

from echo_ddsaf.cli.main import app


def run(example, *more, input=None):
    arguments = [*example.arguments, *map(str, more)]
    outcome = CliRunner().invoke(app, arguments, input=input, catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome


def value_of(flag, example):
    return example.arguments[example.arguments.index(flag) + 1]


def is_picture(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")
