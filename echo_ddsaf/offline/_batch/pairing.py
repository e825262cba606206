"""Finding the microphone and far-end files of a folder by their names."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from echo_ddsaf._audio_files import CODED_ENDINGS, RAW_ENDINGS, WRITTEN_ENDINGS, same_file
from echo_ddsaf._errors import EchoError

# These are also ordinary words, as in "guest speaker.wav", so only a partner makes them roles.
_WEAK_WORDS = ("system", "desktop", "speaker")
_MIC_WORDS, _FAR_WORDS = (
    ("microphone", "mic"),
    ("far[ _-]?end", "far", "lpb", "loopback", "reference", "ref", *_WEAK_WORDS),
)
# A word ends where Latin letters do, or at a capital after a small letter, as in ep1Mic.
_ROLE = re.compile(
    r"(?:(?<![A-Za-zÀ-ɏ])|(?<=[a-z])(?=[A-Z]))"
    rf"(?i:(?P<mic>{'|'.join(_MIC_WORDS)})|{'|'.join(_FAR_WORDS)})"
    r"(?:(?![A-Za-zÀ-ɏ])|(?<=[a-z])(?=[A-Z]))"
)
_SEPARATORS = re.compile(r"[\s_.,+()\[\]{}–—-]+")  # noqa: RUF001
_OTHER_VIDEO = (
    *(".avi", ".flv", ".f4v", ".ts", ".mts", ".m2ts", ".m2t", ".mpg", ".mpeg", ".vob", ".ogv"),
    *(".mxf", ".qt", ".dv", ".nut", ".wtv"),
)
_OTHER_AUDIO = (
    *(".aac", ".ac3", ".eac3", ".dts", ".amr", ".awb", ".3ga", ".3g2", ".wma", ".asf", ".weba"),
    *(".mp2", ".wv", ".ape", ".tta", ".spx", ".sph", ".dss", ".snd", ".voc", ".m4r", ".m4p"),
    *(".tak", ".mpc", ".shn", ".dsf", ".dff", ".thd", ".qcp", ".oma", ".ra", ".rm"),
    *CODED_ENDINGS,
    ".wmv",  # no ending that can be written holds its picture
)
_AUDIO_ENDINGS = (*WRITTEN_ENDINGS, *RAW_ENDINGS, *_OTHER_VIDEO, *_OTHER_AUDIO)

Key = tuple[Path, str]  # a folder, and a name without its role, case and separators


@dataclass(frozen=True)
class Candidate:
    """The files that share one name. A sound pair has one of each."""

    name: str
    output_stem: Path
    mics: list[Path]
    fars: list[Path]
    may_be_lone: bool = False  # with no far end, its noise is removed

    def paths(self) -> tuple[Path, Path | None, Path]:
        """Microphone, far end and output."""
        for files, others, role in (
            (self.mics, self.fars, "microphone"),
            (self.fars, self.mics, "far-end"),
        ):
            if not files and not (self.may_be_lone and self.mics):
                names = " and ".join(map(str, others))
                raise EchoError(f"{names} has no {role} file beside it; add or rename one")
            if len(files) > 1:
                names = " and ".join(map(str, files))
                raise EchoError(f"{names} are each named as the {role} file; keep one")
        ending = self.mics[0].suffix.lower()
        if ending in RAW_ENDINGS or ending not in WRITTEN_ENDINGS:
            ending = ".mkv" if ending in _OTHER_VIDEO else ".wav"
        return (
            self.mics[0],
            self.fars[0] if self.fars else None,
            self.output_stem.with_name(self.output_stem.name + ending),
        )


@dataclass(frozen=True)
class _Reading:
    """One way to read a file's name as half of a pair: the role stands between two texts."""

    place: Path
    before: str
    after: str
    is_mic: bool
    is_weak: bool

    @property
    def name(self) -> str:
        if self.before.endswith(("(", "[")) and self.after.startswith((")", "]")):
            return (self.before[:-1].rstrip() + self.after[1:]).strip(" _.-")
        return (self.before.rstrip(" _.-") + self.after).strip(" _.-")

    @property
    def key(self) -> Key:
        rest = unicodedata.normalize("NFC", f"{self.before} {self.after}").casefold()
        return self.place, _SEPARATORS.sub(" ", rest).strip()

    @property
    def is_plain(self) -> bool:
        """Whether the role ends the name, so that a missing partner is a fault and no accident."""
        return not self.after.strip(")] ")

    @property
    def spelling(self) -> Key:
        return self.place, f"{self.before}/{self.after}"


