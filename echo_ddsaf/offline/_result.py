"""What a finished recording is told about itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FarEnd:
    """What was found of one far end. The fields mean what those of `CancelResult` do."""

    echo_found: bool
    offset_ms: float


@dataclass(frozen=True)
class CancelResult:
    """The outcome of `cancel_file`. Its fields are the keys of `echo-ddsaf cancel --json`.

    Attributes
    ----------
    echo_found
        Whether the microphone holds an echo of the far end.
    swapped
        Whether the far end looks like an echo of the microphone instead.
    erle_db
        Microphone energy over output energy, where the canceller heard no near-end voice.
    reduction_db
        The same over the whole recording. A near-end voice, rightly kept, lowers it.
    offset_ms
        How much later the far end had to be played to line up; 0 if the files start together.
    delay_ms
        The echo's median delay after that offset; None if the canceller found none.
    drift_ppm
        The median drift between the two clocks.
    duration_s
        The length of the microphone and of the output.
    clipped_samples
        Output samples that were limited to full scale.
    erle_share, delay_share, drift_share
        The share of the recording, 0 to 1, that `erle_db` was measured on, in which the delay is
        within 5 ms of `delay_ms`, and in which the drift is within 10 ppm of `drift_ppm`.
    far_ends
        One for each far end, in order. Offset, delay and drift above are of the first with an echo.
    """

    echo_found: bool
    swapped: bool
    erle_db: float
    reduction_db: float
    offset_ms: float
    delay_ms: float | None
    drift_ppm: float
    duration_s: float
    clipped_samples: int = 0
    erle_share: float = 0.0
    delay_share: float = 0.0
    drift_share: float = 0.0
    far_ends: tuple[FarEnd, ...] = ()
