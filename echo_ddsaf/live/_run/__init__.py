"""What the `live` command runs: streams between devices, a file to play, levels and recordings."""

from echo_ddsaf.live._run._monitor import Levels
from echo_ddsaf.live._run._run import Options, Run

__all__ = ["Levels", "Options", "Run"]
