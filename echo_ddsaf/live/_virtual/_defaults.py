"""The real default devices, kept on disk for as long as the virtual ones have their place."""

import json
import os
from contextlib import suppress
from pathlib import Path

from echo_ddsaf.live._devices import DIRECTIONS, Direction

Defaults = dict[Direction, list[str]]  # the names of earlier defaults, the best first


def _path() -> Path:
    # Not the runtime folder: a server remembers its defaults across a reboot.
    folder = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
    return Path(folder) / "echo-ddsaf/defaults.json"


def save_defaults(defaults: Defaults) -> None:
    path = _path()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".part")
    partial.write_text(json.dumps(defaults))
    partial.replace(path)


def saved_defaults() -> Defaults | None:
    """What a run that was killed has left, if it can be read."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        saved = json.loads(_path().read_bytes())
        return {direction: list(map(str, saved[direction])) for direction in DIRECTIONS}
    return None


def forget_defaults() -> None:
    with suppress(OSError):
        _path().unlink()
