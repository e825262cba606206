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
# With no network, a voice is output that stands 10 dB over the noise and 9 dB over the usual leak.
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
# With one, a voice starts once the probability's excess over a half sums to this much, which takes
# 64 ms when it is sure. It lasts while the probability is above a half.
_LIKELY = 0.5
_ONSET_EVIDENCE = 8.0
_TINY = 1e-20


class Meter(NamedTuple):
    has_network: bool
    energies: Record  # (mics,)
    far: Record
    mics: Record  # (mics,)


def make_meter(mics: int, has_network: bool = False) -> Meter:
    return Meter(
        has_network=has_network,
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
            evidence=0.0,
            voice_hops=0,
            speech_probability=0.0,
            mic_sum=0.0,
            error_sum=0.0,
            clean_sum=0.0,
        ),
    )


@kernel
def _judge_by_level(state: Record, hop: Record, far_peak: float, status: Record) -> float:
    """Count the hops whose output is more than noise and leak. Returns the share that is."""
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
    return 0.0 if unsure else float(state.clean / (state.clean + expected + _TINY))


@kernel
def _follow_microphone(meter: Meter, mic: int, status: Record) -> None:
    state, hop = meter.mics[mic], meter.energies[mic]
    state.speech_probability = _judge_by_level(state, hop, meter.far.peak, status)
    is_voice = state.loud_hops > _VOICE_ONSET_HOPS
    if meter.has_network:
        state.speech_probability = hop.speech_probability
        excess = hop.speech_probability - _LIKELY
        state.evidence = min(max(state.evidence + excess, 0.0), _ONSET_EVIDENCE)
        is_voice = excess > 0 and (state.voice_hops > 0 or state.evidence == _ONSET_EVIDENCE)
    state.voice_hops = _VOICE_HOLD_HOPS if is_voice else max(state.voice_hops - 1, 0)
    is_talked_over = status.found and (state.voice_hops or state.loud_hops)
    if status.far_active and not (status.muted or is_talked_over):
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
        _follow_microphone(meter, mic, status)
    status.near_active = meter.mics[status.lead_mic].voice_hops > 0


def read_stats(meter: Meter, alignment: Alignment, history: History) -> Stats:
    # Each number is one aligned word, so another thread's kernel cannot tear it.
    status = dict(zip(alignment.status.dtype.names, alignment.status.item(), strict=True))
    found, ms_per_sample = status["found"], 1000 / alignment.layout.rate_hz
    mics = np.asarray(meter.mics)
    lead = mics[status["lead_mic"]]
    mic = float(lead["mic_sum"])
    # With no echo to tell a working microphone by, any of them may hold the voice.
    heard = lead if found or len(mics) == 1 else mics[mics["speech_probability"].argmax()]
    voice_hops = lead["voice_hops"] if found or len(mics) == 1 else mics["voice_hops"].max()
    return Stats(
        erle_db=10 * math.log10((mic + _TINY) / (lead["clean_sum"] + 1e-10 * mic + _TINY)),
        delay_ms=ms_per_sample * max(float(alignment.state["arrival"]), 0.0) if found else None,
        drift_ppm=1e6 * float(alignment.drift.state["ratio"]),
        converged=found and mic > _CONVERGED_RATIO * float(lead["error_sum"]),
        near_end_active=bool(voice_hops),
        nonfinite_samples=int(history.state["nonfinite_samples"]),
        speech_probability=float(heard["speech_probability"]),
        reference_late_ms=ms_per_sample * status["reference_late_samples"] or None,
    )
