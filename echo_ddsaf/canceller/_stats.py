"""What the canceller reports about itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stats:
    """A snapshot of an `EchoCanceller`.

    Attributes
    ----------
    erle_db
        Microphone power over output power, in about the last second in which the far end played
        and nobody talked over it. 0 before that. While the delay is in doubt, a sound is echo.
    delay_ms
        From the far end to the first strong arrival of its echo. None until an echo is found.
    drift_ppm
        The clock drift being removed: positive when the delay grows, 0 with one clock.
    converged
        The learned room fits, and the adaptive filter alone removes at least 6 dB of the echo.
    near_end_active
        `speech_probability` is high, or was within the last 0.2 s.
    nonfinite_samples
        Input samples that were NaN, infinite or beyond 65536, and were taken as zero.
    reference_late_ms
        By how much the reference trails its own echo, or None. A larger `lookahead_ms` cures it.
    speech_probability
        From 0 to 1: someone at the near end is speaking, whether or not anything plays. It comes
        from the suppressor's network. With no suppressor it only says how far the output stands
        over the noise and the usual leak of echo, so any loud sound raises it.
    """

    erle_db: float = 0.0
    delay_ms: float | None = None
    drift_ppm: float = 0.0
    converged: bool = False
    near_end_active: bool = False
    nonfinite_samples: int = 0
    reference_late_ms: float | None = None
    speech_probability: float = 0.0
