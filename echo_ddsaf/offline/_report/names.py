"""File names as text for people."""

import unicodedata

_JOINERS = "\u200c\u200d"  # Persian, Indic scripts and emoji are spelled with these


def shown(name: str) -> str:
    """`name` in its own script, with escapes for whatever could move or colour other text."""
    return "".join(
        c if c.isprintable() or c in _JOINERS or unicodedata.category(c) == "Zs" else ascii(c)[1:-1]
        for c in unicodedata.normalize("NFC", name)  # macOS stores accents and Hangul in pieces
    )
