"""Hatchling's build hook: adds the kernels' machine code to a wheel, and tags it accordingly."""

import os
import platform
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

# A developer's settings must not shape a wheel.
_IGNORED_VARIABLES = ("NUMBA_", "ECHO_DDSAF_")


def _platform_tag(architecture: str) -> str:
    if sys.platform != "linux":
        return next(platform_tags())
    # The libraries ask for no version of the C library, so the oldest usual tag is true of them.
    is_musl = any(tag.startswith("musllinux") for tag in platform_tags())
    return f"{'musllinux_1_2' if is_musl else 'manylinux_2_17'}_{architecture}"


class MachineCodeHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # its source will change, so it compiles on first use
            return
        self._scratch = TemporaryDirectory()
        variables = {k: v for k, v in os.environ.items() if not k.startswith(_IGNORED_VARIABLES)}
        # An installer's isolation may live in PYTHONPATH, so the source goes in front of that.
        paths = filter(None, (self.root, os.environ.get("PYTHONPATH")))
        architecture = os.environ.get("ECHO_DDSAF_ARCHITECTURE", platform.machine())
        choice = [] if architecture == platform.machine() else ["--architecture", architecture]
        subprocess.run(
            [sys.executable, "-B", "-m", "tools.building.emit", self._scratch.name, *choice],
            cwd=self.root,
            env=variables | {"PYTHONPATH": os.pathsep.join(paths)},
            check=True,
        )
        objects = Path(self._scratch.name, "echo_ddsaf")
        build_data["force_include"][str(objects)] = "echo_ddsaf/_kernels/_built"
        # The code is for one system and architecture, and for any version of Python.
        build_data["tag"] = f"py3-none-{_platform_tag(architecture)}"
        build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if version != "editable":
            self._scratch.cleanup()
