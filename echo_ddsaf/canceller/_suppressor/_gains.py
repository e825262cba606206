"""Applies the network's gains to the filter's error, and adds comfort noise for what they take.

A step's gains are known only after its second hop. Its first hop leaves with the last step's gains,
and is amended a hop later, when just 2% of that frame's weight has been played. So the gains fit
the very sound that the network has seen, and no latency is added.
"""

from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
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
)
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ, HOPS_PER_FRAME, Layout
from echo_ddsaf.canceller._suppressor import _comb, _features, _network, _noise_floor
from echo_ddsaf.canceller._suppressor._bands import SINGLE_BINS, STEP_HOPS, STEP_MS, band_groups

# The room's noise stays at this share of its amplitude, whether or not there is echo over it.
_NOISE_KEPT = 0.35
# Every leak and cut in the voice stands out against digital silence, so the denoiser keeps a trace.
_TRACE_KEPT = 0.03
# A band's mean noise power over the minimum that is tracked.
_NOISE_BIAS = 2.0
# Up to this many times the noise floor, the room's own noise is kept. Above, it is synthesised.
_QUIET_RATIO = 2.0
# A band that is further under its noise floor than this was turned down, and gets less.
_MOST_COMFORT = 16.0
# With no far end for 4 s, or no echo of it, the suppressor fades out over 1 s.
_HOLD_STEPS = 4000 // STEP_MS
_FADE = STEP_MS / 1000
_UNLIKELY = 0.01  # an echo with less probability, here or at another delay, needs nothing
_NOISE_TABLE = constant(np.random.default_rng(0).standard_normal(8192) * np.sqrt(0.5))
_TINY = 1e-20

_GAINS = fields(gain=REAL, comfort_noise=REAL)  # the second is an amplitude


class Suppressor(NamedTuple):
    is_on: bool
    denoises: bool
    expects_echo: bool  # the caller has said so
    least_gain: float
    noise_kept: float
    features: _features.Features
    noise: _noise_floor.NoiseFloor
    network: _network.Network
    comb: _comb.Comb
    by_band: Table  # scratch (groups of bands,)
    by_bin: Table  # (mics, groups of bins)
    clean: Table  # (mics, groups of bins): the result
    amendment: Table  # likewise: what the last hop's result lacked
    state: Record


def make_suppressor(layout: Layout, is_on: bool, denoise: bool) -> Suppressor:
    by_bin = Table.zeros(_GAINS, layout.mics, layout.groups)
    by_bin.write(1, "gain")
    groups = band_groups(layout)
    return Suppressor(
        is_on=is_on,
        denoises=denoise,
        expects_echo=layout.echo_prior > 1 - _UNLIKELY,
        least_gain=layout.least_gain,
        noise_kept=_TRACE_KEPT if denoise else _NOISE_KEPT,
        features=_features.make_features(layout),
        noise=_noise_floor.make_noise_floor(layout.mics, groups),
        network=_network.make_network(_network.shipped_weights(denoise), layout.mics, groups),
        comb=_comb.make_comb(layout.mics),
        by_band=Table.zeros(_GAINS, groups),
        by_bin=by_bin,
        clean=Table.zeros(COMPLEX, layout.mics, layout.groups),
        amendment=Table.zeros(COMPLEX, layout.mics, layout.groups),
        state=record(strength=0.0, hold_steps=0, random=1),
    )


