"""Systems and inputs that a user brings, as an array or a file."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf.filters._checks import as_signal
from echo_ddsaf.filters._kernels import Vector

Samples = ArrayLike | str | os.PathLike[str]
Draw = Callable[[np.random.Generator], ArrayLike]
_TEXT_ENDINGS = (".txt", ".csv", ".tsv", ".dat")


@dataclass(frozen=True, eq=False)
class FixedSystem:
    """The same response in every trial."""

    response: Vector

    def __call__(self, _: np.random.Generator) -> Vector:
        return self.response


def as_draw(name: str, system: Draw | Samples) -> Draw:
    return system if callable(system) else FixedSystem(samples_of(name, system))


def samples_of(name: str, source: Samples) -> Vector:
    """A read-only copy. A file's sample rate plays no part."""
    samples = as_signal(
        name, _read(Path(source)) if isinstance(source, str | os.PathLike) else source
    )
    if not samples.any():
        raise SettingError(f"{name} is empty or all zero; give it at least one other value")
    samples.setflags(write=False)
    return samples


def _read(path: Path) -> ArrayLike:
    ending = path.suffix.lower()
    if ending != ".npy" and ending not in _TEXT_ENDINGS:
        from echo_ddsaf._audio_files import read_audio

        channels, _ = read_audio(path)
        if channels.shape[1] > 1:
            warnings.warn(f"{path} has several channels; using the first", stacklevel=2)
        return channels[:, 0]
    try:
        if ending == ".npy":
            table = np.load(path, allow_pickle=False)
        else:
            table = np.loadtxt(path.read_text("utf-8-sig").replace(",", " ").splitlines())
    except OSError as error:
        raise EchoError(f"{path} cannot be opened: {error.strerror}; check the path") from None
    except (ValueError, EOFError):
        raise EchoError(
            f"{path} is no list of numbers; give it one row or column of them"
        ) from None
    return np.atleast_1d(np.squeeze(table))
