"""`echo-ddsaf check`: whether echo cancellation works on this microphone and loudspeaker."""

from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from echo_ddsaf._errors import EchoError
from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS
from echo_ddsaf.cli._common import (
    JsonOption,
    MaxDelayOption,
    TailOption,
    print_json,
    settings_from,
    tell,
)
from echo_ddsaf.cli.live._flags import BufferOption, InputOption, NoRealtimeOption, OutputOption
from echo_ddsaf.cli.live._process import quiet_libraries

if TYPE_CHECKING:
    from echo_ddsaf.live._run._check import CheckResult


def check(
    input_device: InputOption = None,
    output_device: OutputOption = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the echo before and after as a PNG.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a report that exists.")] = False,
    buffer_ms: BufferOption = None,
    no_realtime: NoRealtimeOption = False,
    tail_ms: TailOption = None,
    max_delay_ms: MaxDelayOption = DEFAULT_MAX_DELAY_MS,
    as_json: JsonOption = False,
) -> None:
    """Play some speech, and say whether this set-up works."""
    settings = settings_from("subband", tail_ms, max_delay_ms, False)
    from echo_ddsaf._audio_files import check_output, read_audio
    from echo_ddsaf.cli.live._meter import describe_route
    from echo_ddsaf.live._duplex import Block
    from echo_ddsaf.live._run import Options, Run
    from echo_ddsaf.live._run._check import CHECK_S, judge, write_check_sound

    if report is not None:
        if report.suffix.lower() != ".png":
            raise EchoError(f"{report} does not end in .png; the report is a PNG picture")
        check_output(report, force=force)
    with TemporaryDirectory(prefix="echo-ddsaf-") as name:
        folder = Path(name)
        options = Options(
            settings=settings,
            play=folder / "speech.wav",
            dump=folder,
            buffer_ms=buffer_ms,
            realtime=not no_realtime,
            input_device=input_device,
            output_device=output_device,
            real_only=True,
        )
        write_check_sound(folder / "speech.wav")
        with quiet_libraries(), Run(options) as run:
            route = run.route
            tell(f"{describe_route(route)}.")
            tell(f"Playing synthetic speech. Stay quiet for {CHECK_S:.0f} s.")
            while run.step():
                pass
        heard = Block(*(read_audio(folder / f"{signal}.wav")[0] for signal in Block._fields))
        result = judge(heard, run.rate, run.last_stats, max_delay_ms)
        if as_json:
            names = {"microphone": route.mic, "loudspeaker": route.speaker}
            print_json(asdict(result) | {role: it and it.name for role, it in names.items()})
        else:
            print("\n".join(_lines(result)), flush=True)
        if report is not None:
            from echo_ddsaf.offline._files import draw_dump

            draw_dump(folder, report, settings, _title(describe_route(route), result))
            tell(f"Wrote {report}")
    if not result.works:
        raise typer.Exit(1)


def _lines(result: "CheckResult") -> list[str]:
    clipping = f"{result.clipped_percent:.2g}% of the samples" if result.clipped_percent else "none"
    rows = {
        "Levels": f"echo {result.echo_db:.0f}, room noise {result.noise_db:.0f},"
        f" peak {result.peak_db:.0f} dBFS",
        "Clipping": clipping,
        "Delay": "no echo was found",
    }
    if result.delay_ms is not None:
        rows["Delay"] = f"{result.delay_ms:.0f} ms from the program to the microphone"
        rows["Drift"] = f"{round(result.drift_ppm)} ppm between the two clocks"
        rows["Echo removed"] = f"{result.echo_removed_db:.0f} dB, to {result.left_db:.0f} dBFS"
    rows["Dropouts"] = f"{result.xruns or 'none'}, with a buffer of {result.buffer_ms:.0f} ms"
    verdict = "This set-up works." if result.works else "This set-up does not work yet."
    if result.problem == "no_echo":
        verdict = "There was no echo to remove."
    advice = f"{result.advice[0].upper()}{result.advice[1:]}." if result.advice else None
    return [*(f"{k:<14}{v}" for k, v in rows.items()), "", verdict, advice or "Change nothing."]


def _title(route: str, result: "CheckResult") -> str:
    verdict = _lines(result)[-2]
    if result.delay_ms is None:
        return f"{route}\n{verdict}"
    return f"{route}\n{result.echo_removed_db:.0f} dB removed in the last 4 s of speech. {verdict}"
