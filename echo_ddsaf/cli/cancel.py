"""`echo-ddsaf cancel`: one recorded pair."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echo_ddsaf._errors import EchoError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    DenoiseOption,
    EngineOption,
    JsonOption,
    MaxDelayOption,
    MaxReductionOption,
    NoHighPassOption,
    NoSuppressOption,
    TailOption,
    print_json,
    settings_from,
    tell,
)
from echo_ddsaf.cli._recorded import (
    CausalOption,
    FarChannelOption,
    FarRawEncodingOption,
    FarRawRateOption,
    FarTrackOption,
    ForceOption,
    MicChannelOption,
    MicTrackOption,
    OffsetOption,
    RawChannelsOption,
    RawEncodingOption,
    RawRateOption,
    long_task,
)

if TYPE_CHECKING:
    from echo_ddsaf.offline import CancelResult


def cancel(
    mic: Annotated[
        Path, typer.Option(metavar="FILE", readable=False, help="What the microphone heard.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "-o", "--output", metavar="FILE", help="The clean audio, or video, in this format."
        ),
    ],
    far: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            readable=False,
            help="What the loudspeaker played; by default a track or channel of --mic."
            " Repeat it for several.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw what was done in this picture.")
    ] = None,
    mic_track: MicTrackOption = None,
    far_track: FarTrackOption = None,
    mic_channel: MicChannelOption = None,
    far_channel: FarChannelOption = None,
    raw_rate: RawRateOption = None,
    raw_encoding: RawEncodingOption = None,
    raw_channels: RawChannelsOption = 1,
    far_raw_rate: FarRawRateOption = None,
    far_raw_encoding: FarRawEncodingOption = None,
    offset_ms: OffsetOption = None,
    causal: CausalOption = False,
    force: ForceOption = False,
    engine: EngineOption = "subband",
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    no_suppress: NoSuppressOption = False,
    denoise: DenoiseOption = False,
    max_reduction_db: MaxReductionOption = None,
    no_high_pass: NoHighPassOption = False,
    as_json: JsonOption = False,
) -> None:
    """Remove the far end's echo from a recorded microphone."""
    settings = settings_from(
        engine,
        tail_ms,
        max_delay_ms,
        no_suppress,
        denoise,
        max_reduction_db=max_reduction_db,
        no_high_pass=no_high_pass,
    )
    if far is None and not denoise and {mic_track, far_track, mic_channel, far_channel} == {None}:
        raise EchoError(f"no far end is named; {_ways_to_name_it(mic)}")
    from echo_ddsaf.offline import cancel_file
    from echo_ddsaf.offline._inputs import Choice, holds_far_end, raw_forms

    if far is None:
        raw, _ = raw_forms(raw_rate, raw_encoding, raw_channels, None, None)
        is_needed = not denoise or {far_track, far_channel} != {None}
        if is_needed or holds_far_end(mic, Choice(mic_track, mic_channel, raw)):
            far = [mic]
    with long_task("Cancelling") as progress:
        result = cancel_file(
            mic=mic,
            far=far,
            output=output,
            report=report,
            mic_track=mic_track,
            far_track=far_track,
            mic_channel=mic_channel,
            far_channel=far_channel,
            raw_rate=raw_rate,
            raw_encoding=raw_encoding,
            raw_channels=raw_channels,
            far_raw_rate=far_raw_rate,
            far_raw_encoding=far_raw_encoding,
            causal=causal,
            offset_ms=offset_ms,
            force=force,
            progress=progress,
            engine=engine,
            suppress=settings.suppress,
            tail_ms=tail_ms,
            max_delay_ms=max_delay_ms,
            denoise=denoise,
            max_reduction_db=max_reduction_db,
            high_pass=settings.high_pass,
        )
    for path, far_end in zip(far or [], result.far_ends, strict=True):
        if offset_ms is None and far_end.offset_ms:
            name = str(path) if result.far_ends[1:] else "The far end's file"
            tell(_explain_offset(name, far_end.offset_ms))
    if as_json:
        print_json(asdict(result))
    elif result.echo_found:
        print(_summary(result))
    elif denoise:
        print(f"Removed noise only. {_summary(result)}")
    tell(f"Wrote {output}" + (f" and {report}" if report else ""))


def _ways_to_name_it(mic: Path) -> str:
    from echo_ddsaf._audio_files import AudioFile

    with suppress(EchoError):
        if len((file := AudioFile(mic)).tracks) > 1:
            return (
                f"{mic} has {len(file.tracks)} audio tracks, {file.list_tracks()};"
                " choose with --mic-track and --far-track"
            )
    return "give --far FILE, or --far-track N or --far-channel N of the --mic file"


def _explain_offset(name: str, offset_ms: float) -> str:
    seconds = f"{abs(offset_ms) / 1000:.1f} s"
    if offset_ms > 0:
        return f"{name} starts about {seconds} after the microphone's."
    line = f"{name} starts about {seconds} before the microphone's."
    if -offset_ms <= DEFAULT_MAX_DELAY_MS:
        line += " If they were recorded together, check which is --mic and which is --far."
    return line


def _summary(result: "CancelResult") -> str:
    from echo_ddsaf.offline._report import removal_of

    line = removal_of(result)
    if result.delay_ms is not None:
        line += (
            f", delay {round(result.delay_ms)} ms for {result.delay_share:.0%} of the time,"
            f" drift {round(result.drift_ppm):+d} ppm for {result.drift_share:.0%}"
        )
    return line
