"""The manual's Python examples run, each alone. tests/integrations runs those that need a call."""

import json
import re
from pathlib import Path

import pytest

from tests.manual.commands import run
from tests.manual.examples import every, one

TELEPHONE = one(r"dump=", python=True)
REPLAY = one(r"^echo-ddsaf replay ")
# For an example that prints, by a word in it: the range of each number.
PRINTED = {
    "ms of delay": [(38, 60), (99, 101)],
    "make_scene": [(42, 60)],
    "theory": [(-46.1, -46)],
    "SignLMS": [(130, 145)],
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def execute(example):
    exec(compile(example.text, example.page, "exec"), {"__name__": "__main__"})


@every(r"(?s)\A(?!.*(echo_ddsaf\.integrations|websocket|dump=))", python=True)
def test_it_runs_and_gives_what_it_says(example, capsys):
    execute(example)
    ranges = next((it for word, it in PRINTED.items() if word in example.text), [])
    assert ranges or "assert " in example.text, "assert something, or add it to PRINTED"
    numbers = re.findall(r"-?\d[\d.]*", capsys.readouterr().out)
    for number, (low, high) in zip(numbers, ranges, strict=True):
        assert low < float(number) < high
    for folder in re.findall(r'write_report\(.*"(.+)"\)', example.text):
        assert json.loads(Path(folder, "results.json").read_text())


def test_the_telephone_call_is_replayed():
    execute(TELEPHONE)
    printed = run(REPLAY).stdout
    assert "same samples" in printed
    assert "lost once" in printed
    assert {path.suffix for path in Path(REPLAY.arguments[1]).glob("replayed.*")} == {
        ".wav",
        ".png",
    }
