"""Removing each talker from all the other microphones, for a podcast or a panel."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from echo_ddsaf._audio_files import (
    RAW_ENDINGS,
    VIDEO_MUXERS,
    WRITTEN_ENDINGS,
    AudioFile,
    AudioWriter,
    RawForm,
    check_output,
    same_file,
)
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MIN_RATE_HZ, Settings
from echo_ddsaf.offline._bleed import Links, Voices
from echo_ddsaf.offline._fit import refitted
from echo_ddsaf.offline._inputs import check_rate, signal_of
from echo_ddsaf.offline._pair import Track, open_track
from echo_ddsaf.offline._search import copy_gain_db, crossing_paths
from echo_ddsaf.offline._steps import as_steps, back_at, denoised
from echo_ddsaf.offline._streams import Block, Progress, Signal, finite, part_of, recut, rising

MAX_TRACKS = 8

# Of the time, roughly, when each step has ended.
_READ_SHARE, _SEARCH_SHARE, _SEPARATE_SHARE = 0.01, 0.08, 0.52
_WRITE_FRAMES = 1 << 14


@dataclass(frozen=True)
class TrackResult:
    name: str
    output: Path
    removed: list[str]  # the names of the tracks whose talkers it held


@dataclass(frozen=True)
class _Output:
    """An audio track of a file, with the talkers that its channels hold."""

    source: AudioFile
    path: Path
    signals: list[Signal]


def clean_tracks(
    paths: Sequence[Path],
    folder: Path,
    settings: Settings,
    *,
    raw: RawForm,
    force: bool,
    progress: Progress,
) -> list[TrackResult]:
    """Write each file to `folder` under its own name. One file's tracks or channels are talkers."""
    outputs = _outputs(paths, folder, raw)
    signals = [signal for output in outputs for signal in output.signals]
    _check(outputs, signals, paths, force)
    progress = rising(progress)
    with ExitStack() as stack:
        shares = np.linspace(0, _READ_SHARE, len(signals) + 1)
        tracks = [
            stack.enter_context(
                open_track(signal, causal=False, progress=part_of(progress, *shares[k : k + 2]))
            )
            for k, signal in enumerate(signals)
        ]
        links = _links(tracks, part_of(progress, _READ_SHARE, _SEARCH_SHARE))
        voices = stack.enter_context(closing(Voices(tracks, links)))
        separating = part_of(progress, _SEARCH_SHARE, _SEPARATE_SHARE)
        voices.separate(settings, separating)
        done = np.zeros(len(tracks))

        def cleaned(k: int) -> Iterator[Block]:
            def note(share: float) -> None:
                done[k] = share
                part_of(progress, _SEPARATE_SHARE, 1)(float(done.mean()))

            blocks = _cleaned(signals[k], tracks[k], voices, k, settings, note)
            for block in recut(blocks, _WRITE_FRAMES):
                yield np.broadcast_to(block, (len(block), signals[k].channels))
            note(1)

        streams = iter(map(cleaned, range(len(tracks))))
        _write(outputs, [[next(streams) for _ in output.signals] for output in outputs])
    places = [output.path for output in outputs for _ in output.signals]
    results = [
        TrackResult(signal.name, place, [signals[j].name for i, j in sorted(links) if i == k])
        for k, (signal, place) in enumerate(zip(signals, places, strict=True))
    ]
    if not links:
        warnings.warn(
            "no track was found to hold another's talker; check that they belong together",
            stacklevel=2,
        )
    return results


def _outputs(paths: Sequence[Path], folder: Path, raw: RawForm) -> list[_Output]:
    files = [AudioFile(path, 1, raw) for path in paths]
    places = [path.parent.resolve() / path.name for path in paths]
    names = [Path(place.name) for place in places]
    if len({str(name).casefold() for name in names}) < len(names):  # told apart by their folders
        shared = os.path.commonpath([place.parent for place in places])
        names = [place.relative_to(shared) for place in places]
    outputs = []
    for first, name in zip(files, names, strict=True):
        if name.suffix.lower() in RAW_ENDINGS or name.suffix.lower() not in WRITTEN_ENDINGS:
            name = name.with_suffix(".mkv" if first.has_video or first.tracks[1:] else ".wav")
        for track in range(1, len(first.tracks) + 1):
            file = first if track == 1 else AudioFile(first.path, track, raw)
            check_rate(file, MIN_RATE_HZ, "a microphone")
            whole, path = signal_of(file, list(range(file.channels))), folder / name
            if first.tracks[1:] and name.suffix.lower() not in VIDEO_MUXERS:
                path = path.with_stem(f"{name.stem}-{track}")  # this ending is written with one
            signals = [whole]
            if len(files) == len(first.tracks) == 1 or file.channels > MAX_FAR_CHANNELS:
                signals = [_channel(whole, k) for k in range(file.channels)]
            outputs.append(_Output(file, path, signals))
    return outputs


