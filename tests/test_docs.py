"""Each of the manual's examples has a test, and its links lead somewhere."""

import doctest
import importlib
import re

import pytest

from echo_ddsaf.canceller import _canceller
from tests.manual.examples import EXAMPLES, PAGES, ROOT, TAKEN_BY, examples_in


def test_every_example_is_taken_by_one_test():
    for path in ROOT.glob("tests/*/**/test_*.py"):
        if "tests.manual" in path.read_text("utf-8"):
            importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    wrong = {str(it): TAKEN_BY[it] for it in EXAMPLES.values() if len(TAKEN_BY[it]) != 1}
    assert not wrong, "run each of these in one test: see tests/manual/examples.py"


@pytest.mark.parametrize(
    ("markdown", "found"),
    [
        ("```sh\na \\\n  -b |\n  c\nd && e\n```", ["a -b | c", "d", "e"]),
        ("~~~\nx = 1\n~~~", ["x = 1"]),
        ("1. A step:\n\n       N=1 ffmpeg\n", ["N=1 ffmpeg"]),
        ("| To |\n|---|\n| `echo-ddsaf a -o b`, `echo-ddsaf c` |", ["echo-ddsaf a -o b"]),
        ("    e = d - y\n\nand\n\n    far ─► clean", []),
    ],
)
def test_an_example_is_found_however_it_is_set(markdown, found):
    assert [example.text for example in examples_in("", markdown)] == found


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
