"""A stage's whole state in one small .npz file, with no pickle.

    record                  JSON: the format's version, the updates made, and their history
    weights/NAME            the network
    optimiser/NAME/MOMENT   Muon's and AdamW's state
    memory                  the network's state in the calls under way

The history has an entry for each stretch of updates, from the first stage on. Each entry holds its
stage's configuration and the digest of the data. A shipped file holds the record, and the weights
under their bare names.
"""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf import EchoError
from echo_ddsaf.canceller import _suppressor

VERSION = 1
SHIPPED = Path(_suppressor.__file__).parent

History = list[dict[str, Any]]


class Checkpoint(NamedTuple):
    updates: int  # of its own stage
    history: History
    arrays: dict[str, NDArray[Any]]

    def under(self, prefix: str) -> dict[str, NDArray[Any]]:
        names = (name for name in self.arrays if name.startswith(f"{prefix}/"))
        return {name.removeprefix(f"{prefix}/"): self.arrays[name] for name in names}


def extended(history: History, stage: dict[str, Any], digest: str, updates: int) -> History:
    """With the stage's updates up to `updates`. A new entry begins only if something changed."""
    entry = {"stage": stage, "data_sha256": digest, "last_update": updates}
    is_same = history and history[-1] | {"last_update": updates} == entry
    return [*(history[:-1] if is_same else history), entry]


def save(checkpoint: Checkpoint, path: Path) -> None:
    record = {"version": VERSION, "updates": checkpoint.updates, "history": checkpoint.history}
    partial = path.with_suffix(f".{os.getpid()}.partial")
    with partial.open("wb") as file:
        np.savez_compressed(file, record=json.dumps(record), **checkpoint.arrays)
    partial.replace(path)


def ship(checkpoint: Checkpoint, path: Path) -> None:
    save(checkpoint._replace(arrays=checkpoint.under("weights")), path)


def load(path: Path) -> Checkpoint:
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        record = json.loads(str(arrays.pop("record")))
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise EchoError(f"{path} is no checkpoint; name a file that training wrote") from None
    if record["version"] != VERSION:
        raise EchoError(f"{path} has version {record['version']}; use the code that wrote it")
    if "memory" not in arrays:  # a shipped file
        arrays = {f"weights/{name}": weight for name, weight in arrays.items()}
    return Checkpoint(record["updates"], record["history"], arrays)
