"""What the compiler and the loader agree on."""

from typing import NamedTuple

from echo_ddsaf._kernels._stage import Member

# The one name that the machine code exports, and the interpreter's names that it imports.
SYMBOL = "echo_ddsaf_entry"
PYTHON_FUNCTIONS = (
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyLong_AsLongLong",
    "PyLong_FromLongLong",
    "PyErr_SetString",
    "PyExc_IndexError",
)


class Signature(NamedTuple):
    stage: tuple[Member, ...] | None
    parameters: tuple[type, ...]  # `int`, or the dtype of a flat array
