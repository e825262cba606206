"""What `stream` runs: raw audio between programs. It needs no sound library."""

from echo_ddsaf.live._raw._far_pipe import FarPipe
from echo_ddsaf.live._raw._filter import clean_stream
from echo_ddsaf.live._raw._pcm import Pcm

__all__ = ["FarPipe", "Pcm", "clean_stream"]
