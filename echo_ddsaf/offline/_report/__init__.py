"""What happened over a recording, and its picture. `picture` loads matplotlib, which is slow."""

from echo_ddsaf.offline._report.names import removal_of, shown
from echo_ddsaf.offline._report.timeline import Timeline, median

__all__ = ["Timeline", "median", "removal_of", "shown"]
