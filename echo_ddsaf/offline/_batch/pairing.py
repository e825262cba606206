"""Finding the microphone and far-end files of a folder by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from echo_ddsaf._audio_files import FORMATS, same_file
from echo_ddsaf._errors import EchoError

_ROLE = r"(?P<role>mic|far|lpb|ref)"
_STEM = re.compile(rf"(?P<prefix>.*[_-])?{_ROLE}", re.IGNORECASE | re.DOTALL)
_FOLDER = re.compile(_ROLE, re.IGNORECASE)
# Unreadable, but plainly audio: such a pair fails with the line that converts it.
_FOREIGN_ENDINGS = (".m4a", ".mp4", ".aac", ".wma", ".webm", ".amr")
_AUDIO_ENDINGS = (*FORMATS, *_FOREIGN_ENDINGS)


@dataclass(frozen=True)
class Candidate:
    """The files that share one name. A sound pair has one of each."""

    name: str
    mics: list[Path]
    fars: list[Path]
    output_stem: Path

    def paths(self) -> tuple[Path, Path, Path]:
        """Microphone, far end and output."""
        for files, others, role in (
            (self.mics, self.fars, "microphone"),
            (self.fars, self.mics, "far-end"),
        ):
            if not files:
                raise EchoError(f"{others[0]} has no {role} file beside it; add or rename one")
            if len(files) > 1:
                names = " and ".join(map(str, files))
                raise EchoError(f"{names} are each named as the {role} file; keep one")
        ending = self.mics[0].suffix.lower()
        name = self.output_stem.name + (ending if ending in FORMATS else ".wav")
        return self.mics[0], self.fars[0], self.output_stem.with_name(name)


def find_pairs(folder: Path, output: Path) -> list[Candidate]:
    """Everything under `folder` that is named like half of a pair, in name order."""
    if not folder.is_dir():
        raise EchoError(f"{folder} is not a folder; name the one that holds the recordings")
    groups: dict[tuple[Path, str], tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    for path in _audio_files(folder, output):
        place = path.parent.relative_to(folder)
        named, filed = _STEM.fullmatch(path.stem), _FOLDER.fullmatch(place.name)
        if match := named or filed:
            prefix = (named["prefix"] or "") if named else f"{path.stem}_"
            # Files in the folders mic/ and far/ meet one level up.
            in_its_folder = filed and _is_mic(filed) == _is_mic(match) and prefix
            groups[place.parent if in_its_folder else place, prefix][not _is_mic(match)].append(
                path
            )
    if not groups:
        raise EchoError(
            f"{folder} holds no pairs; name them NAME_mic and NAME_far (or _lpb, _ref),"
            " or put files or folders called mic and far side by side"
        )
    return [
        Candidate((place / prefix[:-1]).as_posix(), *files, output / place / f"{prefix}clean")
        for (place, prefix), files in sorted(groups.items())
    ]


def _is_mic(match: re.Match[str]) -> bool:
    return match["role"].lower() == "mic"


def _audio_files(folder: Path, output: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise EchoError(f"cannot list {error.filename}: {error.strerror}; move it or allow it")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and not same_file(Path(parent, name), output)
        )
        for name in sorted(names):
            if not name.startswith(".") and name.lower().endswith(_AUDIO_ENDINGS):
                yield Path(parent, name)
