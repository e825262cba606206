"""What `simulate` and `demo` print."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from echo_ddsaf.cli._common import print_json

if TYPE_CHECKING:
    from echo_ddsaf._scenes.run import SceneFigures


def print_figures(figures: "SceneFigures", *, as_json: bool) -> None:
    if as_json:
        print_json(asdict(figures))
        return
    if figures.erle_db is not None:
        print(f"Echo removed  {figures.erle_db:.1f} dB while only the far end talks")
    if figures.voice_change_db is not None:
        print(f"Voice kept    its level changed by {figures.voice_change_db:+.1f} dB")
    if figures.voice_to_echo_after_db is not None:
        print(
            f"Double talk   voice over echo was {figures.voice_to_echo_before_db:+.1f} dB"
            f" and is now {figures.voice_to_echo_after_db:+.1f} dB"
        )
    delay = "none found" if figures.delay_ms is None else f"{figures.delay_ms:.1f} ms"
    print(f"Delay         {delay}")
    if figures.misalignment_db is not None:
        print(f"Misalignment  {figures.misalignment_db:.1f} dB at the end")
