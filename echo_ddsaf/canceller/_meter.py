"""The meter behind `Stats`: far-end activity, echo removed, and a near-end voice."""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import Record, kernel, record, records
from echo_ddsaf.canceller._alignment import Alignment, History
from echo_ddsaf.canceller._layout import Layout
from echo_ddsaf.canceller._messages import WORKING_RATIO, make_energies, make_health
from echo_ddsaf.canceller._stats import Stats

# Echo removed is measured over the last one to two blocks of echo, so a leak is forgotten whole.
_BLOCK_HOPS = 160
# All decays are per hop of 4 ms.
_SMOOTHING = 0.85  # 25 ms
_TAIL_DECAY = 0.93  # 80 dB a second, like a lively room
_ENERGY_DECAY = 0.98  # 0.2 s
# The far end plays when it is above -75 dB of full scale and within 30 dB of its recent peak.
_SILENT_FAR_POWER = 3e-8
_AUDIBLE_FAR_POWER = 1e-5
_ACTIVE_SHARE = 1e-3
# The weights are worth saving, eight times a second, within 6 dB of the filter's recent best,
# which fades by 2 dB a second.
_REVIEW_HOPS = 32
_BEST_DECAY = 0.94
# Under this confidence in the delay, a new sound is more likely an echo than a voice.
_LEAST_CONFIDENCE = 0.1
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
# With one, a voice starts once the probability's excess over _SURE sums to this much, which takes
# 48 ms at best. It lasts while the probability is above _LIKELY. On validation calls, a shorter
# wait adds false starts, and one of up to 80 ms removes none.
_SURE, _LIKELY = 0.8, 0.5
_ONSET_EVIDENCE = 2.4
_TINY = 1e-20
_MIC, _ERROR = 0, 1  # places in `sums`
FILTER_FIGURES = "mic_energy", "echo_energy", "error_energy", "ratio", "best_ratio"  # of `health`


class Meter(NamedTuple):
    has_network: bool
    energies: Record  # (mics,)
    health: Record
    far: Record
    mics: Record  # (mics,)
    sums: Record  # (mics, 3): of the microphone's, the error's and the output's energy


def make_meter(layout: Layout, has_network: bool = False) -> Meter:
    mics = layout.mics
    return Meter(
        has_network=has_network,
        energies=make_energies(mics),
        far=record(envelope=0.0),
        health=make_health(layout.tail_hops),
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
            counted_hops=0,
            is_talked_over=False,
        ),
        sums=records(
            3 * mics,
            waiting=0.0,  # until a loud sound has proved to be no voice
            counted=0.0,
            older=0.0,  # the part of that from the block before this one
        ).reshape(mics, 3),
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
    unsure |= found and status.has_echo and status.confidence < _LEAST_CONFIDENCE
    state.loud_hops = state.loud_hops + 1 if state.clean > expected + _TINY and not unsure else 0
    return 0.0 if unsure else float(state.clean / (state.clean + expected + _TINY))


@kernel
def _follow_microphone(meter: Meter, mic: int, far_peak: float, status: Record) -> None:
    state, hop = meter.mics[mic], meter.energies[mic]
    state.speech_probability = _judge_by_level(state, hop, far_peak, status)
    is_voice = state.loud_hops > _VOICE_ONSET_HOPS
    if meter.has_network:
        state.speech_probability = hop.speech_probability
        excess = hop.speech_probability - _SURE
        state.evidence = min(max(state.evidence + excess, 0.0), _ONSET_EVIDENCE)
        goes_on = state.voice_hops > 0 and hop.speech_probability > _LIKELY
        is_voice = goes_on or state.evidence == _ONSET_EVIDENCE
    state.voice_hops = _VOICE_HOLD_HOPS if is_voice else max(state.voice_hops - 1, 0)


@kernel
def _count_echo(state: Record, sums: Record, hop: Record, status: Record) -> None:
    """Add a hop of playback to the sums, unless it holds a voice and the delay is not in doubt."""
    is_believed = state.is_talked_over or status.confidence > 1 - _LEAST_CONFIDENCE
    state.is_talked_over = state.voice_hops > 0 and is_believed and status.knows_room
    waits = not state.is_talked_over and 0 < state.loud_hops < _VOICE_HOLD_HOPS
    counts = not (state.is_talked_over or waits)
    state.counted_hops += counts
    for signal, energy in enumerate((hop.mic, hop.error, hop.clean)):
        s = sums[signal]
        s.counted += (s.waiting + energy) * counts
        s.waiting = (s.waiting + energy) * waits
        if counts and state.counted_hops % _BLOCK_HOPS == 0:
            s.older = s.counted = max(s.counted - s.older, 0.0)


