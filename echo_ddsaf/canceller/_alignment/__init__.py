"""Where the echo is: the past of both inputs, the delay and the drift, and the delayed far end."""

from echo_ddsaf.canceller._alignment import _reply as reply
from echo_ddsaf.canceller._alignment._gaps import is_muted, missing_power, note_holes
from echo_ddsaf.canceller._alignment._history import History, append, locate_mic, make_history
from echo_ddsaf.canceller._alignment._reference import (
    Reference,
    advance,
    delayed,
    hop_power,
    is_silent,
    make_reference,
    silence,
)
from echo_ddsaf.canceller._alignment._replay import delay_at, make_cursor, plan_replay, refill_hops
from echo_ddsaf.canceller._alignment._tracker import Alignment, inherit, make_alignment, update

__all__ = [
    "Alignment",
    "History",
    "Reference",
    "advance",
    "append",
    "delay_at",
    "delayed",
    "hop_power",
    "inherit",
    "is_muted",
    "is_silent",
    "locate_mic",
    "make_alignment",
    "make_cursor",
    "make_history",
    "make_reference",
    "missing_power",
    "note_holes",
    "plan_replay",
    "refill_hops",
    "reply",
    "silence",
    "update",
]
