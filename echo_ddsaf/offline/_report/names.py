"""File names and results as text for people."""

import unicodedata

from echo_ddsaf.offline._result import CancelResult

_LEAST_SHARE = 0.05  # of a recording: a figure from less is mostly of pauses between words
_JOINERS = "\u200c\u200d"  # Persian, Indic scripts and emoji are spelled with these


def shown(name: str) -> str:
    """`name` in its own script, with escapes for whatever could move or colour other text."""
    return "".join(
        c if c.isprintable() or c in _JOINERS or unicodedata.category(c) == "Zs" else ascii(c)[1:-1]
        for c in unicodedata.normalize("NFC", name)  # macOS stores accents and Hangul in pieces
    )


def removal_of(result: CancelResult) -> str:
    """How much was removed, and of how much of the recording that is known."""
    what = "echo" if result.echo_found else "noise"
    if result.erle_share < _LEAST_SHARE:
        reason = f"the near end is too seldom silent to measure the {what} alone"
        return f"All sound down by {result.reduction_db:.1f} dB ({reason})"
    return (
        f"{what.capitalize()} down by {result.erle_db:.1f} dB in the {result.erle_share:.0%}"
        " of the recording where the near end is silent"
        f" (all sound by {result.reduction_db:.1f} dB)"
    )
