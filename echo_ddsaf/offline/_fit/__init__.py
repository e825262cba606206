"""The second pass, which sees both ways in time. It runs no canceller and opens no recording."""

from echo_ddsaf.offline._fit.windows import Reference, Step, refitted

__all__ = ["Reference", "Step", "refitted"]
