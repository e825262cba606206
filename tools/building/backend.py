"""Hatchling's backend, but only a real wheel's build installs the compiler.

Hatchling alone would install numba for an editable build and an sdist too, which do not use it.
"""

import tomllib
from pathlib import Path
from typing import Any

from hatchling import build
from hatchling.build import *  # noqa: F403  (its list of hooks depends on the installer)

_NEEDED_TO_COMPILE = ("llvmlite", "numba", "numpy")


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    compiler = [line for line in project["dependencies"] if line.startswith(_NEEDED_TO_COMPILE)]
    return [*build.get_requires_for_build_wheel(config_settings), *compiler]
