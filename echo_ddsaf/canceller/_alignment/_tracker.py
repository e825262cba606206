"""Feeds the sensors' likelihoods to the belief, and places the filter where it says the echo is.

`update` runs after every hop. Nothing outside this file writes `status`.
"""

import math
from typing import NamedTuple

from echo_ddsaf._kernels import Floats, Record, Table, kernel, record
from echo_ddsaf.canceller._alignment import (
    _belief,
    _correlator,
    _direction,
    _drift,
    _matcher,
    _peaks,
)
from echo_ddsaf.canceller._alignment._correlator import Correlator, partition_of
from echo_ddsaf.canceller._alignment._history import (
    REPLAY_HOPS,
    History,
    append_far,
    far_power,
    is_muted,
)
from echo_ddsaf.canceller._alignment._placement import (
    LEAD_HOPS,
    Placement,
    jump,
    make_placement,
    place,
    refine,
    slide,
)
from echo_ddsaf.canceller._alignment._whitening import (
    RICH_STEPS,
    STEP_HOPS,
    Whitening,
    forget_levels,
    listen,
    make_whitening,
)
from echo_ddsaf.canceller._layout import HOP_MS, HOPS_PER_FRAME, SILENT_FAR_POWER, TINY, Layout
from echo_ddsaf.canceller._messages import WORKING_RATIO, make_status

# Log likelihoods. Playback with no peak says little, and each search repeats much of the last.
_NO_PEAK_PER_HOP = 0.005
_PEAK_PER_SEARCH = 3.0
_SURE = 0.99
# A room fits well if its mean fit over 0.2 s is above this. A hop counts against a room by no
# more, so that a stall is outlasted.
_GOOD_FIT = 0.12
_FIT_DECAY = 0.98
# Per step. The correlator forgets faster while the known room may be hiding a new echo.
_DECAY = 0.99
# The far end is silent 50 dB under its recent peak.
_SILENT_SHARE = 1e-5
# The known room does not explain a peak beside which its own has faded to this share, nor one of
# whose coherent power it predicts under this share.
_FADED = 0.6
_LOST_SHARE = 0.05
# The correlator shows false paths for this long after it starts again.
_SETTLING_HOPS = 1000 // HOP_MS
# The filter covers every path from this share of the strongest on. Whitening leaves false peaks
# that high before the real ones, which is harmless there, but the reported delay needs twice that.
_COVERED_SHARE = 0.2
# Buffers slip in a long silence, so drift is carried on without an echo only for this long.
_COASTING_HOPS = 30_000 // HOP_MS
# From a queue, the far end is taken this far ahead of its echo: room for six lost packets.
_HEADROOM_STEPS = 128 // HOP_MS // STEP_HOPS


class Alignment(NamedTuple):
    layout: Layout
    whitening: Whitening
    correlator: Correlator
    direction: _direction.Direction
    matcher: _matcher.Matcher
    placement: Placement
    belief: Record
    state: Record
    status: Record


def make_alignment(layout: Layout) -> Alignment:
    return Alignment(
        layout=layout,
        whitening=make_whitening(layout),
        correlator=_correlator.make_correlator(layout, layout.max_delay_samples, layout.mics),
        direction=_direction.make_direction(layout),
        matcher=_matcher.make_matcher(layout),
        placement=make_placement(layout),
        belief=_belief.make_belief(layout.echo_prior),
        # Hops since the far end last sounded, the filter was placed, and the echo was last seen.
        state=record(
            fit=0.0,
            is_provisional=True,
            path_hops=0,
            taught_hops=0,
            silent_hops=0,
            placed_hops=0,
            unseen_hops=0,
        ),
        status=make_status(layout.echo_prior),
    )


