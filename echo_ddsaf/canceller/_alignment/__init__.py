"""Where the echo is: the past of both inputs, the delay and the drift, and the delayed far end."""

from echo_ddsaf.canceller._alignment._history import (
    History,
    append,
    follow_levels,
    is_muted,
    locate_mic,
    make_history,
)
from echo_ddsaf.canceller._alignment._holes import missing_power, note_holes
from echo_ddsaf.canceller._alignment._matcher import GROUPS, remember
from echo_ddsaf.canceller._alignment._parts import Alignment, inherit, make_alignment
from echo_ddsaf.canceller._alignment._reference import (
    Reference,
    advance,
    delayed,
    hop_power,
    is_silent,
    make_reference,
)
from echo_ddsaf.canceller._alignment._replay import delay_at, make_cursor, plan_replay, refill_hops
from echo_ddsaf.canceller._alignment._tracker import (
    expect_jump,
    match,
    plan_match,
    take_ahead,
    update,
)

__all__ = [
    "GROUPS",
    "Alignment",
    "History",
    "Reference",
    "advance",
    "append",
    "delay_at",
    "delayed",
    "expect_jump",
    "follow_levels",
    "hop_power",
    "inherit",
    "is_muted",
    "is_silent",
    "locate_mic",
    "make_alignment",
    "make_cursor",
    "make_history",
    "make_reference",
    "match",
    "missing_power",
    "note_holes",
    "plan_match",
    "plan_replay",
    "refill_hops",
    "remember",
    "take_ahead",
    "update",
]
