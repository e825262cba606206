"""Where the echo is: the past of both inputs, the delay and the drift, and the delayed far end."""

from echo_ddsaf.canceller._alignment._history import History, append, locate, make_history
from echo_ddsaf.canceller._alignment._reference import (
    Reference,
    advance,
    delayed,
    hop_power,
    make_reference,
)
from echo_ddsaf.canceller._alignment._replay import delay_at, make_cursor, plan_replay, refill_hops
from echo_ddsaf.canceller._alignment._tracker import Alignment, inherit, make_alignment, update

__all__ = [
    "Alignment", "History", "Reference", "advance", "append", "delay_at", "delayed", "hop_power",
    "inherit", "locate", "make_alignment", "make_cursor", "make_history", "make_reference",
    "plan_replay", "refill_hops", "update",
]  # fmt: skip