def inherit(new: Alignment, old: Alignment, elapsed_samples: int) -> None:
    """Start `new` where `old` would have been `elapsed_samples` ago, had it known the echo."""
    ratio = new.placement.drift.state["ratio"] = old.placement.drift.state["ratio"]
    for name in ("found", "gain", "lead_mic", "echo_probability", "has_echo"):
        new.status[name] = old.status[name]
    for name in ("no_echo", "unknown", "known", "jump_rate"):
        new.belief[name] = old.belief[name]
    new.state["is_provisional"], new.state["taught_hops"] = False, old.state["taught_hops"]
    new.correlator.state["channel"], new.state["fit"] = old.status["lead_mic"], old.state["fit"]
    for name in ("position", "peak", "onset", "arrival"):
        new.placement.state[name] = old.placement.state[name] - ratio * elapsed_samples
    new.placement.drift.state["lag"] = new.placement.state["peak"]


@kernel
def _acquire(a: Alignment, lag: float, onset: float, has_moved: bool) -> None:
    """Begin to learn a room. If the last one is gone, its taps are the best guess at this one."""
    at, changes, found = a.placement.state, a.placement.changes, a.status.found
    if has_moved and abs(lag - at.peak) > a.layout.hop_samples / 2:
        at.position += math.floor(lag - at.peak + 0.5)
        changes.restore = changes.moved = True
        a.status.jumps += 1
    changes.clear = not found and a.state.fit < _GOOD_FIT
    changes.raise_uncertainty = a.status.found = True
    # A new room takes about a third of the past that is kept to be noticed.
    changes.replay_hops = min(
        REPLAY_HOPS // 3 if found else min(REPLAY_HOPS, a.state.placed_hops),
        STEP_HOPS * a.whitening.state.rich_steps,
    )
    at.peak, at.onset, at.arrival = lag, onset, lag
    a.state.placed_hops, a.state.is_provisional, a.belief.doubt = 0, False, 0.0
    _drift.restart(a.placement.drift, lag)
    place(a.placement)


@kernel
def _jump(a: Alignment, samples: float) -> None:
    jump(a.placement, samples)
    if abs(samples) > a.layout.hop_samples / 24:  # less only catches up with drift
        _belief.note_jump(a.belief)
        _correlator.fade(a.correlator, 0.0)
        _drift.restart(a.placement.drift, a.placement.state.peak)


@kernel
def _onset(a: Alignment, factor: float, lag: float, height: float) -> float:
    """Around a faint peak, as in music, earlier ones are mostly false. They get a third at most."""
    onset = _peaks.onset_before(a.correlator, factor, lag, height)
    is_faint = a.status.significance < 2.5 * _peaks.SIGNIFICANCE
    return max(onset, lag - 0.3 * a.layout.tail_hops * a.layout.hop_samples) if is_faint else onset


@kernel
def _review(a: Alignment, health: Record, factor: float, height: float) -> None:
    """Keep every path within the filter. One far louder than the filter's error is false."""
    c, at, changes, hop = a.correlator, a.placement.state, a.placement.changes, a.layout.hop_samples
    ratio = math.sqrt(health.best_ratio * health.mic_energy / (health.error_energy + TINY))
    least, most = _COVERED_SHARE * height, WORKING_RATIO * height / math.sqrt(ratio + 1)
    if (
        _COVERED_SHARE * math.sqrt(health.best_ratio) < WORKING_RATIO
    ):  # an onset that is no longer seen is given up slowly
        onset = _onset(a, factor, at.peak, least)
        at.onset = min(onset, at.onset + (onset - at.onset) / 10)
    at.arrival = max(_peaks.onset_before(c, factor, at.peak, 2 * least), at.onset)
    end = at.position + health.tail_hops * hop
    lag, other, significance = _peaks.strongest_peak(c, factor, at.position - c.step_samples, end)
    is_path = significance > _peaks.SIGNIFICANCE and least < other < most
    is_path &= max(lag - at.position, end - lag) < (a.layout.max_tail_hops - LEAD_HOPS) * hop
    a.state.path_hops = (a.state.path_hops + 8 * STEP_HOPS) * is_path
    if a.state.path_hops > _SETTLING_HOPS:  # a new note, too, leaves an error, but not for long
        a.state.path_hops = 0
        at.onset, changes.raise_uncertainty = min(at.onset, lag), True
        place(a.placement)
        changes.path_hops = max(int((lag - at.position) / hop) - LEAD_HOPS, 0)
        changes.tail_hops = max(
            health.tail_hops - changes.shift_hops, changes.path_hops + a.layout.tail_hops
        )
    place(a.placement)