@kernel
def _follow_filter(health: Record, hop: Record, hop_count: int) -> None:
    health.mic_energy = _ENERGY_DECAY * health.mic_energy + hop.mic
    health.echo_energy = _ENERGY_DECAY * health.echo_energy + hop.echo
    health.error_energy = _ENERGY_DECAY * health.error_energy + hop.error
    ratio = health.ratio = (health.mic_energy + _TINY) / (health.error_energy + _TINY)
    if hop_count % _REVIEW_HOPS == 0:
        health.best_ratio = max(_BEST_DECAY * health.best_ratio, ratio)
        health.is_at_best = ratio > max(health.best_ratio, 2 * WORKING_RATIO) / WORKING_RATIO


@kernel
def _forget_levels(meter: Meter) -> None:
    health = meter.health
    health.mic_energy = health.echo_energy = health.error_energy = health.best_ratio = 0.0
    meter.far.envelope, health.ratio = 0.0, 1.0
    for mic in range(len(meter.mics)):
        meter.mics[mic].echo_envelope = 0.0
        for s in meter.sums[mic]:
            s.waiting = s.counted = s.older = 0.0


@kernel
def measure(
    meter: Meter, history: History, far_power: float, can_learn: bool, status: Record
) -> None:
    """Take in one hop, once the engine has filled in its energies."""
    far, health, now, peak = meter.far, meter.health, history.state.samples, history.state.far_peak
    if history.state.has_recovered:
        _forget_levels(meter)
    far.envelope = max(far_power, _TAIL_DECAY * far.envelope)
    health.far_active = far.envelope > max(_SILENT_FAR_POWER, _ACTIVE_SHARE * peak)
    health.is_at_best = False
    is_heard, health.muted = health.far_active and can_learn, not can_learn
    for mic in range(len(meter.mics)):
        _follow_microphone(meter, mic, peak, status)
        if is_heard:
            _count_echo(meter.mics[mic], meter.sums[mic], meter.energies[mic], status)
    if is_heard and not 0 < status.learning < 0.5:
        _follow_filter(health, meter.energies[status.lead_mic], now // history.hop_samples)
    health.near_active = meter.mics[status.lead_mic].voice_hops > 0
    sums = meter.sums[status.lead_mic]
    works = sums[_MIC].counted > WORKING_RATIO * sums[_ERROR].counted
    fits = status.knows_room or health.ratio > WORKING_RATIO
    health.converged = status.found and fits and works


def read_stats(meter: Meter, alignment: Alignment, history: History) -> Stats:
    # Each number is one aligned word, so another thread's kernel cannot tear it.
    status = dict(zip(alignment.status.dtype.names, alignment.status.item(), strict=True))
    found, ms_per_sample = status["found"], 1000 / alignment.layout.rate_hz
    mics = np.asarray(meter.mics)
    lead = mics[status["lead_mic"]]
    mic, _, clean = np.asarray(meter.sums)["counted"][status["lead_mic"]].tolist()
    # With no echo to tell a working microphone by, any of them may hold the voice.
    heard = lead if found or len(mics) == 1 else mics[mics["speech_probability"].argmax()]
    voice_hops = lead["voice_hops"] if found or len(mics) == 1 else mics["voice_hops"].max()
    return Stats(
        erle_db=10 * math.log10((mic + _TINY) / (clean + 1e-10 * mic + _TINY)),
        delay_ms=ms_per_sample * max(float(alignment.placement.state["arrival"]), 0.0)
        if found
        else None,
        drift_ppm=1e6 * float(alignment.placement.drift.state["ratio"]),
        converged=bool(meter.health["converged"]),
        near_end_active=bool(voice_hops),
        nonfinite_samples=int(history.state["nonfinite_samples"]),
        speech_probability=float(heard["speech_probability"]),
        reference_late_ms=ms_per_sample * status["reference_late_samples"] or None,
    )
