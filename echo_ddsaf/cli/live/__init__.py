"""The commands that use the sound card: `live`, `check` and `service`."""

from echo_ddsaf.cli.live._check import check
from echo_ddsaf.cli.live._command import live
from echo_ddsaf.cli.live._service import service

__all__ = ["check", "live", "service"]
