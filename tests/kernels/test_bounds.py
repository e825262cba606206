"""ECHO_DDSAF_CHECK_BOUNDS=1. It is read at import, so the accesses run in a new process."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from echo_ddsaf._kernels import COMPLEX, REAL, Table, bind, fields, kernel, load, single, store

# Each kind of access, with its first and last valid index. NumPy's arrays count from the end too.
VALID = {
    "read a number": (-40, 39),
    "write a number": (-40, 39),
    "load lanes": (0, 24),
    "store lanes": (0, 24),
    "load from a row": (0, 2),
    "read an element": (0, 3),
    "write an element": (0, 3),
    "outer axis": (0, 2),
    "part of a table": (0, 2),
    "view": (0, 3),
    "one lane": (0, 63),
}


class Stage(NamedTuple):
    array: np.ndarray
    plain: Table
    cells: Table


@kernel
def _access(stage, kind, i):
    array, plain = stage.array, stage.plain
    if kind == 0:
        array[1, 0] = array[1, i]
    elif kind == 1:
        array[1, i] = 1
    elif kind == 2:
        plain[1, 0] = load(array, 1, i)
    elif kind == 3:
        store(array, 1, i, plain[1, 0])
    elif kind == 4:
        plain[1, 0] = load(array, i, 0)
    elif kind == 5:
        plain[1, 0] = plain[1, i]
    elif kind == 6:
        plain[1, i] = 1
    elif kind == 7:
        plain[i, 0] = 1
    elif kind == 8:
        plain[i][0] = 1
    elif kind == 9:
        stage.cells[1, i].value = 1
    else:
        plain[1, single(i)] = 1


def access(stage, kind, i):
    _access(stage, kind, i)  # an error must pass up through a caller


def refusals():
    """Of each access: whether it is refused just before, at both ends of, and past its range."""
    # Each lies inside a larger array, so that a missed check harms nothing.
    array, plain, cells = np.zeros((3, 3, 400), np.float32)[:, 1]
    stage = Stage(
        array[:120].reshape(3, 40),
        Table.over(plain[:192], REAL, 3, 4),
        Table.over(cells[:384], fields(value=COMPLEX), 3, 4),
    )
    run = bind(access, stage, int, int)

    def is_refused(kind, i):
        try:
            run(kind, i)
        except IndexError:
            return True
        return False

    return {
        name: [is_refused(kind, i) for i in (first - 1, first, last, last + 1)]
        for kind, (name, (first, last)) in enumerate(VALID.items())
    }


@pytest.fixture(scope="module")
def checked():
    environment = os.environ | {"ECHO_DDSAF_CHECK_BOUNDS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


@pytest.mark.xdist_group("bounds")
@pytest.mark.parametrize("name", VALID)
def test_the_switch_refuses_exactly_what_lies_outside(checked, name):
    assert checked[name] == [True, False, False, True]


if __name__ == "__main__":
    json.dump(refusals(), sys.stdout)
