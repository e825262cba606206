"""What `live` and `check` run: streams between devices, a file to play, levels and recordings.

`_check` is not imported here: it loads SciPy, which would add seconds to each start of `live`.
"""

from echo_ddsaf.live._run._monitor import Levels
from echo_ddsaf.live._run._options import Options
from echo_ddsaf.live._run._run import Run

__all__ = ["Levels", "Options", "Run"]