def _channel(whole: Signal, number: int) -> Signal:
    signal = whole.pick([number])
    return Signal(
        f"{whole.name} channel {number + 1}", signal.rate, 1, signal.blocks, signal.stated_frames
    )


def _check(
    outputs: list[_Output], signals: list[Signal], paths: Sequence[Path], force: bool
) -> None:
    if len(signals) < 2:
        raise SettingError(
            f"{paths[0]} holds one microphone; name a file for each talker, or one file with a"
            " track or a channel for each"
        )
    if len(signals) > MAX_TRACKS:
        raise SettingError(f"these are {len(signals)} microphones; give at most {MAX_TRACKS}")
    for path, again in combinations(paths, 2):
        if same_file(path, again):
            raise SettingError(f"{again} is named twice; name each file once")
    for one, other in combinations(outputs, 2):
        if one.path == other.path and one.source.path != other.source.path:
            raise EchoError(
                f"{one.source.path} and {other.source.path} would both become {one.path};"
                " rename one"
            )
    for output in outputs:
        try:
            output.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise EchoError(
                f"cannot make the folder {output.path.parent}: {error.strerror}; change -o"
            ) from error
        check_output(output.path, inputs=paths, force=force)


def _links(tracks: Sequence[Track], progress: Progress) -> Links:
    pairs = list(combinations(range(len(tracks)), 2))
    for i, j in pairs:
        if copy_gain_db(tracks[i].narrow, tracks[j].narrow) is not None:
            raise EchoError(
                f"{tracks[i].signal.name} and {tracks[j].signal.name} hold the same audio;"
                " give each talker's own microphone once"
            )
    links = {}
    for done, (i, j) in enumerate(pairs):
        share = part_of(progress, done / len(pairs), (done + 1) / len(pairs))
        found = crossing_paths(tracks[i].narrow, tracks[j].narrow, share)
        links.update({key: path for key, path in zip([(i, j), (j, i)], found, strict=True) if path})
    return links


def _cleaned(
    signal: Signal,
    track: Track,
    voices: Voices,
    number: int,
    settings: Settings,
    progress: Progress,
) -> Iterator[Block]:
    references = voices.references(number)
    if not references and not settings.denoise:
        return map(finite, signal.blocks())
    steps = as_steps(track, settings)
    if references:
        steps = refitted(
            steps, track.narrow, track.rate, track.frames, references, settings, progress
        )
    if settings.denoise:
        steps = denoised(steps, track.rate, settings)
    return back_at(signal.rate, (step.clean for step in steps if step.clean is not None), track)


def _write(outputs: list[_Output], streams: list[list[Iterator[Block]]]) -> None:
    """No file appears until all are written.

    A writer replaces one track and copies the rest, so the tracks of one file go in turn, each
    through a draft that the next one copies from.
    """
    with ExitStack() as drafts, ExitStack() as finished:
        draft: Path | None = None
        for k, (output, channels) in enumerate(zip(outputs, streams, strict=True)):
            file, path = output.source, output.path
            source = file if draft is None else AudioFile(draft, file.track)
            draft = None
            if k + 1 < len(outputs) and outputs[k + 1].path == path:
                place = TemporaryDirectory(prefix=".echo-ddsaf-", dir=path.parent)
                path = draft = Path(drafts.enter_context(place), path.name)
            writer = AudioWriter(
                path, file.rate, file.channels, file.subtype, file.counted_frames, source
            )
            with ExitStack() as now:
                (finished if draft is None else now).enter_context(writer)
                for blocks in zip(*channels, strict=True):
                    writer.write(np.hstack(blocks))
