"""Emits every entry point for each instruction set of one architecture, into FOLDER/echo_ddsaf.

A wheel ships that folder, and NUMBA_CACHE_DIR=FOLDER uses it as it is. The entry points are found
by using the product, or by running tests, so there is no list of signatures to keep in step.
"""

import argparse
import logging
import os
import sys
from pathlib import Path

from echo_ddsaf import EchoCanceller
from echo_ddsaf._kernels._code import code_for
from echo_ddsaf._kernels._loading import LOADED
from echo_ddsaf._kernels._targets import built_targets, host_target
from echo_ddsaf._settings import ENGINES
from echo_ddsaf.filters import LMS


def use_every_entry_point() -> None:
    for engine in ENGINES:
        EchoCanceller(engine=engine)
    LMS(taps=1, mu=0.1).process([0.0], [0.0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="an empty folder")
    parser.add_argument("--triple", default=host_target().triple, help="(default: this computer's)")
    parser.add_argument("--pytest", nargs=argparse.REMAINDER, help="emit what these tests use")
    arguments = parser.parse_args()
    os.environ["NUMBA_CACHE_DIR"] = str(arguments.folder.resolve())
    if arguments.pytest:
        import pytest

        if status := pytest.main(arguments.pytest):
            sys.exit(status)
    else:
        logging.disable()  # the notice of compiling is for users
        use_every_entry_point()
    targets = {host_target(), *built_targets(arguments.triple)}
    for function, signature in LOADED:
        for target in targets:
            code_for(function, signature, target)
    # At run time an unsaved object only costs time, but here it would spoil the build.
    if len(list(arguments.folder.glob("echo_ddsaf/*.code"))) < len(LOADED) * len(targets):
        sys.exit(f"error: {arguments.folder} lacks some code; check its space, and edit no source")


if __name__ == "__main__":
    main()
