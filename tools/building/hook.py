"""Hatchling's build hook: adds the kernels' machine code to a wheel, and tags it accordingly."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

# A developer's settings must not shape a wheel.
_IGNORED_VARIABLES = ("NUMBA_", "ECHO_DDSAF_")


class MachineCodeHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # its source will change, so it compiles on first use
            return
        self._scratch = TemporaryDirectory()
        variables = {k: v for k, v in os.environ.items() if not k.startswith(_IGNORED_VARIABLES)}
        # An installer's isolation may live in PYTHONPATH, so the source goes in front of that.
        paths = filter(None, (self.root, os.environ.get("PYTHONPATH")))
        subprocess.run(
            [sys.executable, "-B", "-m", "tools.building.emit", self._scratch.name],
            cwd=self.root,
            env=variables | {"PYTHONPATH": os.pathsep.join(paths)},
            check=True,
        )
        objects = Path(self._scratch.name, "echo_ddsaf")
        build_data["force_include"][str(objects)] = "echo_ddsaf/_kernels/_built"
        # The code is for one system and architecture, and for any version of Python.
        # Whether a wheel may claim manylinux or musllinux is for auditwheel to say.
        platform = next(t for t in platform_tags() if not t.startswith(("manylinux", "musllinux")))
        build_data["tag"], build_data["pure_python"] = f"py3-none-{platform}", False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if version != "editable":
            self._scratch.cleanup()