@kernel
def _search(a: Alignment, health: Record, looks_back: bool, reviews: bool) -> None:
    """The correlator's evidence: a peak speaks for an echo, and against a room that lacks it."""
    c, at, status = a.correlator, a.placement.state, a.status
    _correlator.choose_channel(c)
    if c.state.channel != status.lead_mic:
        status.lead_mic = c.state.channel
        _drift.restart(a.placement.drift, at.peak)
    factor = _peaks.chance_factor(c)
    lag, height, status.significance = _peaks.strongest_peak(c, factor, 0.0, 0.0)
    is_clear = status.significance > 1.25 * _peaks.SIGNIFICANCE
    height *= status.significance >= _peaks.SIGNIFICANCE
    if looks_back:
        _direction.judge(a.direction, c, height, status.found)
    if not status.knows_room and _direction.is_copy(a.direction, lag, height, is_clear):
        _belief.weigh(a.belief, _PEAK_PER_SEARCH, 0.0)
        return
    if not height:
        return
    status.hops_without_echo = 0
    a.state.unseen_hops *= not health.far_active
    partition, fits = partition_of(c, lag), a.state.fit > _GOOD_FIT
    known_lag, known_height = _peaks.peak_near(c, at.peak, a.layout.hop_samples / 2)
    # Leaving a delay takes a clearer peak than finding one.
    has_faded = known_height < _FADED * height and is_clear
    coherent_energy = health.mic_energy * (height / _correlator.sums_of(c, partition).ceiling) ** 2
    is_lost = (
        health.echo_energy < _LOST_SHARE * coherent_energy and a.state.placed_hops > _SETTLING_HOPS
    )
    is_working = health.mic_energy > WORKING_RATIO * health.error_energy
    a.placement.changes.save = is_working and not status.knows_room
    is_working &= (
        a.whitening.state.rich_steps >= RICH_STEPS
        or health.mic_energy > WORKING_RATIO**3 * health.error_energy
    )
    is_new = a.state.is_provisional or ((has_faded or is_lost) and not is_working)
    _belief.weigh(
        a.belief, -_PEAK_PER_SEARCH * (1 + (is_clear and status.found)), -_PEAK_PER_SEARCH * is_new
    )
    is_inside = 0 < lag - at.position < health.tail_hops * a.layout.hop_samples
    if (is_new and a.belief.unknown > _SURE) or (has_faded and fits and is_inside):
        status.gain = _peaks.echo_gain(c, partition, partition)
        onset = _onset(a, factor, lag, _COVERED_SHARE * height)
        _acquire(a, lag, onset, not (a.state.is_provisional or status.knows_room))
        at.arrival = _peaks.onset_before(c, factor, lag, 2 * _COVERED_SHARE * height)
    elif not is_new and at.jumped_hops > _SETTLING_HOPS:
        at.onset += known_lag - at.peak
        at.arrival += known_lag - at.peak
        at.peak = known_lag
        if reviews and (fits or not status.knows_room):
            _review(a, health, factor, height)


@kernel
def _follow_level(a: Alignment) -> None:
    """Until the filter fits, size its uncertainty for the echo's level, to within 6 dB."""
    c, position, changes = a.correlator, a.placement.state.position, a.placement.changes
    last = partition_of(c, position + a.layout.tail_hops * a.layout.hop_samples)
    gain = _peaks.echo_gain(c, partition_of(c, position), last)
    fell = gain * 4 < a.status.gain and not a.status.found
    if fell or gain > 4 * a.status.gain:
        a.status.gain, changes.raise_uncertainty, changes.clear = gain, True, fell


