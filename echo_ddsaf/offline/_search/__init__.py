"""Lining two recordings up. Nothing here runs a canceller or opens a recording."""

from echo_ddsaf.offline._search.direction import Directions
from echo_ddsaf.offline._search.finding import crossing_paths, search, search_at
from echo_ddsaf.offline._search.mistakes import copy_gain_db, fitting_rate
from echo_ddsaf.offline._search.paths import Path

__all__ = [
    "Directions",
    "Path",
    "copy_gain_db",
    "crossing_paths",
    "fitting_rate",
    "search",
    "search_at",
]
