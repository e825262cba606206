"""The correlator as a sensor: it finds an unknown room, and keeps every path within the filter."""

import math

from echo_ddsaf._kernels import Record, kernel
from echo_ddsaf.canceller._alignment import _belief, _correlator, _direction, _drift, _peaks, _slip
from echo_ddsaf.canceller._alignment._belief import SURE
from echo_ddsaf.canceller._alignment._correlator import partition_of
from echo_ddsaf.canceller._alignment._history import REPLAY_HOPS, History
from echo_ddsaf.canceller._alignment._parts import Alignment
from echo_ddsaf.canceller._alignment._placement import add_path, can_reach, place, slip_of
from echo_ddsaf.canceller._alignment._whitening import RICH_STEPS, STEP_HOPS, listen
from echo_ddsaf.canceller._layout import HOP_MS
from echo_ddsaf.canceller._messages import WORKING_RATIO

# The log likelihood of a peak. It is small, because each search repeats much of the last.
_PEAK_PER_SEARCH = 3.0
# Leaving a delay takes a clearer peak than finding one.
_CLEAR_SIGNIFICANCE = 1.25 * _peaks.SIGNIFICANCE
GOOD_FIT = 0.12  # a quarter of what a clean echo gives
# Per step, and twice as fast while the known room may be hiding a new echo.
DECAY = 0.99
REVIEW_STEPS = 8
# The correlator shows false paths for this long after it starts again.
SETTLING_HOPS = 1000 // HOP_MS
# The known room does not explain a peak beside which its own has faded to this share, nor one of
# whose coherent power it predicts under this share.
_FADED = 0.6
_LOST_SHARE = 0.05
# The filter covers every path from this share of the strongest on. Whitening leaves false peaks
# that high before the real ones, which is harmless there, but the reported delay needs twice that.
_COVERED_SHARE = 0.2


@kernel
def acquire(a: Alignment, lag: float, onset: float, has_moved: bool) -> None:
    """Begin to learn a room. If the last one is gone, its taps are the best guess at this one."""
    at, changes, found = a.placement.state, a.placement.changes, a.status.found
    if has_moved and abs(lag - at.peak) > a.layout.hop_samples / 2:
        at.position += math.floor(lag - at.peak + 0.5)
        changes.restore = changes.moved = True
        a.status.jumps += 1
    changes.clear |= not found and a.state.fit < GOOD_FIT
    changes.raise_uncertainty = a.status.found = True
    # A new room takes about a third of the past that is kept to be noticed.
    valid_hops = REPLAY_HOPS // 3 if found else min(REPLAY_HOPS, a.state.placed_hops)
    changes.replay_hops = min(valid_hops, STEP_HOPS * a.whitening.state.rich_steps)
    at.peak, at.onset, at.arrival = lag, onset, lag
    a.state.placed_hops, a.state.is_provisional, a.belief.doubt = 0, False, 0.0
    _drift.restart(a.placement.drift, lag)
    place(a.placement)


@kernel
def _onset(a: Alignment, factor: float, lag: float, height: float) -> float:
    onset = _peaks.onset_before(a.correlator, factor, lag, _COVERED_SHARE * height)
    known = a.placement.state.onset
    if lag - known > a.layout.tail_hops * a.layout.hop_samples / 2 and a.status.knows_room:
        _, at_known = _peaks.peak_near(a.correlator, known, float(a.layout.hop_samples))
        if at_known > _COVERED_SHARE * height:  # another loudspeaker's path
            return float(known)
    return onset


@kernel
def _review(a: Alignment, health: Record, factor: float, height: float) -> None:
    """Look for paths that the filter lacks. One far louder than the filter's error is false."""
    c, at, hop = a.correlator, a.placement.state, a.layout.hop_samples
    least, end = _COVERED_SHARE * height, at.position + health.tail_hops * hop
    at.onset = min(_onset(a, factor, at.peak, height), at.onset)
    at.arrival = max(_peaks.onset_before(c, factor, at.peak, 2 * least), at.onset)
    lag, other, significance = _peaks.strongest_peak(c, factor, at.position - c.step_samples, end)
    ratio = math.sqrt(health.best_ratio * health.ratio)
    is_path = least < other < WORKING_RATIO * height / math.sqrt(ratio + 1)
    is_path &= significance > _peaks.SIGNIFICANCE and can_reach(a.placement, lag, health.tail_hops)
    a.state.path_hops = (a.state.path_hops + REVIEW_STEPS * STEP_HOPS) * is_path
    if a.state.path_hops > SETTLING_HOPS:  # a new note, too, leaves an error, but not for long
        a.state.path_hops = 0
        add_path(a.placement, lag, health.tail_hops)
    place(a.placement)


