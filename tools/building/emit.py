"""Emits every entry point for each instruction set of one architecture, into FOLDER/echo_ddsaf.

A wheel ships that folder. The entry points are found by using the product, so there is no list of
signatures to keep in step. With --pytest they are found by running tests instead, and the result
is a cache for NUMBA_CACHE_DIR=FOLDER.
"""

import argparse
import ctypes
import logging
import os
import sys
from pathlib import Path
from unittest import mock

import numba

from echo_ddsaf import DuplexCanceller, EchoCanceller
from echo_ddsaf._kernels import _loading, source_version
from echo_ddsaf._kernels._code import code_for, library_name
from echo_ddsaf._kernels._compiler import machine_code
from echo_ddsaf._kernels._store import SOURCE_VERSION_FILE
from echo_ddsaf._kernels._targets import built_targets, host_architecture
from echo_ddsaf._settings import ENGINES
from echo_ddsaf.filters import LMS
from tools.building.linking import link


def use_every_entry_point() -> None:
    """The kernels do nothing meanwhile, so give them no samples."""
    for engine in ENGINES:
        EchoCanceller(engine=engine)
        DuplexCanceller(engine=engine)
    LMS(taps=1, mu=0.1).process([], [])


# Stands in for each kernel while they are being found, which saves compiling them once more.
_DO_NOTHING = ctypes.PYFUNCTYPE(ctypes.py_object)(lambda: 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="an empty folder")
    parser.add_argument("--architecture", default=host_architecture(), help="(default: this one)")
    parser.add_argument("--pytest", nargs=argparse.REMAINDER, help="emit what these tests use")
    arguments = parser.parse_args()
    os.environ["NUMBA_CACHE_DIR"] = str(arguments.folder.resolve())
    if arguments.pytest:
        import pytest

        if status := pytest.main(arguments.pytest):
            sys.exit(status)
    else:
        logging.disable()  # the notice of compiling is for users
        address = ctypes.cast(_DO_NOTHING, ctypes.c_void_p).value
        with mock.patch.object(_loading, "_address_of", return_value=address):
            use_every_entry_point()

    folder = arguments.folder / "echo_ddsaf"
    folder.mkdir(parents=True, exist_ok=True)
    targets = built_targets(arguments.architecture)
    for function, signature in _loading.LOADED:
        for target in targets:
            if sys.platform == "linux" and not arguments.pytest:
                library = folder / library_name(function, signature, target)
                code = machine_code(function, signature, target, shared=True)
                link(code, target.architecture, library)
            else:
                code_for(function, signature, target)
    # At run time an unsaved object only costs time, but here it would spoil the build.
    if len(list(folder.iterdir())) < len(_loading.LOADED) * len(targets):
        sys.exit(f"error: {arguments.folder} lacks some code; check its space, and edit no source")
    (folder / "compiler").write_text(f"numba {numba.__version__}")
    (folder / SOURCE_VERSION_FILE).write_bytes(source_version())


if __name__ == "__main__":
    main()
