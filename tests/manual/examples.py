"""The manual's examples, read from its own text.

A test module takes those that it runs as it is imported, with `one` or `every`.
tests/test_docs.py fails for an example that no module takes, and for one that two take.
"""

import re
import shlex
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pytest
from markdown_it import MarkdownIt  # comes with rich

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# An indented block that opens with an arrow or an equation is no example.
_DRAWING = re.compile(r".*\n?.*►|\w+ += ")
# Within a sentence or a table, a command with no flag or argument is only a name.
_WHOLE_COMMAND = re.compile(r"echo-ddsaf .* -|pip (install|wheel) |python -m tools|pytest ")


@dataclass(frozen=True)
class Example:
    page: str
    text: str
    is_python: bool = False

    def __str__(self):
        return f"{self.page}: {self.text.splitlines()[-1]}"

    @property
    def arguments(self):
        """The words after the program's name."""
        return shlex.split(self.text)[1:]


def _commands(script):
    joined = re.sub(r"\\\n|(?<=\|)\n", " ", script).replace(".venv/bin/", "")
    return [re.sub(" +", " ", it.strip()) for it in re.split(r"\n|&&", joined) if it.strip()]


def examples_in(name, markdown):
    for token in MarkdownIt().enable("table").parse(markdown):
        if token.info == "python":
            yield Example(name, token.content, is_python=True)
        elif token.type == "fence" or (
            token.type == "code_block" and not _DRAWING.match(token.content)
        ):
            yield from (Example(name, command) for command in _commands(token.content))
        for span in token.children or ():
            if span.type == "code_inline" and _WHOLE_COMMAND.match(span.content):
                yield Example(name, span.content)


# Keyed by their text, so a command that two pages give runs once.
EXAMPLES = {it.text: it for page in PAGES for it in examples_in(page.name, page.read_text("utf-8"))}
TAKEN_BY = defaultdict(set)


def _take(pattern, python):
    found = [e for e in EXAMPLES.values() if e.is_python == python and re.search(pattern, e.text)]
    assert found, f"the manual has no example like {pattern!r}"
    for example in found:
        TAKEN_BY[example].add(pattern)
    return found


def one(pattern, python=False):
    found = _take(pattern, python)
    assert len(found) == 1, f"a test runs only one of {[str(it) for it in found]}"
    return found[0]


def every(pattern, python=False):
    """Gives a test each match as its `example`."""
    return pytest.mark.parametrize("example", _take(pattern, python), ids=str)
