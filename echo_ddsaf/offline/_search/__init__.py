"""Lining two recordings up. Nothing here runs a canceller or opens a file."""

from echo_ddsaf.offline._search.direction import look_swapped
from echo_ddsaf.offline._search.track import find_lags

__all__ = ["find_lags", "look_swapped"]
