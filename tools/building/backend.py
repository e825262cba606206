"""Hatchling's backend, but only a real wheel's build installs the compiler and a linker.

Hatchling alone would install numba for an editable build and an sdist too, which do not use it.
On Linux, the setting `-C architecture=aarch64` or `x86_64` builds for another processor.
"""

import os
import platform
import sys
import tomllib
from pathlib import Path
from typing import Any

from hatchling import build
from hatchling.build import *  # noqa: F403  (its list of hooks depends on the installer)
from linking import FALLBACK_REQUIREMENT, system_linker

Settings = dict[str, Any] | None

_NEEDED_TO_COMPILE = ("llvmlite", "numba", "numpy")


def _architecture(config_settings: Settings) -> str:
    chosen = (config_settings or {}).get("architecture")
    if chosen and (sys.platform != "linux" or chosen not in ("x86_64", "aarch64")):
        sys.exit(f"error: cannot build for {chosen}; on Linux, choose x86_64 or aarch64")
    return chosen or platform.machine()


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    tools = [line for line in project["dependencies"] if line.startswith(_NEEDED_TO_COMPILE)]
    architecture = _architecture(config_settings)
    if sys.platform == "linux" and not system_linker(architecture):
        tools.append(FALLBACK_REQUIREMENT)
    return [*build.get_requires_for_build_wheel(config_settings), *tools]


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    # Hatchling passes no settings on to a hook.
    os.environ["ECHO_DDSAF_ARCHITECTURE"] = _architecture(config_settings)
    return build.build_wheel(wheel_directory, config_settings, metadata_directory)
