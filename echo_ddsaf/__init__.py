"""Real-time acoustic echo cancellation with the dual-domain sparse adaptive filter."""

from importlib import import_module
from typing import TYPE_CHECKING

from echo_ddsaf._errors import EchoError

if TYPE_CHECKING:
    from echo_ddsaf.canceller import DuplexCanceller, EchoCanceller, Stats

__all__ = ["DuplexCanceller", "EchoCanceller", "EchoError", "Stats"]


def __getattr__(name: str) -> object:
    # Imported on first use, so that `--help` and `devices` load neither NumPy nor LLVM.
    if name in __all__:
        return getattr(import_module("echo_ddsaf.canceller"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
