"""The meter behind `Stats`: far-end activity, echo removed, and a near-end voice."""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import Record, kernel, record, records
from echo_ddsaf.canceller._alignment import Alignment, History
from echo_ddsaf.canceller._messages import make_energies
from echo_ddsaf.canceller._stats import Stats

# All decays are per hop of 4 ms.
_ERLE_DECAY = 0.996  # one second of far-end activity
_SMOOTHING = 0.85  # 25 ms
_TAIL_DECAY = 0.93  # 80 dB a second, like a lively room
_PEAK_DECAY = 0.999  # 1 dB a second
# The far end plays when it is above -75 dB of full scale and within 30 dB of its recent peak.
_SILENT_FAR_POWER = 3e-8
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


class Meter(NamedTuple):
    energies: Record  # (mics,)
    far: Record
    mics: Record  # (mics,)


def make_meter(mics: int) -> Meter:
    return Meter(
        energies=make_energies(mics),
        far=record(envelope=0.0, peak=0.0),
        mics=records(
            mics,
            echo_envelope=0.0,
            clean=0.0,
            noise=0.0,
            unmuted_hops=0,
            leak=1.0,
            loud_hops=0,
            voice_hops=0,
            speech_probability=0.0,
            mic_sum=0.0,
            error_sum=0.0,
            clean_sum=0.0,
        ),
    )


@kernel
def _follow_microphone(state: Record, hop: Record, far_peak: float, status: Record) -> None:
    found = status.found
    state.echo_envelope = max(hop.echo, _TAIL_DECAY * state.echo_envelope)
    state.clean = hop.clean + _SMOOTHING * (state.clean - hop.clean)
    state.unmuted_hops = state.unmuted_hops + 1 if hop.clean > _TINY else 0
    is_settled = state.unmuted_hops > _SETTLING_HOPS
    state.noise = min(state.noise * _NOISE_RISE, state.clean) if is_settled else state.clean
    if found and state.echo_envelope > _OVER_NOISE * state.noise:
        step = _LEAK_RISE if state.clean > state.leak * state.echo_envelope else _LEAK_FALL
        state.leak = min(max(state.leak * step, _MIN_LEAK), 1.0)
    expected = _OVER_NOISE * state.noise + _OVER_LEAK * state.leak * state.echo_envelope * found
    # While the search is on, or the filter is wrong, any sound may be the echo.
    unsure = status.has_echo and not found and far_peak > _AUDIBLE_FAR_POWER
    unsure |= (found and status.diverged) or status.mutes_new_sound
    state.loud_hops = state.loud_hops + 1 if state.clean > expected + _TINY and not unsure else 0
    state.speech_probability = 0.0 if unsure else state.clean / (state.clean + expected + _TINY)
    is_voice = state.loud_hops > _VOICE_ONSET_HOPS
    state.voice_hops = _VOICE_HOLD_HOPS if is_voice else max(state.voice_hops - 1, 0)

    if (
        status.far_active
        and not status.muted
        and not (found and (state.voice_hops or state.loud_hops))
    ):
        state.mic_sum = _ERLE_DECAY * state.mic_sum + hop.mic
        state.error_sum = _ERLE_DECAY * state.error_sum + hop.error
        state.clean_sum = _ERLE_DECAY * state.clean_sum + hop.clean


@kernel
def measure(meter: Meter, far_power: float, status: Record) -> None:
    """Take in one hop, once the engine has filled in its energies."""
    far = meter.far
    far.envelope = max(far_power, _TAIL_DECAY * far.envelope)
    far.peak = max(far.envelope, _PEAK_DECAY * far.peak)
    status.far_active = far.envelope > max(_SILENT_FAR_POWER, _ACTIVE_SHARE * far.peak)
    for mic in range(len(meter.mics)):
        _follow_microphone(meter.mics[mic], meter.energies[mic], far.peak, status)
    status.near_active = meter.mics[status.lead_mic].voice_hops > 0


def read_stats(meter: Meter, alignment: Alignment, history: History) -> Stats:
    # Each number is one aligned word, so another thread's kernel cannot tear it.
    status = dict(zip(alignment.status.dtype.names, alignment.status.item(), strict=True))
    found, ms_per_sample = status["found"], 1000 / alignment.layout.rate_hz
    mics = np.asarray(meter.mics)
    lead = mics[status["lead_mic"]]
    mic = float(lead["mic_sum"])
    # With no echo to tell a working microphone by, any of them may hold the voice.
    voice_hops = lead["voice_hops"] if found or len(mics) == 1 else mics["voice_hops"].max()
    return Stats(
        erle_db=10 * math.log10((mic + _TINY) / (lead["clean_sum"] + 1e-10 * mic + _TINY)),
        delay_ms=ms_per_sample * max(float(alignment.state["arrival"]), 0.0) if found else None,
        drift_ppm=1e6 * float(alignment.drift.state["ratio"]),
        converged=found and mic > _CONVERGED_RATIO * float(lead["error_sum"]),
        near_end_active=bool(voice_hops),
        nonfinite_samples=int(history.state["nonfinite_samples"]),
        speech_probability=float(lead["speech_probability"]),
        reference_late_ms=ms_per_sample * status["reference_late_samples"] or None,
    )
