"""Builds the sdist, and Linux wheels for x86-64 and 64-bit ARM, on either of the two.

python -m tools.building.wheels [FOLDER]
"""

import argparse
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default="dist", help="(default: dist)")
    build = [sys.executable, "-m", "build", ROOT, "--outdir", parser.parse_args().folder]
    wheels = (["--wheel", f"-Carchitecture={name}"] for name in ("x86_64", "aarch64"))
    for options in (["--sdist"], *wheels):
        if status := subprocess.run([*build, *options]).returncode:
            sys.exit(status)


if __name__ == "__main__":
    main()
