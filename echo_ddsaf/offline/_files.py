"""Cancelling the echo in files."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path

from echo_ddsaf._audio_files import (
    AudioFile,
    AudioWriter,
    StrPath,
    atomic_path,
    check_output,
    ffmpeg_advice,
    same_file,
)
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS, MAX_RATE_HZ, MIN_RATE_HZ, Engine, Settings
from echo_ddsaf.offline._cleaning import clean_pair
from echo_ddsaf.offline._pair import MIN_FAR_RATE_HZ, Options, Progress, make_pair
from echo_ddsaf.offline._report import Timeline
from echo_ddsaf.offline._result import CancelResult
from echo_ddsaf.offline._streams import Signal

_BEYOND_FLOAT32 = ("PCM_32", "DOUBLE")


def cancel_file(
    *,
    mic: StrPath,
    far: StrPath,
    output: StrPath,
    report: StrPath | None = None,
    mic_channel: int | None = None,
    far_channel: int | None = None,
    causal: bool = False,
    offset_ms: float | None = None,
    force: bool = False,
    engine: Engine = "subband",
    suppress: bool | None = None,
    tail_ms: float | None = None,
    max_delay_ms: float = DEFAULT_MAX_DELAY_MS,
    progress: Progress | None = None,
) -> CancelResult:
    """Write `mic` without the echo of `far` to `output`, with its rate, length and timing.

    Parameters
    ----------
    report
        A PNG to draw what was done in.
    mic_channel, far_channel
        The one channel to take from each file, counted from 1. If `mic` and `far` are one file,
        the side without a number gets the other channels.
    causal
        Do exactly what a live `EchoCanceller` would: no search for an offset, no learning ahead.
    offset_ms
        Play the far end this much later (earlier if negative), and do not search.
    force
        Replace an existing output. An input is never replaced.
    engine, suppress, tail_ms, max_delay_ms
        As for `EchoCanceller`.
    progress
        Called often with the share that is done, 0 to 1. If it raises, the work stops.

    Raises
    ------
    EchoError
        With one line of cause and remedy. After any exception no output has been made or changed.

    Warns
    -----
    UserWarning
        If there is no echo, the files look swapped, or samples had to be limited.
    """
    options = Options(Settings(engine, suppress, tail_ms, max_delay_ms), causal, offset_ms)
    mic_file, far_file = AudioFile(mic), AudioFile(far)
    _check_rates(mic_file, far_file)
    mic_channels, far_channels = _choose_channels(mic_file, mic_channel, far_file, far_channel)
    check_output(output, inputs=(mic, far), force=force)
    if report is not None:
        if Path(report).suffix.lower() != ".png":
            raise EchoError(f"{report} does not end in .png; the report is a PNG picture")
        check_output(report, inputs=(mic, far, output), force=force)
    frames, rate = mic_file.frames, mic_file.rate
    writer = AudioWriter(output, rate, len(mic_channels), mic_file.subtype, frames)
    signals = _signal(mic_file, mic_channels), _signal(far_file, far_channels)
    pair = make_pair(*signals, frames, causal=causal)
    timeline = Timeline(frames, rate, spectrograms=report is not None)
    with ExitStack() as outputs:
        picture = None if report is None else outputs.enter_context(atomic_path(report))
        outputs.enter_context(writer)
        result = clean_pair(pair, options, timeline, writer.write, progress)
        if writer.frames != frames:
            raise EchoError(f"{mic} changed while it was read; wait until it is finished")
        if picture is not None:
            from echo_ddsaf.offline._report.picture import draw_report  # matplotlib is slow to load

            draw_report(picture, timeline, result, mic_file.path.name, far_file.path.name)
    return replace(result, clipped_samples=writer.clipped_samples)


def _signal(file: AudioFile, channels: list[int]) -> Signal:
    dtype = "float64" if file.subtype in _BEYOND_FLOAT32 else "float32"
    whole = Signal(str(file.path), file.rate, file.channels, partial(file.blocks, dtype=dtype))
    return whole.pick(channels)


def _check_rates(mic: AudioFile, far: AudioFile) -> None:
    if not MIN_RATE_HZ <= mic.rate <= MAX_RATE_HZ:
        file, limit = mic, f"a microphone needs {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz"
    elif far.rate < MIN_FAR_RATE_HZ:
        file, limit = far, f"a far end needs at least {MIN_FAR_RATE_HZ} Hz"
    else:
        return
    advice = ffmpeg_advice(file.path, "-ar", "48000")
    raise EchoError(f"{file.path} has a sample rate of {file.rate} Hz, and {limit}; {advice}")


def _choose_channels(
    mic: AudioFile, mic_channel: int | None, far: AudioFile, far_channel: int | None
) -> tuple[list[int], list[int]]:
    """Each side's channels, counted from 0."""
    mics, fars = _channels(mic, mic_channel), _channels(far, far_channel)
    if same_file(mic.path, far.path):
        if mic_channel is None and far_channel is not None:
            mics = [channel for channel in mics if channel not in fars]
        else:
            fars = [channel for channel in fars if channel not in mics]
        if not mics or not fars:
            raise SettingError(
                f"{mic.path} is both the microphone and the far end; name two files, or two"
                " different channels with --mic-channel and --far-channel"
            )
    return mics, fars


def _channels(file: AudioFile, number: int | None) -> list[int]:
    if number is None:
        return list(range(file.channels))
    if not isinstance(number, Integral) or not 1 <= number <= file.channels:
        raise SettingError(
            f"{file.path} has no channel {number!r}; count from 1 to {file.channels}"
        )
    return [number - 1]
