"""Cancelling the echo in files."""

import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from echo_ddsaf._audio_files import AudioWriter, StrPath, atomic_path, check_output
from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS, Engine, Settings
from echo_ddsaf.offline._cleaning import clean_pair
from echo_ddsaf.offline._inputs import Choice, open_inputs, raw_forms
from echo_ddsaf.offline._pair import Options
from echo_ddsaf.offline._result import CancelResult
from echo_ddsaf.offline._streams import Progress


def cancel_file(
    *,
    mic: StrPath,
    far: StrPath | Sequence[StrPath] | None,
    output: StrPath,
    report: StrPath | None = None,
    mic_track: int | None = None,
    far_track: int | None = None,
    mic_channel: int | None = None,
    far_channel: int | None = None,
    raw_rate: int | None = None,
    raw_encoding: str | None = None,
    raw_channels: int = 1,
    far_raw_rate: int | None = None,
    far_raw_encoding: str | None = None,
    causal: bool = False,
    offset_ms: float | None = None,
    force: bool = False,
    engine: Engine = "subband",
    suppress: bool | None = None,
    tail_ms: float | None = None,
    max_delay_ms: float = DEFAULT_MAX_DELAY_MS,
    denoise: bool = False,
    max_reduction_db: float | None = None,
    high_pass: bool = True,
    progress: Progress | None = None,
) -> CancelResult:
    """Write `mic` without the echo of `far` to `output`, with its rate, length and timing.

    The inputs are any audio or video files, and the ending of `output` chooses its format. With a
    video's ending it also gets the picture and the other streams of `mic`, unchanged.

    Parameters
    ----------
    far
        One file, or up to 8 that were played at once, each with its own offset, delay and drift.
    report
        A PNG to draw what was done in.
    mic_track, far_track
        The audio track to take from a file that has several, counted from 1.
    mic_channel, far_channel
        The one channel to take from each file, counted from 1. If `mic` and `far` are one file,
        the side without a number gets the other channels.
    raw_rate, raw_encoding, raw_channels
        The form of any input that has no header. The encoding is s16le, s16be, s24le, s32le,
        f32le, f64le, u8, mulaw or alaw.
    far_raw_rate, far_raw_encoding
        The far end's, if they differ from those.
    causal
        Do exactly what a live `EchoCanceller` would: no search for an offset, no second pass.
    offset_ms
        Play the far end this much later (earlier if negative), and do not search.
    force
        Replace an existing output. An input is never replaced.
    engine, suppress, tail_ms, max_delay_ms, max_reduction_db, high_pass
        As for `EchoCanceller`.
    denoise
        Remove noise as well, even from a microphone that holds no echo. `far` may then be None.
    progress
        Called often with the share that is done, 0 to 1. If it raises, the work stops.

    Raises
    ------
    EchoError
        With one line of cause and remedy. After any exception no output has been made or changed.

    Warns
    -----
    UserWarning
        If there is no echo, the far file holds the microphone's voice, an input is cut short or
        mislabelled, or samples had to be limited.
    """
    settings = Settings(
        engine,
        suppress,
        tail_ms,
        max_delay_ms,
        denoise=denoise,
        max_reduction_db=max_reduction_db,
        high_pass=high_pass,
    )
    options = Options(settings, causal, offset_ms)
    paths = [] if far is None else [far] if isinstance(far, str | os.PathLike) else list(far)
    if not paths and not denoise:
        raise SettingError("far is None; name what the loudspeaker played, or give denoise=True")
    mic_raw, far_raw = raw_forms(
        raw_rate, raw_encoding, raw_channels, far_raw_rate, far_raw_encoding
    )
    mics, fars = Choice(mic_track, mic_channel, mic_raw), Choice(far_track, far_channel, far_raw)
    return clean_file(
        mic, mics, paths, fars, output, options, report=report, force=force, progress=progress
    )


def clean_file(
    mic: StrPath,
    mic_choice: Choice,
    fars: Sequence[StrPath],
    far_choice: Choice,
    output: StrPath,
    options: Options,
    *,
    report: StrPath | None = None,
    force: bool,
    progress: Progress | None,
    title: str | None = None,
) -> CancelResult:
    """`title` takes the place of the names and the figures over the report."""
    source, heard, played = open_inputs(mic, mic_choice, fars, far_choice)
    inputs = (mic, *fars)
    check_output(output, inputs=inputs, force=force)
    if report is not None:
        if Path(report).suffix.lower() != ".png":
            raise EchoError(f"{report} does not end in .png; the report is a PNG picture")
        check_output(report, inputs=(*inputs, output), force=force)
    writer = AudioWriter(
        output, heard.rate, heard.channels, source.subtype, source.counted_frames, source
    )
    with ExitStack() as outputs:
        picture = None if report is None else outputs.enter_context(atomic_path(report))
        outputs.enter_context(writer)
        result, timeline = clean_pair(
            heard,
            played,
            options,
            writer.write,
            progress or (lambda _: None),
            spectrograms=bool(report),
        )
        if picture is not None:
            from echo_ddsaf.offline._report.picture import draw_report  # matplotlib is slow to load

            names = [Path(side.name).name for side in (heard, *played)]
            draw_report(picture, timeline, result, names, title, denoised=options.settings.denoise)
    return replace(result, clipped_samples=writer.clipped_samples)


def draw_dump(folder: Path, report: StrPath, settings: Settings, title: str) -> None:
    """The report of a live run that has been judged already, under that judgement as its title."""
    with warnings.catch_warnings(action="ignore"):
        clean_file(
            folder / "mic.wav",
            Choice(),
            [folder / "far.wav"],
            Choice(),
            folder / "replay.wav",
            Options(settings, causal=True),
            report=report,
            force=True,
            progress=None,
            title=title,
        )
