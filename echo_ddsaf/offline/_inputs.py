"""Which track and channels of which file are the microphone, and which the far end."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from numbers import Integral

import numpy as np

from echo_ddsaf._audio_files import AudioFile, RawForm, StrPath, ffmpeg_advice, same_file
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import MAX_FAR_CHANNELS, MIN_RATE_HZ
from echo_ddsaf.offline._pair import MIN_FAR_RATE_HZ, is_one_sound
from echo_ddsaf.offline._streams import Block, Signal, finite, read_ahead

_BEYOND_FLOAT32 = ("PCM_32", "DOUBLE")


@dataclass(frozen=True)
class Choice:
    """What the user said of one side. Tracks and channels count from 1."""

    track: int | None = None
    channel: int | None = None
    raw: RawForm = field(default_factory=RawForm)


def raw_forms(
    rate: int | None,
    encoding: str | None,
    channels: int,
    far_rate: int | None,
    far_encoding: str | None,
) -> tuple[RawForm, RawForm]:
    """The microphone's and the far end's, which is the same where nothing else is said."""
    far_rate = rate if far_rate is None else far_rate
    return RawForm(rate, encoding, channels), RawForm(far_rate, far_encoding or encoding, channels)


def open_inputs(
    mic_path: StrPath, mic: Choice, far_paths: Sequence[StrPath], far: Choice
) -> tuple[AudioFile, Signal, list[Signal]]:
    """The microphone's file, its signal, and the far ends."""
    if not far_paths:
        return *_open_microphone(mic_path, mic), []
    for one, other in combinations(far_paths, 2):
        if same_file(one, other):
            raise SettingError(f"{other} is named as a far end twice; name each once")
    opened = []
    for path in far_paths:
        is_shared = far_paths[1:] and not same_file(mic_path, path)
        opened.append(
            _open_both(mic_path, mic, path, where_needed(path, far) if is_shared else far)
        )
    # A far end within the microphone's own file decides what is left of that.
    own = next((k for k, path in enumerate(far_paths) if same_file(mic_path, path)), 0)
    return *opened[own][:2], [played for _, _, played in opened]


def where_needed(path: StrPath, choice: Choice) -> Choice:
    """A track's number that is given for many files is for those that have several."""
    if choice.track is None:
        return choice
    has_several = len(AudioFile(path, raw=choice.raw).tracks) > 1
    return choice if has_several else replace(choice, track=None)


def _open_both(
    mic_path: StrPath, mic: Choice, far_path: StrPath, far: Choice
) -> tuple[AudioFile, Signal, Signal]:
    mic_file = AudioFile(mic_path, 1 if mic.track is None else mic.track, mic.raw)
    is_one_file = same_file(mic_path, far_path)
    if is_one_file:
        mic, far = _within_one_file(mic, far, len(mic_file.tracks))
        if mic.track not in (None, mic_file.track):
            mic_file = AudioFile(mic_path, mic.track, mic.raw)
    if is_one_file and far.track == mic.track:
        far_file = mic_file
    else:
        far_file = AudioFile(far_path, 1 if far.track is None else far.track, far.raw)
    unchosen = [
        flag for flag, side in (("--mic-track", mic), ("--far-track", far)) if not side.track
    ]
    for file, flag in (mic_file, "--mic-track"), (far_file, "--far-track"):
        if flag in unchosen:
            _check_one_track(file, " and ".join(unchosen) if is_one_file else flag)
    check_rate(mic_file, MIN_RATE_HZ, "a microphone")
    check_rate(far_file, MIN_FAR_RATE_HZ, "a far end")
    mics, fars = _channels(mic_file, mic.channel), _channels(far_file, far.channel)
    if is_one_file and mic_file.track == far_file.track:
        if mic.channel is None and far.channel is not None:
            mics = [channel for channel in mics if channel not in fars]
        else:
            fars = [channel for channel in fars if channel not in mics]
        if not mics or not fars:
            raise SettingError(
                f"{mic_file.path} is both the microphone and the far end, so they are the same"
                " audio; name two files, two tracks with --mic-track and --far-track, or two"
                " channels with --mic-channel and --far-channel"
            )
    return mic_file, signal_of(mic_file, mics), signal_of(far_file, fars)


def _open_microphone(path: StrPath, mic: Choice) -> tuple[AudioFile, Signal]:
    file = AudioFile(path, 1 if mic.track is None else mic.track, mic.raw)
    if mic.track is None:
        _check_one_track(file, "--mic-track")
    check_rate(file, MIN_RATE_HZ, "a microphone")
    return file, signal_of(file, _channels(file, mic.channel))


def holds_far_end(path: StrPath, mic: Choice) -> bool:
    """Whether what `mic` leaves of its file can be the far end. If it cannot, a warning says why.

    This is for a file that is worth cleaning either way, since its noise is to be removed.
    """
    file = AudioFile(path, 1 if mic.track is None else mic.track, mic.raw)
    if mic.track is not None and len(file.tracks) > 1:
        is_clear, flag = len(file.tracks) == 2, "--far-track"
    elif mic.channel is not None and file.channels > 1:
        is_clear, flag = file.channels - 1 <= MAX_FAR_CHANNELS, "--far-channel"
        if is_clear and _is_dual_mono(file):
            return False
    else:
        return False
    if not is_clear:
        warnings.warn(
            f"{path}: only noise is removed; if the file holds a far end, name it with {flag}",
            stacklevel=2,
        )
    return is_clear


def _is_dual_mono(file: AudioFile) -> bool:
    products = np.zeros((file.channels, file.channels))
    for block in map(finite, file.blocks(dtype="float64")):
        products += block.T @ block
    return is_one_sound(products)


def _check_one_track(file: AudioFile, flags: str) -> None:
    if len(file.tracks) > 1:
        raise SettingError(
            f"{file.path} has {len(file.tracks)} audio tracks, {file.list_tracks()};"
            f" choose with {flags}"
        )


def _within_one_file(mic: Choice, far: Choice, tracks: int) -> tuple[Choice, Choice]:
    """A side with no track gets the named one if channels part them, or else the other of two."""
    named = far.track if mic.track is None else mic.track
    if named is None or None not in (mic.track, far.track) or named not in range(1, tracks + 1):
        return mic, far
    unnamed = far if mic.track else mic
    track = named if unnamed.channel or tracks == 1 else 3 - named if tracks == 2 else None
    return replace(mic, track=mic.track or track), replace(far, track=far.track or track)


def check_rate(file: AudioFile, least_hz: int, role: str) -> None:
    if file.rate < least_hz:
        raise EchoError(
            f"{file.path} has a sample rate of {file.rate} Hz, and {role} needs at least"
            f" {least_hz} Hz; {ffmpeg_advice(file.path, '-ar', '48000')}"
        )


def _channels(file: AudioFile, number: int | None) -> list[int]:
    """Counted from 0."""
    if number is None:
        return list(range(file.channels))
    if not isinstance(number, Integral) or not 1 <= number <= file.channels:
        raise SettingError(
            f"{file.path} has no channel {number!r}; count from 1 to {file.channels}"
        )
    return [number - 1]


def signal_of(file: AudioFile, channels: list[int]) -> Signal:
    name = f"{file.path} track {file.track}" if len(file.tracks) > 1 else str(file.path)
    dtype = "float64" if file.subtype in _BEYOND_FLOAT32 else "float32"

    def blocks() -> Iterator[Block]:
        decoded = file.blocks(dtype=dtype)
        return decoded if file.counted_frames else read_ahead(decoded)

    whole = Signal(name, file.rate, file.channels, blocks, file.stated_frames, file.positions)
    return whole.pick(channels)
