"""Tells PyInstaller what a bundle needs beside the bytecode: built code, weights and clips."""

import sys
from importlib.metadata import files
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]

datas = [
    (str(file), str(file.parent.relative_to(_PACKAGE.parent)))
    for file in _PACKAGE.rglob("*")
    if file.is_file() and file.suffix != ".py" and "__pycache__" not in file.parts
]
# The version, and the licences that must go wherever the weights go.
datas += [
    (str(file.locate()), str(file.parent))
    for file in files("echo-ddsaf") or []
    if file.parts[0].endswith(".dist-info")
]
# A bundle never compiles, and on Linux it loads its code without llvmlite.
excludedimports = ["numba", "llvmlite"] if sys.platform == "linux" else ["numba"]
