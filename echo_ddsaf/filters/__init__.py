"""The paper's adaptive filters and the field's baselines. They know nothing of audio."""

from echo_ddsaf.filters._adaptive import DDSAF, LMS, RZALMS, ZALMS
from echo_ddsaf.filters._baselines import IPNLMS, L0LMS, NLMS, PNLMS, RLS
from echo_ddsaf.filters._filter import DivergenceError

__all__ = [
    "DDSAF",
    "IPNLMS",
    "L0LMS",
    "LMS",
    "NLMS",
    "PNLMS",
    "RLS",
    "RZALMS",
    "ZALMS",
    "DivergenceError",
]