@kernel
def _set_gains(p: Suppressor, mic: int, status: Record) -> None:
    """Turn the network's gains into each bin's gain and comfort noise."""
    # The network takes a first sound for a headset's user, unless the caller knows better.
    is_closed = p.expects_echo and status.has_echo and not status.found
    is_closed &= status.recent_far_power > _features.QUIET_FAR * BINS_TO_8_KHZ
    for group in range(len(p.by_band)):
        error, noise = p.features.powers[group].error, _NOISE_BIAS * p.noise.bands[mic, group].power
        quiet = smaller(_QUIET_RATIO * noise / (error + _TINY), 1)
        gain = p.network.gains[group] * (0.0 if is_closed else 1.0)
        gain = larger(gain, larger(p.noise_kept * quiet, p.least_gain))
        gain = p.by_band[group].gain = 1 - p.state.strength * (1 - gain)
        missing = larger(p.noise_kept**2 - gain * gain, 0) * smaller(noise, _MOST_COMFORT * error)
        # Unrelated frames overlap by power, not by amplitude.
        p.by_band[group].comfort_noise = sqrt(HOPS_PER_FRAME * missing)
    for group in range(SINGLE_BINS // WIDTH):
        p.by_bin[mic, group] = p.by_band[group]
    for band in range(SINGLE_BINS, len(p.by_band) * WIDTH):
        for k in range(p.features.edges[band], p.features.edges[band + 1]):
            p.by_bin[mic, single(k)] = p.by_band[single(band)]


@inline_kernel
def _white_noise(p: Suppressor) -> Lanes:
    p.state.random = p.state.random * 48271 % 2147483647  # the MINSTD generator
    return load(_NOISE_TABLE, p.state.random % (_NOISE_TABLE.size - WIDTH))


@kernel
def _apply(p: Suppressor, mic: int, hop_count: int, error: Table, clean: Table) -> None:
    for group in range(len(error)):
        gains, noise = p.by_bin[mic, group], complex_lanes(_white_noise(p), _white_noise(p))
        clean[group] = error[group] * gains.gain + noise * gains.comfort_noise
    _comb.sharpen(p.comb, p.features.pitch, mic, hop_count, clean)


@kernel
def _follow_need(state: Record, status: Record, health: Record, denoises: bool) -> None:
    is_needed = (health.far_active or status.elsewhere > _UNLIKELY) and status.has_echo
    state.hold_steps = _HOLD_STEPS if is_needed else max(state.hold_steps - 1, 0)
    state.strength = 1.0 if state.hold_steps else max(state.strength - _FADE, 0.0)
    if status.echo_probability < _UNLIKELY:
        state.hold_steps, state.strength = 0, 0.0
    if denoises:
        state.strength = 1.0


@kernel
def _step(p: Suppressor, mic: int, status: Record, health: Record, hop: Record, step: int) -> None:
    f, runs_trunk = p.features, step % p.network.weights.trunk_steps == 0
    _features.describe(f, mic, status, health)
    _noise_floor.track(p.noise, mic, f.powers, health.converged)
    if runs_trunk or p.state.strength:
        _network.take_in(p.network, f.of_bands)
    if runs_trunk:
        hop.speech_probability = _network.run_trunk(p.network, mic, f.of_whole)
    if p.state.strength:
        _network.find_gains(p.network, mic, f.of_bands)
        _set_gains(p, mic, status)
        _comb.tune(p.comb, f.pitch, mic, hop.speech_probability, p.by_bin[mic], p.least_gain)
    else:
        _comb.forget(p.comb, mic)


@kernel
def suppress(
    p: Suppressor,
    signals: Table,
    error: Table,
    status: Record,
    health: Record,
    energies: Record,
    hop_count: int,
) -> bool:
    """Turn the engine's `error` into `clean`, and note its energy for each microphone.

    Returns whether there is an `amendment`.
    """
    mics, groups = error.shape
    step, hop_of_step = divmod(hop_count - 1, STEP_HOPS)
    for mic in range(mics):
        _features.gather(p.features, mic, signals[mic], error[mic], hop_of_step)
    ends_step = hop_of_step == STEP_HOPS - 1
    if ends_step:
        _follow_need(p.state, status, health, p.denoises)
        for mic in range(mics):
            _step(p, mic, status, health, energies[mic], step)
    for mic in range(mics):
        if p.state.strength and ends_step:
            _apply(p, mic, hop_count - 1, p.features.past[mic, 0], p.amendment[mic])
            for group in range(groups):
                p.amendment[mic, group] -= p.clean[mic, group]
        if p.state.strength:
            _apply(p, mic, hop_count, error[mic], p.clean[mic])
        else:
            for group in range(groups):
                p.clean[mic, group] = error[mic, group]
        energy = splat(0)
        for group in range(groups):
            energy += power(p.clean[mic, group])
        energies[mic].clean = total(energy)
    return bool(ends_step and p.state.strength > 0)
