"""What the canceller reports about itself, and the meter behind it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from echo_ddsaf.canceller._alignment import Alignment
from echo_ddsaf.canceller._compile import Record, kernel, record
from echo_ddsaf.canceller._history import History
from echo_ddsaf.canceller._reference import Reference

# All decays are per hop of 4 ms.
_ERLE_DECAY = 0.996  # one second of far-end activity
_SMOOTHING = 0.85  # 25 ms
_TAIL_DECAY = 0.93  # 80 dB a second, like a lively room
_PEAK_DECAY = 0.999  # 1 dB a second
# The far end plays when it is above -75 dB of full scale and within 30 dB of its recent peak.
SILENT_FAR_POWER = 3e-8
_AUDIBLE_FAR_POWER = 1e-5
_ACTIVE_SHARE = 1e-3
_CONVERGED_RATIO = 4.0  # 6 dB from the filter alone
# A voice is output that stands 10 dB over the noise and 9 dB over the usual leak of echo.
_OVER_NOISE = 10.0
_OVER_LEAK = 8.0
_NOISE_RISE = 1.003  # 3 dB a second
_SETTLING_HOPS = 20  # until then the smoothed power is still climbing from zero
# The leak moves down ten times faster than up, so double talk hardly raises it.
_LEAK_FALL = 0.97
_LEAK_RISE = 1.003
_MIN_LEAK = 3e-3
_VOICE_ONSET_HOPS = 6
_VOICE_HOLD_HOPS = 50
_TINY = 1e-20


@dataclass(frozen=True)
class Stats:
    """A snapshot of an `EchoCanceller`.

    Attributes
    ----------
    erle_db
        Microphone power over output power, in about the last second in which the far end played
        and nobody talked over it. 0 before that.
    delay_ms
        From the far end to the first strong arrival of its echo. None until an echo is found.
    drift_ppm
        The clock drift being removed: positive when the delay grows, 0 with one clock.
    converged
        An echo is found, and the adaptive filter alone removes at least 6 dB of it.
    near_end_active
        The output holds more than noise and leftover echo, or did within the last 0.2 s.
    nonfinite_samples
        Input samples that were NaN, infinite or beyond 65536, and were taken as zero.
    """

    erle_db: float = 0.0
    delay_ms: float | None = None
    drift_ppm: float = 0.0
    converged: bool = False
    near_end_active: bool = False
    nonfinite_samples: int = 0
    reference_late_ms: float | None = None


class Meter(NamedTuple):
    # Of the latest hop, filled in by the engine, in any one unit. `steady` is the error that the
    # path as learned would leave, with no guard.
    energies: Record
    now: Record


def make_meter() -> Meter:
    return Meter(
        energies=record(mic=0.0, echo=0.0, error=0.0, steady=0.0, clean=0.0, far_active=False),
        now=record(
            far_envelope=0.0,
            far_peak=0.0,
            echo_envelope=0.0,
            clean=0.0,
            noise=0.0,
            unmuted_hops=0,
            leak=1.0,
            loud_hops=0,
            voice_hops=0,
            mic_sum=0.0,
            error_sum=0.0,
            clean_sum=0.0,
        ),
    )


@kernel
def measure(meter: Meter, reference: Reference, found: bool, health: Record) -> None:
    """Take in one hop, once the engine has filled in its energies."""
    now, hop = meter.now, meter.energies
    far_power = 0.0
    for speaker in range(len(reference.samples)):
        for n in range(reference.span_samples - reference.hop_samples, reference.span_samples):
            far_power += reference.samples[speaker, n] ** 2
    now.far_envelope = max(far_power / reference.hop_samples, _TAIL_DECAY * now.far_envelope)
    now.far_peak = max(now.far_envelope, _PEAK_DECAY * now.far_peak)
    hop.far_active = now.far_envelope > max(SILENT_FAR_POWER, _ACTIVE_SHARE * now.far_peak)

    now.echo_envelope = max(hop.echo, _TAIL_DECAY * now.echo_envelope)
    now.clean = hop.clean + _SMOOTHING * (now.clean - hop.clean)
    now.unmuted_hops = now.unmuted_hops + 1 if hop.clean > _TINY else 0
    is_settled = now.unmuted_hops > _SETTLING_HOPS
    now.noise = min(now.noise * _NOISE_RISE, now.clean) if is_settled else now.clean
    if found and now.echo_envelope > _OVER_NOISE * now.noise:
        step = _LEAK_RISE if now.clean > now.leak * now.echo_envelope else _LEAK_FALL
        now.leak = min(max(now.leak * step, _MIN_LEAK), 1.0)
    expected = _OVER_NOISE * now.noise + _OVER_LEAK * now.leak * now.echo_envelope * found
    # While the search is on, or the filter is wrong, any sound may be the echo.
    unsure = health.has_echo and not found and now.far_peak > _AUDIBLE_FAR_POWER
    unsure |= found and health.misfit
    now.loud_hops = now.loud_hops + 1 if now.clean > expected + _TINY and not unsure else 0
    is_voice = now.loud_hops > _VOICE_ONSET_HOPS
    now.voice_hops = _VOICE_HOLD_HOPS if is_voice else max(now.voice_hops - 1, 0)

    if hop.far_active and not (found and (now.voice_hops or now.loud_hops)):
        now.mic_sum = _ERLE_DECAY * now.mic_sum + hop.mic
        now.error_sum = _ERLE_DECAY * now.error_sum + hop.error
        now.clean_sum = _ERLE_DECAY * now.clean_sum + hop.clean


def read_stats(meter: Meter, alignment: Alignment, history: History) -> Stats:
    # Each number is one aligned word, so another thread's kernel cannot tear it.
    now, found = meter.now, bool(alignment.now["found"])
    mic = float(now["mic_sum"])
    arrival_ms = 1000 * max(float(alignment.now["arrival"]), 0.0) / alignment.layout.rate_hz
    return Stats(
        erle_db=10 * math.log10((mic + _TINY) / (now["clean_sum"] + 1e-10 * mic + _TINY)),
        delay_ms=arrival_ms if found else None,
        drift_ppm=1e6 * float(alignment.drift.now["ratio"]),
        converged=found and mic > _CONVERGED_RATIO * float(now["error_sum"]),
        near_end_active=bool(now["voice_hops"]),
        nonfinite_samples=int(history.now["nonfinite_samples"]),
    )