def find_pairs(
    folder: Path, output: Path, *, within_files: bool = False, lone_files: bool = False
) -> tuple[list[Candidate], list[Path]]:
    """The pairs under `folder` in name order, and the audio files that are left out.

    With `within_files`, each of those holds both sides, and is a pair by itself. With
    `lone_files`, each is a microphone with no far end.
    """
    if not folder.is_dir():
        raise EchoError(f"{folder} is not a folder; name the one that holds the recordings")
    readings = {path: _readings(path.relative_to(folder)) for path in _audio_files(folder, output)}
    keys = {(each.key, each.is_mic) for every in readings.values() for each in every}
    groups: dict[Key, list[tuple[Path, _Reading]]] = defaultdict(list)
    left_out = []
    taken = {e.key for every in readings.values() for e in every if not (e.is_mic or e.is_weak)}
    for path, every in readings.items():
        # A title may hold a role's word too, as in "Open mic night far.wav".
        partnered = [
            each
            for each in every
            if (each.key, not each.is_mic) in keys and not (each.is_weak and each.key in taken)
        ]
        every = [each for each in every if not each.is_weak]
        if partnered or (every and not within_files and every[0].is_plain):
            reading = (partnered or every)[0]
            groups[reading.key].append((path, reading))
        else:
            left_out.append(path)
    candidates = [_candidate(part, output) for group in groups.values() for part in _split(group)]
    if lone_files:
        candidates = [replace(each, may_be_lone=True) for each in candidates]
    if within_files or lone_files:
        stems = Counter(path.with_suffix("") for path in left_out)
        candidates += [_by_itself(path, folder, output, stems, within_files) for path in left_out]
        left_out = []
    if not candidates:
        found = f" (left out: {', '.join(str(path) for path in left_out)})" if left_out else ""
        raise EchoError(
            f"{folder} holds no pairs{found}; put mic and far (or lpb, ref) in the names of the"
            " files or their folders, give --mic-track and --far-track, or --denoise"
        )
    return sorted(candidates, key=lambda candidate: candidate.name), left_out


def _readings(path: Path) -> list[_Reading]:
    """The likeliest first: the last role in the name, and then its folder's."""
    filed = _ROLE.fullmatch(path.parent.name)
    readings = []
    for match in reversed(list(_ROLE.finditer(path.stem))):
        before, after = path.stem[: match.start()], path.stem[match.end() :]
        is_mic = bool(match["mic"])
        # Files in the folders mic/ and far/ meet one level up.
        in_its_folder = filed and bool(filed["mic"]) == is_mic and (before or after)
        place = path.parent.parent if in_its_folder else path.parent
        readings.append(_Reading(place, before, after, is_mic, match[0].lower() in _WEAK_WORDS))
    if filed:
        is_mic, is_weak = bool(filed["mic"]), filed[0].lower() in _WEAK_WORDS
        readings.append(_Reading(path.parent.parent, f"{path.stem}_", "", is_mic, is_weak))
    return readings


def _split(group: list[tuple[Path, _Reading]]) -> list[list[tuple[Path, _Reading]]]:
    """Names that differ only in case or separators are told apart if each has its own partner."""
    parts: dict[Key, list[tuple[Path, _Reading]]] = defaultdict(list)
    for path, reading in group:
        parts[reading.spelling].append((path, reading))
    is_whole = all(len({each.is_mic for _, each in part}) == 2 for part in parts.values())
    return list(parts.values()) if is_whole else [group]


def _candidate(group: list[tuple[Path, _Reading]], output: Path) -> Candidate:
    mics, fars = ([path for path, each in group if each.is_mic == role] for role in (True, False))
    first = max((each for _, each in group), key=lambda each: each.is_mic)
    stem = output / first.place / f"{first.before}clean{first.after}"
    return Candidate((first.place / first.name).as_posix(), stem, mics, fars)


def _by_itself(
    path: Path, folder: Path, output: Path, stems: Counter[Path], has_far: bool
) -> Candidate:
    name = path.relative_to(folder)
    if stems[path.with_suffix("")] == 1:
        name = name.with_suffix("")
    return Candidate(
        name.as_posix(), output / f"{name}_clean", [path], [path] * has_far, not has_far
    )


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