@kernel
def _correlate(a: Alignment, history: History, health: Record, step: int) -> None:
    status, w, c, reverse = a.status, a.whitening, a.correlator, a.direction.reverse
    listen(w, history)
    is_tonal, fits = w.state.rich_steps < RICH_STEPS, a.state.fit > _GOOD_FIT
    _correlator.push(c, w.far, 0, is_tonal)
    _correlator.push(reverse, w.mic, status.lead_mic, is_tonal)
    for p in range(RICH_STEPS * (w.state.rich_steps == RICH_STEPS)):  # these were no tone's edge
        c.is_tone[_correlator.source_slot(c, p)] = False
    is_taught = a.state.taught_hops > _SETTLING_HOPS / 4
    if w.state.rich_steps == RICH_STEPS and not is_taught:  # tones taught all there is
        a.placement.changes.raise_uncertainty = a.state.is_provisional = True
        _correlator.fade(c, 0.0)
        _direction.forget(a.direction)
    # While the room fits, half the steps are enough.
    relaxed = status.found and fits
    # A filter can do well on a reference that is late by a moment, and on no other.
    looks_back = not relaxed or a.placement.state.position < a.layout.hop_samples
    looks_back |= a.direction.state.votes > 0
    # Both inputs begin with an edge at the same instant, which looks like an echo with no delay.
    if step > 2 and (not relaxed or step % 2) and not (is_tonal and is_taught):
        decay = _DECAY * _DECAY if status.knows_room or relaxed else _DECAY
        _correlator.accumulate(c, w.mic, decay)
        if looks_back:
            _correlator.accumulate(reverse, w.far, decay)
    if status.found:
        _drift.follow(a.placement.drift, c, w, history.state.samples)
    else:
        status.recent_far_power = _correlator.strongest_source_power(c)
    if not fits and (not status.found or a.state.placed_hops < _SETTLING_HOPS):
        _follow_level(a)
    if step % (8 if relaxed else 2) == 0 and not (is_tonal and is_taught):
        looks_back &= not is_tonal and (not status.found or step % 8 == 0)
        _search(a, health, looks_back, step % 8 == 0 and not is_tonal)


@kernel
def plan_match(a: Alignment, is_free: bool) -> int:
    """How many predictions `match` needs. `is_free` says whether the engine can make any."""
    m, changes = a.matcher, a.placement.changes
    is_heard = a.state.silent_hops < len(m.sums) + m.state.earliest // a.layout.hop_samples
    m.state.lags *= not (changes.shift_hops or changes.tail_hops)
    can_search = is_free and is_heard and a.status.found and a.status.has_echo
    return _matcher.plan(m, a.belief, a.placement.state.position, can_search)


@kernel
def match(a: Alignment, history: History, signals: Table) -> float:
    """Return the fit of the subband engine's hop. Other likely delays add to `missing_echo`."""
    m, mic, at, now = a.matcher, a.status.lead_mic, a.placement.state, history.state.samples
    hop_count = now // a.layout.hop_samples
    _matcher.listen(m, a.belief, signals[mic], at.position, hop_count, is_muted(history, mic, now))
    # The delay is still being refined for a frame's length after a jump.
    elsewhere = a.belief.known * (1.0 if at.jumped_hops < HOPS_PER_FRAME else 1 - m.state.staying)
    if elsewhere > 1 - _SURE:
        _matcher.cover(m, elsewhere, signals, hop_count)
    return float(m.state.fit)


@kernel
def _publish(a: Alignment, health: Record, hears_tone: bool) -> None:
    b, status, reverse, step = a.belief, a.status, a.direction.state, a.correlator.step_samples
    if status.knows_room and b.known <= 0.5:  # the correlator's sums are of the room that is gone
        _correlator.fade(a.correlator, 0.0)
    a.state.is_provisional = (
        not status.found or b.no_echo > _SURE or (a.state.is_provisional and b.known < _SURE)
    )
    status.echo_probability, status.has_echo = 1 - b.no_echo, b.no_echo < 0.5
    status.confidence, status.knows_room = b.known * a.matcher.state.staying, b.known > 0.5
    # A tone that the filter fits would only make it sure of taps that are right at one frequency.
    is_spent = (
        hears_tone and status.knows_room and health.mic_energy > WORKING_RATIO * health.error_energy
    )
    status.learning = 0.0 if is_spent else 1 - (b.known - status.confidence)
    status.reference_late_samples = reverse.late
    # Lost packets bring the echo forward, until it comes before its reference.
    delay = a.placement.state.position if status.knows_room else -reverse.lead
    is_cramped = _belief.is_rough(b) if status.knows_room else reverse.is_first
    is_cramped &= 2 * delay < _HEADROOM_STEPS * step < a.layout.max_delay_samples
    status.wanted_ahead_samples = int(_HEADROOM_STEPS - delay / step) * step * is_cramped


