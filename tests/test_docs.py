"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from echo_ddsaf.canceller import _canceller
from echo_ddsaf.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        if "echo_ddsaf.integrations" not in example:  # tests/integrations runs those in a call
            exec(compile(example, page.name, "exec"), names)


def command_lines(page):
    """The words after `echo-ddsaf` in each example for a shell."""
    text = page.read_text("utf-8").replace("\\\n", " ")
    fenced = re.findall(r"^```(?:sh|console)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    code = "\n".join([*fenced, *re.findall(r"^    .*", text, re.MULTILINE)])
    # A quote that follows no space closes the argument that holds this command.
    words = r"""(?:[^|#<>&;\n'"]|(?<= )"[^"]*"|(?<= )'[^']*')*"""
    lines = re.findall(rf"(?:^ *(?:\$ )?|\| )echo-ddsaf ({words})", code, re.MULTILINE)
    return [line.split() for line in lines]


@pytest.mark.parametrize("page", list(filter(command_lines, PAGES)), ids=lambda page: page.name)
def test_the_command_lines_name_real_commands_and_flags(page):
    """Most need the reader's files or devices, so they cannot be run."""
    for words in command_lines(page):
        command = typer.main.get_command(app)
        while hasattr(command, "commands") and words and not words[0].startswith("-"):
            command, words = command.commands[words[0]], words[1:]
        known = {name for flag in command.params for name in (*flag.opts, *flag.secondary_opts)}
        assert set(re.findall(r"(?<!\w)--?[a-z][\w-]*", " ".join(words))) <= known | {"--help"}


@pytest.mark.parametrize("words", command_lines(ROOT / "docs/simulation.md"), ids=lambda w: w[0])
def test_the_simulations_command_lines_run(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [str(ROOT / word) if word.startswith("recordings/") else word for word in words]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    assert list(tmp_path.glob("*/*.png"))


def test_the_cancellers_docstring_example_holds():
    result = doctest.testmod(_canceller)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_local_link_has_a_target(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
