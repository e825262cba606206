"""What the package and its tests assume of the platform and of their dependencies."""

import ast
import importlib
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from echo_ddsaf import EchoError, canceller

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_library_that_the_package_imports_is_declared():
    """The adapters apart, whose frameworks are extras."""
    files = [
        path for path in (ROOT / "echo_ddsaf").rglob("*.py") if "integrations" not in path.parts
    ]
    imported = {name for path in files for name in imported_packages(path)}
    declared = {canonicalize_name(requirement.name) for requirement in REQUIRED}
    providers = packages_distributions()
    for name in imported - sys.stdlib_module_names - {"echo_ddsaf"}:
        assert declared & set(map(canonicalize_name, providers.get(name, [name]))), name


@pytest.mark.parametrize(
    ("platform", "machine", "refused"),
    [("linux", "x86_64", "1.0"), ("darwin", "arm64", "1.0"), ("darwin", "x86_64", "0.63")],
)
def test_numba_is_held_to_releases_that_work_and_have_wheels(platform, machine, refused):
    computer = {"sys_platform": platform, "platform_machine": machine}
    bounds = [
        requirement.specifier
        for requirement in REQUIRED
        if requirement.name == "numba"
        and (requirement.marker is None or requirement.marker.evaluate(computer))
    ]
    assert all("0.62" in bound for bound in bounds)
    assert not all(refused in bound for bound in bounds)


def test_the_canceller_refuses_a_32_bit_python(monkeypatch):
    monkeypatch.setattr("echo_ddsaf._platform.sys", SimpleNamespace(maxsize=2**31 - 1))
    with pytest.raises(EchoError, match="needs a 64-bit Python"):
        importlib.reload(canceller)