@kernel
def update(a: Alignment, history: History, health: Record, fit: float) -> None:
    """Follow the echo through one more hop, given how well the learned room fitted it."""
    p, c, state, status, hop = a.placement, a.correlator, a.state, a.status, a.layout.hop_samples
    changes, now = p.changes, history.state.samples
    changes.save = changes.restore = changes.clear = changes.moved = changes.raise_uncertainty = (
        False
    )
    changes.shift_hops = changes.replay_hops = changes.path_hops = changes.tail_hops = 0
    state.silent_hops = state.silent_hops + 1 if far_power(history, now) < SILENT_FAR_POWER else 0
    state.placed_hops, state.unseen_hops = state.placed_hops + 1, state.unseen_hops + 1
    p.state.jumped_hops += 1
    if history.state.has_recovered:
        _start_again(a)
    if state.unseen_hops < _COASTING_HOPS:
        slide(p, p.drift.state.ratio * hop)
    hears_tone = c.is_tone[_correlator.source_slot(c, partition_of(c, p.state.peak))]
    if a.matcher.state.jump:
        status.jumps += p.state.jumped_hops > HOPS_PER_FRAME and abs(a.matcher.state.jump) > hop / 4
        _jump(a, a.matcher.state.jump)
    elif state.silent_hops == _SETTLING_HOPS // 2:  # the client has caught up with what it was sent
        slide(p, -p.state.slipped)
        p.state.slipped = 0.0
    elif status.found and state.silent_hops < _SETTLING_HOPS // 2 and not hears_tone:
        refine(p, a.matcher.state, state.fit > _GOOD_FIT, status.knows_room)
    muted, level = (
        is_muted(history, status.lead_mic, now),
        far_power(history, now - int(max(p.state.position, 0))),
    )
    if muted or level <= _SILENT_SHARE * history.state.far_peak:
        _belief.pause(a.belief)
    if health.far_active and not (muted or hears_tone):
        state.fit = fit + _FIT_DECAY * (state.fit - fit)
        state.taught_hops += 1
        status.hops_without_echo += not status.knows_room
        _belief.play(a.belief, status.found, fit)
        _belief.weigh(a.belief, _NO_PEAK_PER_HOP, max(fit, -_GOOD_FIT))
    if now % c.step_samples == 0:
        if state.silent_hops <= STEP_HOPS * (len(c.source) + 2):
            _correlate(a, history, health, now // c.step_samples)
        elif now % (8 * c.step_samples) == 0:  # no partition holds any far end
            _correlator.fade(c, _DECAY**8)
            _correlator.fade(a.direction.reverse, _DECAY**8)
    _publish(a, health, hears_tone)


@kernel
def _start_again(a: Alignment) -> None:
    """Nothing that was measured beyond full scale holds for the audio that follows."""
    _belief.restart(a.belief, a.layout.echo_prior)
    _correlator.forget_levels(a.correlator)
    _direction.forget(a.direction)
    forget_levels(a.whitening)
    a.status.found, a.status.gain, a.status.hops_without_echo, a.state.fit = False, 0.0, 0, 0.0
    a.placement.state.slip = a.placement.state.lean = 0.0
    a.placement.changes.clear = a.placement.changes.raise_uncertainty = True


@kernel
def expect_jump(a: Alignment) -> None:
    """The playback has been cut short, so what follows may have another delay."""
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
        _belief.restart(a.belief, _SURE)
        _acquire(a, lag, lag, False)
    _correlator.forget(a.correlator)
    _direction.forget(a.direction)
