"""Removes the echo that the subband filter leaves, with a small network, and adds comfort noise."""

from echo_ddsaf.canceller._suppressor._gains import Suppressor, make_suppressor, suppress
from echo_ddsaf.canceller._suppressor._noise_floor import start_from

__all__ = ["Suppressor", "make_suppressor", "start_from", "suppress"]
