"""The adaptive filters, which are given a far end that is already aligned with its echo."""

from echo_ddsaf.canceller._engines import _fullband as fullband
from echo_ddsaf.canceller._engines import _subband as subband
from echo_ddsaf.canceller._engines._filterbank import synthesise
from echo_ddsaf.canceller._engines._response import fullband_response, subband_response
from echo_ddsaf.canceller._engines._subtraction import Subtraction, make_subtraction, subtract
from echo_ddsaf.canceller._engines._tail import follow_room, make_tail
from echo_ddsaf.canceller._engines._taps import apply_changes, save

__all__ = [
    "Subtraction",
    "apply_changes",
    "follow_room",
    "fullband",
    "fullband_response",
    "make_subtraction",
    "make_tail",
    "save",
    "subband",
    "subband_response",
    "subtract",
    "synthesise",
]
