"""Pairing the files of a folder, and cleaning the pairs."""

from echo_ddsaf.offline._batch.pairing import find_pairs
from echo_ddsaf.offline._batch.running import Outcome, Work, clean_pairs, usable_cores

__all__ = ["Outcome", "Work", "clean_pairs", "find_pairs", "usable_cores"]
