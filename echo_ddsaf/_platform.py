"""What the package needs of the interpreter and of bundlers, which its metadata cannot say."""

import sys
from pathlib import Path

from echo_ddsaf._errors import EchoError


def require_64_bits() -> None:
    """The kernels hold addresses and sample counts in 64-bit integers."""
    if sys.maxsize < 2**32:
        raise EchoError(
            "echo-ddsaf needs a 64-bit Python, and this one is 32-bit;"
            " install a 64-bit build, and on a Raspberry Pi the 64-bit system"
        )


def pyinstaller_hook_folders() -> list[str]:
    """PyInstaller finds this through the entry point in pyproject.toml."""
    return [str(Path(__file__).with_name("_pyinstaller"))]
