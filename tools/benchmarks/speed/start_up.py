"""Time from starting Python to the first cleaned block, for each way of installing.

    python -m tools.benchmarks.speed.start_up

It makes a virtual environment, and installs the committed source with pip: from a wheel, an sdist
and a git URL, each then made read-only, and editable. Every run gets an empty home. It needs the
package index and a few minutes, and wall-clock times need a quiet Linux machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

from echo_ddsaf import EchoError
from tools.benchmarks.command import Records, add_choice_list, positive, print_records

ROOT = Path(__file__).parents[3]
INSTALLS = ("wheel", "sdist", "git", "editable")
FIRST_BLOCK = """
import numpy as np
from echo_ddsaf import EchoCanceller
block = np.zeros(160, np.float32)
EchoCanceller(16000).process(mic=block, far=block)
"""


class _Run(NamedTuple):
    wall_s: float
    cpu_s: float
    said: str


def _run(*command: str | Path, home: Path | None = None) -> _Run:
    """With a `home`, the command runs there and inherits no variable."""
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    variables = inherited if home is None else {"HOME": str(home)}
    before, start_s = os.times(), time.perf_counter()
    result = subprocess.run(command, cwd=home, env=variables, capture_output=True, text=True)
    wall_s, after = time.perf_counter() - start_s, os.times()
    if result.returncode:
        raise EchoError(f"{' '.join(map(str, command))} failed:\n{result.stderr}")
    cpu_s = after.children_user - before.children_user
    cpu_s += after.children_system - before.children_system
    return _Run(wall_s, cpu_s, result.stderr)


@contextmanager
def _read_only(*folders: Path) -> Iterator[None]:
    """Root ignores permissions, so this also checks that no file appeared."""

    def files() -> set[Path]:
        return {file for folder in folders for file in folder.rglob("*")}

    before = files()
    _run("chmod", "-R", "a-w", *folders)
    try:
        yield
    finally:
        _run("chmod", "-R", "u+w", *folders)
    if written := files() - before:
        raise EchoError(f"a run wrote {min(written)}, so it was not read-only")


def start_up(repeats: int, installs: Collection[str] = INSTALLS) -> Records:
    rows: Records = []
    with tempfile.TemporaryDirectory() as scratch:
        source, venv, dist, home = (Path(scratch, n) for n in ("source", "venv", "dist", "home"))
        python = venv / "bin" / "python"
        pip = python, "-m", "pip", "install"

        def measure(
            case: str, *arguments: str, count: int = repeats, install_s: object = ""
        ) -> None:
            runs = [_run(python, *arguments, home=home) for _ in range(count)]
            rows.append(
                {
                    "case": case,
                    "first_s": runs[0].wall_s,
                    "median_s": median(run.wall_s for run in runs),
                    "median_cpu_s": median(run.cpu_s for run in runs),
                    "compiled": any("Compiling" in run.said for run in runs),
                    "install_cpu_s": install_s,
                }
            )

        home.mkdir()
        _run("git", "clone", ROOT, source)
        _run(sys.executable, "-m", "build", "--outdir", dist, source)
        (wheel,), (sdist,) = dist.glob("*.whl"), dist.glob("*.tar.gz")
        _run(sys.executable, "-m", "venv", venv)
        _run(*pip, wheel)  # for the dependencies
        measure("import numpy", "-c", "import numpy")
        measure("--help", "-m", "echo_ddsaf", "--help")
        again = *pip, "--force-reinstall", "--no-deps"
        for case, what in (("wheel", wheel), ("sdist", sdist), ("git", f"git+{source.as_uri()}")):
            if case in installs:
                install = _run(*again, what)
                with _read_only(venv, home):
                    measure(case, "-c", FIRST_BLOCK, install_s=install.cpu_s)
        if "editable" in installs:
            install = _run(*again, "-e", source)
            measure("editable, first run", "-c", FIRST_BLOCK, count=1, install_s=install.cpu_s)
            measure("editable, later", "-c", FIRST_BLOCK)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--repeats", type=positive, default=9, help="(default: 9)")
    add_choice_list(parser, "--installs", INSTALLS)
    arguments = parser.parse_args()
    try:
        print_records(start_up(arguments.repeats, arguments.installs))
    except (EchoError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
