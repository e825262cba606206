"""`EchoCanceller` and its stages, one stage a file."""

from echo_ddsaf._platform import require_64_bits
from echo_ddsaf.canceller._canceller import EchoCanceller
from echo_ddsaf.canceller._duplex import DuplexCanceller
from echo_ddsaf.canceller._stats import Stats

__all__ = ["DuplexCanceller", "EchoCanceller", "Stats"]

require_64_bits()
