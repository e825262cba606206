"""Moves the belief on by one hop, and says what follows from it: the status, and the changes."""

from echo_ddsaf._kernels import Floats, Record, Table, kernel
from echo_ddsaf.canceller._alignment import _belief, _correlator, _direction, _drift, _matcher
from echo_ddsaf.canceller._alignment._belief import SURE
from echo_ddsaf.canceller._alignment._history import History, append_far
from echo_ddsaf.canceller._alignment._parts import Alignment
from echo_ddsaf.canceller._alignment._placement import (
    add_path,
    can_reach,
    jump,
    refine,
    slide,
    slip_of,
)
from echo_ddsaf.canceller._alignment._search import (
    DECAY,
    GOOD_FIT,
    REVIEW_STEPS,
    SETTLING_HOPS,
    acquire,
    correlate,
)
from echo_ddsaf.canceller._alignment._whitening import STEP_HOPS, forget_levels
from echo_ddsaf.canceller._layout import HOP_MS, HOPS_PER_FRAME, SILENT_FAR_POWER
from echo_ddsaf.canceller._messages import WORKING_RATIO

# The log likelihood of no echo for a hop of playback. Only a peak or a fit outweighs it.
_NO_PEAK_PER_HOP = 0.005
_FIT_DECAY = 0.98
# The far end is silent 50 dB under its recent peak. After 0.5 s a client has played it all.
_SILENT_SHARE = 1e-5
_EMPTY_HOPS = 500 // HOP_MS
_REFINING_HOPS = 100 // HOP_MS  # after a jump, until the delay is exact
# A smaller jump, in hops, only catches up with drift.
_LEAST_JUMP = 1 / 24
# Buffers slip in a long silence, so drift is carried on without an echo only for this long.
_COASTING_HOPS = 30_000 // HOP_MS
# From a queue, the far end is taken this far ahead of its echo: room for six lost packets.
_HEADROOM_STEPS = 128 // HOP_MS // STEP_HOPS


@kernel
def plan_match(a: Alignment, history: History, is_free: bool) -> int:
    """How many predictions `match` needs. `is_free` says whether the engine can make any."""
    m, changes = a.matcher, a.placement.changes
    is_heard = a.state.silent_hops < len(m.sums) + m.state.earliest // a.layout.hop_samples
    # In a pause there is nothing new to place until the far end sounds again.
    is_quiet = history.state.far_power <= _SILENT_SHARE * history.state.far_peak
    is_heard &= m.state.lags > 0 or not (is_quiet and m.state.paused_hops)
    m.state.lags *= not (changes.shift_hops or changes.tail_hops)
    can_search = is_free and is_heard and a.status.found and a.status.has_echo
    can_search &= a.placement.state.grown_hops > SETTLING_HOPS
    return _matcher.plan(m, a.belief, a.placement.state.position, slip_of(a.placement), can_search)


@kernel
def match(a: Alignment, history: History, signals: Table, is_muted: bool) -> float:
    """Return the fit of the subband engine's hop. Other likely delays add to `missing_echo`."""
    m, mic, at, now = a.matcher, a.status.lead_mic, a.placement.state, history.state.samples
    hop_count = now // a.layout.hop_samples
    _matcher.listen(m, a.belief, signals[mic], at.position, hop_count, is_muted)
    # The delay is still being refined for a frame's length after a jump.
    elsewhere = a.belief.known * (1.0 if at.jumped_hops < HOPS_PER_FRAME else 1 - m.state.staying)
    if elsewhere > 1 - SURE:
        _matcher.cover(m, elsewhere, signals, hop_count)
    return float(m.state.fit)


@kernel
def _jump(a: Alignment, samples: float) -> None:
    jump(a.placement, samples)
    if abs(samples) > _LEAST_JUMP * a.layout.hop_samples:
        _belief.note_jump(a.belief)
        _correlator.fade(a.correlator, 0.0)
        _drift.restart(a.placement.drift, a.placement.state.peak)


@kernel
def _move(a: Alignment, tail_hops: int, hears_tone: bool) -> None:
    p, state, status, seen, hop = (
        a.placement,
        a.state,
        a.status,
        a.matcher.state,
        a.layout.hop_samples,
    )
    p.state.jumped_hops, p.state.grown_hops = p.state.jumped_hops + 1, p.state.grown_hops + 1
    if state.unseen_hops < _COASTING_HOPS:
        slide(p, p.drift.state.ratio * hop)
    is_long, lag = abs(seen.jump) > tail_hops * hop / 2, p.state.arrival + seen.jump
    is_return = abs(seen.jump + p.state.last_jump) < hop / 4 and p.state.jumped_hops < SETTLING_HOPS
    p.state.last_jump = seen.jump if is_long else p.state.last_jump
    if is_long and is_return and can_reach(p, lag, tail_hops):  # two loudspeakers take turns
        add_path(p, lag, tail_hops)
    elif seen.jump:  # a correction of the last jump is not counted
        status.jumps += p.state.jumped_hops > HOPS_PER_FRAME and abs(seen.jump) > hop / 4
        _jump(a, seen.jump)
    elif status.found and state.silent_hops < _EMPTY_HOPS and not hears_tone:
        refine(p, seen, status.knows_room)


