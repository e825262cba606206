"""Makes a shared library of an object file, for Linux."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

# It holds a linker for every architecture, but takes 400 MB, so the system's comes first.
FALLBACK_REQUIREMENT = "ziglang>=0.14,<0.18"
# The library names no other, and so no version of one: like an extension module, it takes its few
# functions from the interpreter's process. No page of it is both writable and executable.
_OPTIONS = "-shared --strip-debug --hash-style=both -z text -z noexecstack -z relro -z now"


def system_linker(architecture: str) -> str | None:
    names = [f"{architecture}-linux-gnu-ld", "ld.lld"]
    if architecture == platform.machine():
        names.append("ld")
    return next(filter(None, map(shutil.which, names)), None)


def link(code: bytes, architecture: str, library: Path) -> None:
    linker = system_linker(architecture)
    program = [linker] if linker else [sys.executable, "-m", "ziglang", "ld.lld"]
    with TemporaryDirectory() as scratch:
        source = Path(scratch, "kernel.o")
        source.write_bytes(code)
        subprocess.run([*program, *_OPTIONS.split(), "-o", library, source], check=True)