@kernel
def _weigh_peak(a: Alignment, health: Record, factor: float, lag: float, height: float) -> bool:
    """A peak speaks for an echo, and against a room without it. True if the room stays."""
    c, at, status, hop = a.correlator, a.placement.state, a.status, a.layout.hop_samples
    known_lag, known_height = _peaks.peak_near(c, at.peak, hop / 2)
    has_faded = known_height < _FADED * height and a.state.significance > _CLEAR_SIGNIFICANCE
    partition = partition_of(c, lag)
    coherence = (height / _correlator.sums_of(c, partition).ceiling) ** 2
    is_lost = health.echo_energy < _LOST_SHARE * coherence * health.mic_energy
    is_lost &= a.state.placed_hops > SETTLING_HOPS
    is_new = a.state.is_provisional or ((has_faded or is_lost) and health.ratio <= WORKING_RATIO)
    _belief.weigh(a.belief, -_PEAK_PER_SEARCH, -_PEAK_PER_SEARCH * is_new)
    is_inside = a.state.fit > GOOD_FIT and 0 < lag - at.position < health.tail_hops * hop
    if (is_new and a.belief.unknown > SURE) or (has_faded and is_inside):
        status.gain = _peaks.echo_gain(c, partition, partition)
        has_moved = not (a.state.is_provisional or status.knows_room)
        acquire(a, lag, _onset(a, factor, lag, height), has_moved)
        at.arrival = _peaks.onset_before(c, factor, lag, 2 * _COVERED_SHARE * height)
    elif not is_new and at.jumped_hops > SETTLING_HOPS:
        at.onset += known_lag - at.peak
        at.arrival += known_lag - at.peak
        at.peak = known_lag
    is_kept = (status.knows_room or not is_new) and not a.placement.changes.raise_uncertainty
    return bool(is_kept and at.jumped_hops > SETTLING_HOPS)


@kernel
def _search(a: Alignment, health: Record, looks_back: bool, reviews: bool) -> None:
    c, status = a.correlator, a.status
    _correlator.choose_channel(c)
    if c.state.channel != status.lead_mic:
        status.lead_mic = c.state.channel
        _drift.restart(a.placement.drift, a.placement.state.peak)
    factor = _peaks.chance_factor(c)
    lag, height, a.state.significance = _peaks.strongest_peak(c, factor, 0.0, 0.0)
    height *= a.state.significance >= _peaks.SIGNIFICANCE
    if looks_back:
        _direction.judge(a.direction, c, height, status.found)
    is_clear = a.state.significance > _CLEAR_SIGNIFICANCE
    if not status.knows_room and _direction.is_copy(a.direction, lag, height, is_clear):
        _belief.weigh(a.belief, _PEAK_PER_SEARCH, 0.0)
    elif height:
        a.state.unseen_hops *= not health.far_active
        if _weigh_peak(a, health, factor, lag, height) and reviews:
            _review(a, health, factor, height)


@kernel
def _follow_slip(a: Alignment) -> None:
    """A line of peaks speaks like one of the correlator's, and gives the client's rate as well."""
    line, at = a.line, a.placement.state
    if not _slip.follow(line, a.correlator, a.whitening.mic):
        return
    if abs(line.slip - at.slip) > 2 * _slip.LEAST_SLIP:
        at.slip = line.slip
    if slip_of(a.placement):
        _belief.weigh(a.belief, -2 * _PEAK_PER_SEARCH, 0.0)
        if not a.status.knows_room and abs(line.lag - at.peak) > a.layout.hop_samples:
            acquire(a, line.lag, line.lag, False)


@kernel
def _follow_level(a: Alignment) -> None:
    """Until the filter fits, size its uncertainty for the echo's level, to within 6 dB."""
    c, position, changes = a.correlator, a.placement.state.position, a.placement.changes
    last = partition_of(c, position + a.layout.tail_hops * a.layout.hop_samples)
    gain = _peaks.echo_gain(c, partition_of(c, position), last)
    fell = gain * WORKING_RATIO < a.status.gain and not a.status.found
    if fell or gain > WORKING_RATIO * a.status.gain:
        a.status.gain, changes.raise_uncertainty = gain, True
        changes.clear |= fell


@kernel
def correlate(a: Alignment, history: History, health: Record, step: int) -> None:
    """Take in one step. Once other sound has been heard, tones and their edges are left out."""
    status, w, c, reverse = a.status, a.whitening, a.correlator, a.direction.reverse
    listen(w, history)
    is_tonal, fits = w.state.rich_steps < RICH_STEPS, a.state.fit > GOOD_FIT
    is_taught = a.state.taught_hops > SETTLING_HOPS / 4
    _correlator.push(c, w.far, 0, is_tonal)
    _correlator.push(reverse, w.mic, status.lead_mic, is_tonal)
    if w.state.rich_steps == RICH_STEPS:
        for p in range(RICH_STEPS):  # these were no tone's edge after all
            c.is_tone[_correlator.source_slot(c, p)] = False
        if not is_taught:
            a.placement.changes.raise_uncertainty = a.state.is_provisional = True
            _correlator.fade(c, 0.0)
            _direction.forget(a.direction)
    # While the room fits at all, even under a voice, half the steps are enough.
    relaxed = status.found and a.state.fit > GOOD_FIT / 3
    # A filter can do well on a reference that is late by a moment, and on no other.
    looks_back = not relaxed or a.placement.state.position < a.layout.hop_samples
    looks_back |= a.direction.state.votes > 0
    # Both inputs begin with an edge at the same instant, which looks like an echo with no delay.
    if step > 2 and (not relaxed or step % 2) and not (is_tonal and is_taught):
        decay = DECAY * DECAY if status.knows_room or relaxed else DECAY
        _correlator.accumulate(c, w.mic, decay)
        if looks_back:
            _correlator.accumulate(reverse, w.far, decay)
    if status.found:
        _drift.follow(a.placement.drift, c, w, history.state.samples)
    else:
        status.recent_far_power = _correlator.strongest_source_power(c)
    if not (fits or is_tonal):
        _follow_slip(a)
    if not fits and (not status.found or a.state.placed_hops < SETTLING_HOPS):
        _follow_level(a)
    if step % (REVIEW_STEPS if relaxed else 2) == 0 and not (is_tonal and is_taught):
        is_due = step % REVIEW_STEPS == 0 and not is_tonal
        looks_back &= is_due or not (status.found or is_tonal)
        _search(a, health, looks_back, is_due and (fits or not status.knows_room))