@kernel
def _publish(a: Alignment, health: Record, hears_tone: bool) -> None:
    """The only writer of the probability of an echo, the confidence, and what they imply."""
    b, status, reverse, step = a.belief, a.status, a.direction.state, a.correlator.step_samples
    if status.knows_room and b.known <= 0.5:  # the correlator's sums are of the room that is gone
        _correlator.fade(a.correlator, 0.0)
    a.state.is_provisional &= b.known < SURE
    a.state.is_provisional |= not status.found or b.no_echo > SURE
    status.echo_probability, status.has_echo = 1 - b.no_echo, b.no_echo < 0.5
    staying, status.knows_room = b.known * a.matcher.state.staying, b.known > 0.5
    status.confidence = staying * min(a.placement.state.jumped_hops / _REFINING_HOPS, 1.0)
    status.rests = not status.found and b.no_echo > SURE
    # A tone that the filter fits would only make it sure of taps that are right at one frequency.
    is_fitted = status.knows_room and health.ratio > WORKING_RATIO
    status.elsewhere, status.recent_jumps = b.known - staying, _belief.recent_jumps(b)
    status.learning = 0.0 if hears_tone and is_fitted else 1 - status.elsewhere
    status.reference_late_samples = reverse.late
    # Lost packets bring the echo forward, until it comes before its reference.
    delay = a.placement.state.position if status.knows_room else -reverse.lead
    is_cramped = _belief.is_rough(b) if status.knows_room else reverse.is_first
    is_cramped &= 2 * delay < _HEADROOM_STEPS * step < a.layout.max_delay_samples
    status.wanted_ahead_samples = int(_HEADROOM_STEPS - delay / step) * step * is_cramped


@kernel
def _start_again(a: Alignment) -> None:
    """Nothing that was measured beyond full scale holds for the audio that follows."""
    _belief.restart(a.belief, a.layout.echo_prior)
    _correlator.forget_levels(a.correlator)
    _direction.forget(a.direction)
    forget_levels(a.whitening)
    a.status.found, a.status.gain, a.state.fit = False, 0.0, 0.0
    a.placement.state.slip = 0.0
    a.placement.changes.clear = a.placement.changes.raise_uncertainty = True


@kernel
def update(a: Alignment, history: History, health: Record, fit: float) -> None:
    """Follow the echo through one more hop, given how well the learned room fitted it."""
    c, state, status, now = a.correlator, a.state, a.status, history.state.samples
    at, changes = a.placement.state, a.placement.changes
    changes.restore = changes.clear = False
    changes.moved = changes.raise_uncertainty = False
    changes.shift_hops = changes.replay_hops = changes.path_hops = changes.tail_hops = 0
    state.silent_hops = state.silent_hops + 1 if history.state.far_power < SILENT_FAR_POWER else 0
    state.placed_hops, state.unseen_hops = state.placed_hops + 1, state.unseen_hops + 1
    if history.state.has_recovered:
        _start_again(a)
    hears_tone = c.is_tone[_correlator.source_slot(c, _correlator.partition_of(c, at.peak))]
    _move(a, health.tail_hops, hears_tone)
    is_silent = history.state.aligned_power <= _SILENT_SHARE * history.state.far_peak
    seen = a.matcher.state
    seen.paused_hops = seen.paused_hops + 1 if health.muted or is_silent else 0
    _belief.pause(a.belief, seen.paused_hops)
    if health.far_active and not (health.muted or hears_tone):
        state.fit = fit + _FIT_DECAY * (state.fit - fit)
        state.taught_hops += 1
        _belief.play(a.belief, status.found, fit)
        # A misfit counts against the room by little, and not in so far as a jump explains it.
        _belief.weigh(a.belief, _NO_PEAK_PER_HOP, max(fit, -GOOD_FIT * seen.staying))
    if now % c.step_samples == 0:
        if state.silent_hops <= STEP_HOPS * (len(c.source) + 2):
            correlate(a, history, health, now // c.step_samples)
        elif now % (REVIEW_STEPS * c.step_samples) == 0:  # no partition holds any far end
            _correlator.fade(c, DECAY**REVIEW_STEPS)
            _correlator.fade(a.direction.reverse, DECAY**REVIEW_STEPS)
    _publish(a, health, hears_tone)


@kernel
def expect_jump(a: Alignment) -> None:
    """The playback has been cut short, so what follows may have another delay."""
    if a.status.found:
        _belief.note_jump(a.belief)


@kernel
def take_ahead(a: Alignment, history: History, far: Floats) -> None:
    """Take in the `wanted_ahead_samples` of far end between two hops. Every delay grows by them."""
    samples = float(len(far) // a.layout.speakers)
    append_far(history, far)
    a.matcher.state.lags = a.status.wanted_ahead_samples = a.state.silent_hops = 0
    if a.status.knows_room:
        _jump(a, samples)
    else:
        lag = samples - a.direction.state.lead
        _belief.restart(a.belief, SURE)
        acquire(a, lag, lag, False)
    _correlator.forget(a.correlator)
    _direction.forget(a.direction)
