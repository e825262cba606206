"""What the package and its tests assume of the platform and of their dependencies."""

import ast
import importlib
import subprocess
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

# Libraries choose by `sys.platform`, so only this project's files are denied what Windows lacks.
COLLECT_AS_ON_WINDOWS = """
import builtins, os, signal, sys, types
import pytest

MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
NAMES = {
    os: "fork geteuid getuid killpg mkfifo nice openpty sched_getaffinity setsid sysconf",
    signal: "SIGALRM SIGCONT SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1 SIGXFSZ alarm",
}

def without(module, names):
    def get(name):
        if name in names.split():
            raise AttributeError(f"Windows has no {module.__name__}.{name}")
        return getattr(module, name)
    lesser = types.ModuleType(module.__name__)
    lesser.__getattr__ = get
    return lesser

LESSER = {module.__name__: without(module, names) for module, names in NAMES.items()}
OURS = tuple(os.path.join(os.getcwd(), name, "") for name in ("echo_ddsaf", "tests", "tools"))

def restricted(name, scope=None, *rest, plain=builtins.__import__, **options):
    if str((scope or {}).get("__file__")).startswith(OURS):
        if name in MODULES:
            raise ModuleNotFoundError(f"Windows has no module {name}")
        if name in LESSER:
            return LESSER[name]
    return plain(name, scope, *rest, **options)

builtins.__import__ = restricted
sys.exit(pytest.main(["--collect-only", "-qq", "-p", "no:cacheprovider"]))
"""


def test_the_tests_collect_without_what_only_unix_has():
    program = sys.executable, "-c", COLLECT_AS_ON_WINDOWS
    result = subprocess.run(program, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "test_session.py" in result.stdout


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def undeclared_imports(files, requirements):
    imported = {name.partition(".")[0] for path in files for name in imported_modules(path)}
    declared = {canonicalize_name(requirement.name) for requirement in requirements}
    providers = packages_distributions()
    return {
        name
        for name in imported - sys.stdlib_module_names - {"echo_ddsaf", "tools"}
        if not declared & set(map(canonicalize_name, providers.get(name, [name])))
    }


def test_every_library_that_the_package_imports_is_declared():
    """The adapters apart, whose frameworks are extras."""
    files = [
        path for path in (ROOT / "echo_ddsaf").rglob("*.py") if "integrations" not in path.parts
    ]
    assert not undeclared_imports(files, REQUIRED)


def requirements_of(extra):
    for requirement in map(Requirement, PROJECT["optional-dependencies"][extra]):
        yield requirement
        if requirement.name == PROJECT["name"]:
            for included in requirement.extras:
                yield from requirements_of(included)


def test_the_train_extra_has_what_training_imports():
    files = list((ROOT / "tools" / "training").rglob("*.py"))
    for path in files:  # which grows by the other tools that they import
        tools = (name for name in imported_modules(path) if name.startswith("tools."))
        found = {ROOT / f"{name.replace('.', '/')}.py" for name in tools}
        files += [file for file in found if file.exists() and file not in files]
    assert not undeclared_imports(files, [*REQUIRED, *requirements_of("train")])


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
