"""`echo-ddsaf live`: its flags, its meter, and its handling of signals."""

from echo_ddsaf.cli.live._command import live

__all__ = ["live"]
