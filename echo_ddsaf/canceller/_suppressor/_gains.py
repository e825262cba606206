"""Applies the network's gains to the filter's error, and adds comfort noise for what they take."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Lanes,
    Record,
    Table,
    complex_lanes,
    constant,
    fields,
    inline_kernel,
    kernel,
    larger,
    load,
    power,
    record,
    single,
    smaller,
    splat,
    sqrt,
    total,
    zeros,
)
from echo_ddsaf.canceller._layout import HOPS_PER_FRAME, Layout
from echo_ddsaf.canceller._suppressor import _features, _noise_floor
from echo_ddsaf.canceller._suppressor._bands import GROUPS
from echo_ddsaf.canceller._suppressor._features import STEP_HOPS, STEP_MS, Features
from echo_ddsaf.canceller._suppressor._network import (
    Network,
    advance,
    find_gains,
    make_network,
    shipped_weights,
)
from echo_ddsaf.canceller._suppressor._noise_floor import NoiseFloor


class Rules(NamedTuple):
    """The fixed rules that follow the network."""

    # Training fears a lost voice most, so an unsure gain comes out high. Its odds are scaled.
    odds: float
    # Within a voice the network's gains are broad. A Wiener gain, for a leak of this share of the
    # echo estimate's power, also clears the gaps between the harmonics.
    leak: float
    # The room's noise stays at this share of its amplitude, whether or not there is echo over it.
    noise_kept: float
    # Below this probability of speech, every gain falls in proportion.
    gate: float
    # The share of the error's amplitude that may be taken. Training sets it to zero.
    deepest_cut: float = 1.0


_ECHO_RULES = Rules(odds=0.7, leak=0.014, noise_kept=0.45, gate=0.5)
# Every leak and cut in the voice stands out against digital silence, so a trace of noise stays.
_DENOISE_RULES = Rules(odds=0.6, leak=0.025, noise_kept=0.07, gate=0.35)
# The gate closes by 5 dB a second, so that a word's faint end and the next word's start pass.
_GATE_DECAY = 0.995
# A hole's echo is only estimated, so a band is closed up to this many times the estimate.
_HOLE_MARGIN = 40.0
_HOLE_MARGIN_UNDER_VOICE = 4.0
# A band's mean noise power over the minimum that is tracked.
_NOISE_BIAS = 2.0
# Up to this many times the noise floor, the room's own noise is kept. Above, it is synthesised.
_QUIET_RATIO = 2.0
# With no far end for 4 s, or no echo of it, the suppressor fades out over 1 s.
_HOLD_STEPS = 4000 // STEP_MS
_FADE = STEP_MS / 1000
_NO_ECHO = 0.01  # under this probability of an echo it stops at once
# Once it has, only the speech probability is wanted, and the network takes every second step.
_LISTENING_STEPS = 2
_NOISE_TABLE = constant(np.random.default_rng(0).standard_normal(8192) * np.sqrt(0.5))
_TINY = 1e-20

_GAINS = fields(gain=REAL, comfort_noise=REAL)  # the second is an amplitude


class Suppressor(NamedTuple):
    is_on: bool
    denoises: bool
    least_gain: float
    rules: Rules
    features: Features
    noise: NoiseFloor
    network: Network
    by_band: Table  # scratch (groups of bands,)
    by_bin: Table  # (mics, groups of bins)
    clean: Table  # (mics, groups of bins): the result
    openness: Floats  # (mics,): of the gate
    state: Record


def make_suppressor(layout: Layout, is_on: bool, denoise: bool) -> Suppressor:
    by_bin = Table.zeros(_GAINS, layout.mics, layout.groups)
    by_bin.write(1, "gain")
    return Suppressor(
        is_on=is_on,
        denoises=denoise,
        least_gain=layout.least_gain,
        rules=_DENOISE_RULES if denoise else _ECHO_RULES,
        features=_features.make_features(layout),
        noise=_noise_floor.make_noise_floor(layout.mics),
        network=make_network(shipped_weights(denoise), layout.mics),
        by_band=Table.zeros(_GAINS, GROUPS),
        by_bin=by_bin,
        clean=Table.zeros(COMPLEX, layout.mics, layout.groups),
        openness=zeros(layout.mics),
        state=record(strength=0.0, hold_steps=0, random=1),
    )


@kernel
def _set_gains(p: Suppressor, mic: int, speech_probability: float, health: Record) -> None:
    """Turn the network's gains into each bin's gain and comfort noise."""
    margin = _HOLE_MARGIN_UNDER_VOICE if health.near_active else _HOLE_MARGIN
    odds, leak, noise_kept = p.rules.odds, p.rules.leak, p.rules.noise_kept
    cut = p.rules.deepest_cut * p.state.strength
    held = p.openness[mic] * _GATE_DECAY
    p.openness[mic] = max(speech_probability / p.rules.gate, held, _TINY)
    openness = min(p.openness[mic], 1.0)
    for group in range(p.features.groups):
        powers, gain = p.features.powers[mic, group], p.network.gains[group]
        error, noise = powers.error, _NOISE_BIAS * p.noise.bands[mic, group].power
        gain *= openness * odds / (1 - (1 - odds) * gain)
        gain *= error / (error + leak * powers.echo + _TINY)
        gain *= larger(1 - margin * powers.missing_echo / (error + _TINY), 0)
        quiet = smaller(_QUIET_RATIO * noise / (error + _TINY), 1)
        gain = larger(gain, larger(noise_kept * quiet, p.least_gain))
        gain = p.by_band[group].gain = 1 - cut * (1 - gain)
        missing = larger(noise_kept**2 - gain * gain, 0) * smaller(noise, 16 * error)
        # Unrelated frames overlap by power, not by amplitude.
        p.by_band[group].comfort_noise = sqrt(HOPS_PER_FRAME * missing)
    p.by_bin[mic, 0] = p.by_band[0]  # these bands are single bins
    for band in range(WIDTH, p.features.groups * WIDTH):
        for k in range(p.features.edges[band], p.features.edges[band + 1]):
            p.by_bin[mic, single(k)] = p.by_band[single(band)]


@inline_kernel
def _white_noise(p: Suppressor) -> Lanes:
    p.state.random = p.state.random * 48271 % 2147483647  # the MINSTD generator
    return load(_NOISE_TABLE, p.state.random % (_NOISE_TABLE.size - WIDTH))


@kernel
def _follow_need(state: Record, status: Record, health: Record, denoises: bool) -> None:
    is_needed = (health.far_active or status.learning < 1 - _NO_ECHO) and status.has_echo
    state.hold_steps = _HOLD_STEPS if is_needed else max(state.hold_steps - 1, 0)
    state.strength = 1.0 if state.hold_steps else max(state.strength - _FADE, 0.0)
    if status.echo_probability < _NO_ECHO:
        state.hold_steps, state.strength = 0, 0.0
    if denoises:
        state.strength = 1.0


@kernel
def _step(
    p: Suppressor,
    mic: int,
    can_learn: bool,
    status: Record,
    health: Record,
    energies: Record,
    step: int,
) -> None:
    f = p.features
    _features.pool(f, mic)
    _noise_floor.track(p.noise, mic, f.powers[mic], health.converged)
    _features.describe(f, mic, p.noise.bands[mic], status, health, can_learn)
    if p.state.strength or step % _LISTENING_STEPS == 0:
        energies.speech_probability = advance(p.network, mic, f.values)
        if p.state.strength:
            find_gains(p.network, mic, f.by_band, f.groups)
            _set_gains(p, mic, energies.speech_probability, health)


@kernel
def suppress(
    p: Suppressor,
    signals: Table,
    error: Table,
    can_learn: NDArray[np.bool_],
    status: Record,
    health: Record,
    energies: Record,
    hop_count: int,
) -> None:
    """Turn the engine's `error` into `clean`, and note its energy for each microphone."""
    mics, groups = error.shape
    _features.gather(p.features, signals, error, (hop_count - 1) % STEP_HOPS == 0)
    if hop_count % STEP_HOPS == 0:
        _follow_need(p.state, status, health, p.denoises)
        for mic in range(mics):
            _step(p, mic, can_learn[mic], status, health, energies[mic], hop_count // STEP_HOPS)
    for mic in range(mics):
        energy = splat(0)
        for group in range(groups):
            clean, gains = error[mic, group], p.by_bin[mic, group]
            if p.state.strength:
                clean *= gains.gain
                clean += complex_lanes(_white_noise(p), _white_noise(p)) * gains.comfort_noise
            p.clean[mic, group] = clean
            energy += power(clean)
        energies[mic].clean = total(energy)
