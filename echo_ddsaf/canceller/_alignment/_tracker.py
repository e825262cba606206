"""Decides where the filter sits on the delay axis, and what it must do when the echo moves.

`update` runs after every hop and leaves `changes` for any engine to make to its filter.
"""

import math
from typing import NamedTuple

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment import _correlator, _delay, _direction, _drift, _gaps, _health
from echo_ddsaf.canceller._alignment._correlator import Correlator, find_peak, partition_of, sums_of
from echo_ddsaf.canceller._alignment._direction import Direction
from echo_ddsaf.canceller._alignment._drift import Drift
from echo_ddsaf.canceller._alignment._history import REPLAY_HOPS, History
from echo_ddsaf.canceller._alignment._reference import REACH_SAMPLES
from echo_ddsaf.canceller._alignment._whitening import STEP_HOPS, Whitening, listen, make_whitening
from echo_ddsaf.canceller._layout import HOP_MS, SILENT_FAR_POWER, Layout
from echo_ddsaf.canceller._messages import make_filter_changes, make_status

# Taps before the direct path: a subband filter needs them to place an echo between two hops.
LEAD_HOPS = 3
# The filter is moved only when the direct path has wandered this much further in.
_SLACK_HOPS = 4
# A long memory finds a faint echo. A short one, used after a divergence, notices a jump.
_LONG_DECAY = 0.99
_SHORT_DECAY = 0.975
# Both inputs begin with an edge at the same instant, which looks like an echo with no delay.
_OPENING_STEPS = 2
# Searches in a row that must agree. Leaving a known delay takes more proof than finding one.
_VOTES_TO_FIND = 2
_VOTES_TO_MOVE = 3
# The delay has changed only when the old peak has faded to this share of the new one.
_FADED = 0.6
# Past audio that is still valid after a jump: about as long as the jump took to notice.
_JUMP_REPLAY_HOPS = 75
# A filter that removes 25 dB has missed no early path.
_COMPLETE_RATIO = 300.0
# The onset is looked for at three of every four of these marks, and the arrival at the fourth.
_REVIEW_HOPS = 8 * STEP_HOPS
_ONSET_REVIEWS = 60  # ten seconds of echo
# A jump empties the correlator, whose first seconds then show false onsets. The room is the same.
_REVIEWS_AFTER_JUMP = 12
# The filter has lost the echo if it predicts under this share of what correlates.
_LOST_SHARE = 0.05
_RELEARN_PAUSE_HOPS = 250
# Until the delay is found, the filter starts again whenever the echo level moves by 6 dB.
_GAIN_CHANGE = 4.0
# The filter must cover every path from this share of the strongest on. Whitening leaves false
# peaks that high before the real ones, which is harmless there, but the reported delay needs more.
_COVERED_SHARE = 0.2
_ARRIVAL_SHARE = 0.4
# Around a peak less clear than this, as in music, earlier peaks are mostly false: they may take
# up only this share of the filter.
_CLEAR_SIGNIFICANCE = 18.0
_UNCLEAR_LEAD_SHARE = 0.3
# Enough partitions with no echo in them to measure chance by, however short the search.
_MIN_PARTITIONS = 48
# Reflections lie within this of the known peak. A peak further off may be a period of a sound that
# repeats, and is believed only when the filter has stopped fitting.
_SAME_ROOM_HOPS = 48 // HOP_MS
# Buffers slip in a long silence, so drift is carried on without an echo only for this long.
_COASTING_HOPS = 30_000 // HOP_MS


class Alignment(NamedTuple):
    layout: Layout
    whitening: Whitening
    correlator: Correlator
    direction: Direction
    drift: Drift
    health: Record
    tones: Record
    state: Record
    status: Record
    changes: Record


def make_alignment(layout: Layout) -> Alignment:
    steps = layout.max_delay_samples // (STEP_HOPS * layout.hop_samples)
    return Alignment(
        layout=layout,
        whitening=make_whitening(layout),
        correlator=_correlator.make_correlator(
            layout, max(steps + 2, _MIN_PARTITIONS), layout.mics
        ),
        direction=_direction.make_direction(layout),
        drift=_drift.make_drift(),
        health=_health.make_health(),
        tones=_gaps.make_tones(),
        state=record(
            position=0.0,  # the reference's delay, in samples like the next four
            peak=0.0,
            onset=0.0,
            arrival=0.0,
            longest_lead=0.0,  # of any onset over the peak, in the reviews counted below
            reviews=0,
            skipped_reviews=0,  # still to come
            candidate=0.0,
            votes=0,
            is_provisional=False,  # the delay was found from tones alone
            relearned_hop=0,
            silent_hops=0,  # of the far end, in a row
            confirmed_hop=0,  # when the echo was last seen while the far end played
        ),
        status=make_status(layout.tail_hops),
        changes=make_filter_changes(),
    )


def inherit(new: Alignment, old: Alignment, elapsed_samples: int) -> None:
    """Start `new` where `old` would have been `elapsed_samples` ago, had it known the echo."""
    ratio = new.drift.state["ratio"] = old.drift.state["ratio"]
    new.status["found"], new.status["gain"] = True, old.status["gain"]
    for name in ("mic_energy", "error_energy", "tail_hops", "lead_mic"):
        new.status[name] = old.status[name]
    new.correlator.state["channel"] = old.status["lead_mic"]
    for name in ("echo_energy", "best_ratio"):
        new.health[name] = old.health[name]
    new.tones["loudest_rich"] = old.tones["loudest"]
    for name in ("position", "peak", "onset", "arrival"):
        new.state[name] = old.state[name] - ratio * elapsed_samples
    new.drift.state["lag"] = new.state["peak"]
    partition = round(new.state["peak"] / new.correlator.step_samples)
    new.drift.state["partition"] = min(max(partition, 0), len(new.correlator.source_power) - 1)


@kernel
def place(a: Alignment) -> None:
    """Move by whole hops, which loses nothing, until the onset is just inside the filter."""
    hop = a.layout.hop_samples
    lead_hops = min(LEAD_HOPS, a.layout.tail_hops // 4)
    # Undoing drift needs room to interpolate, even at the cost of the lead.
    lowest = REACH_SAMPLES if a.drift.state.ratio and a.state.onset > 2 * hop else 0
    wanted = math.floor((a.state.onset - a.state.position) / hop + 0.5) - lead_hops
    shift = max(wanted, math.ceil((lowest - a.state.position) / hop))
    slack_hops = min(_SLACK_HOPS, a.layout.tail_hops // 8)
    if a.changes.raise_uncertainty or shift < -1 or shift > slack_hops or a.state.position < lowest:
        a.state.position += shift * hop
        a.changes.shift_hops = shift
        a.changes.moved |= shift != 0


@kernel
def _slide(a: Alignment, samples: float) -> None:
    """Move everything that lies on the delay axis, unless that would leave the searched range."""
    state, margin = a.state, _SLACK_HOPS * a.layout.hop_samples
    samples = min(samples, max(a.layout.max_delay_samples + margin - state.peak, 0.0))
    samples = max(samples, min(-margin - state.peak, 0.0))
    state.position += samples
    state.peak += samples
    state.onset += samples
    state.arrival += samples
    a.drift.state.lag += samples


@kernel
def jump(a: Alignment, samples: float) -> None:
    """The same room has another delay from now on."""
    _slide(a, samples)
    a.changes.moved = True
    a.state.votes, a.state.skipped_reviews = 0, _REVIEWS_AFTER_JUMP
    _correlator.fade(a.correlator, 0.0)
    _drift.restart(a.drift, a.correlator, a.state.peak)


@kernel
def _is_lost(a: Alignment, partition: int, height: float) -> bool:
    coherence = (height / sums_of(a.correlator, partition).ceiling) ** 2
    return bool(a.health.echo_energy < _LOST_SHARE * coherence * a.status.mic_energy)


@kernel
def _relearn(a: Alignment, gain: float, hop_count: int, replay_hops: int) -> None:
    a.status.gain = gain
    a.state.relearned_hop = hop_count
    a.changes.raise_uncertainty = True
    a.changes.replay_hops = min(replay_hops, hop_count)


@kernel
def _find_onset(a: Alignment, factor: float, height: float) -> float:
    onset = _delay.onset_before(a.correlator, factor, a.state.peak, height)
    if a.status.significance > _CLEAR_SIGNIFICANCE:
        return onset
    tail_samples = a.layout.tail_hops * a.layout.hop_samples
    return max(onset, float(a.state.peak - _UNCLEAR_LEAD_SHARE * tail_samples))


@kernel
def _review_onset(a: Alignment, onset: float) -> None:
    """Move the onset earlier at once, and later when nothing was seen there for a long time."""
    state = a.state
    if onset < state.onset - a.layout.hop_samples / 2 and a.health.best_ratio < _COMPLETE_RATIO:
        state.onset = onset
    state.longest_lead = max(state.longest_lead, state.peak - onset)
    state.reviews += 1
    if state.reviews == _ONSET_REVIEWS:
        state.onset = max(state.onset, state.peak - state.longest_lead)
        state.longest_lead = state.reviews = 0


@kernel
def _hold(a: Alignment, factor: float, height: float, gain: float, hop_count: int) -> bool:
    """Follow the known peak, unless it has faded beside the strongest one, of this height."""
    c, state = a.correlator, a.state
    reach = a.layout.hop_samples / 2
    partition = partition_of(c, state.peak)
    lag, known_height = find_peak(c, partition, state.peak - reach, state.peak + reach, math.inf)
    if known_height <= _FADED * height:
        return False
    state.onset += lag - state.peak
    state.arrival += lag - state.peak
    state.peak = lag
    if state.skipped_reviews:
        state.skipped_reviews -= hop_count % _REVIEW_HOPS == 0
    elif hop_count % (4 * _REVIEW_HOPS) == 0:
        # A tone has peaks all along its length, but nothing arrives before the onset.
        state.arrival = max(_find_onset(a, factor, _ARRIVAL_SHARE * height), state.onset)
    elif hop_count % _REVIEW_HOPS == 0:
        _review_onset(a, _find_onset(a, factor, _COVERED_SHARE * height))
    if hop_count > state.relearned_hop + _RELEARN_PAUSE_HOPS:
        is_lost = _is_lost(a, partition, height)
    else:  # an echo that has only just begun is measured too faint at first
        is_lost = not a.status.converged and gain > _GAIN_CHANGE * a.status.gain
    if is_lost:
        _relearn(a, gain, hop_count, _JUMP_REPLAY_HOPS)
    return True


@kernel
def _search(a: Alignment, hop_count: int, looks_back: bool) -> None:
    c, state, converged = a.correlator, a.state, a.status.converged
    same_samples = a.layout.hop_samples / 2
    _correlator.choose_channel(c)
    if c.state.channel != a.status.lead_mic:
        a.status.lead_mic = c.state.channel
        _drift.restart(a.drift, c, state.peak)
    factor = _delay.chance_factor(c)
    lag, height, a.status.significance = _delay.strongest_peak(
        c, factor, a.layout.max_delay_samples + same_samples
    )
    is_significant = a.status.significance >= _delay.SIGNIFICANCE
    if looks_back:
        _direction.judge(a.direction, c, height * is_significant, a.status)
    if a.status.reference_copies_mic and _direction.explains(a.direction, lag, height):
        is_significant = False
    if not is_significant:
        state.votes = 0
        return
    a.status.hops_without_echo = 0
    if a.status.far_active:
        state.confirmed_hop = hop_count
    gain = _delay.echo_gain(c, partition_of(c, lag), partition_of(c, lag))
    if converged and _gaps.only_tones(a.tones):  # any other delay would fit no better
        state.votes = 0
        return
    is_known = a.status.found and not state.is_provisional
    if is_known and _hold(a, factor, height, gain, hop_count):
        state.votes = 0
        place(a)
        return
    is_far_off = abs(lag - state.peak) > _SAME_ROOM_HOPS * a.layout.hop_samples
    is_misplaced = is_far_off and not _health.is_useful(a.health)
    still_fits = not (a.health.divergence_hops or _is_lost(a, partition_of(c, lag), height))
    if is_known and is_far_off and still_fits and not is_misplaced:
        state.votes = 0
        return
    # Reflections of one room take turns at being strongest, so a vote may go to a neighbour.
    agrees = abs(lag - state.candidate) < (same_samples if is_known else 2 * c.step_samples)
    state.votes = state.votes + 1 if agrees else 1
    state.candidate = lag
    if state.votes < (_VOTES_TO_MOVE if is_known else _VOTES_TO_FIND):
        return
    jump_samples = lag - state.peak
    state.peak = lag
    state.onset = _find_onset(a, factor, _COVERED_SHARE * height)
    state.arrival = _find_onset(a, factor, _ARRIVAL_SHARE * height)
    if not is_known:
        a.changes.clear = not converged
        _relearn(a, gain, hop_count, min(REPLAY_HOPS, hop_count - a.tones.ended_hop))
    elif a.health.divergence_hops and not converged:
        # Otherwise another reflection of the same room has merely become the strongest.
        state.position += math.floor(jump_samples + 0.5)
        a.changes.restore = a.changes.moved = True
        _relearn(a, gain, hop_count, _JUMP_REPLAY_HOPS)
    elif is_misplaced:
        _relearn(a, gain, hop_count, _JUMP_REPLAY_HOPS)
    a.status.found, state.votes, state.reviews = True, 0, 0
    a.status.reference_copies_mic = state.is_provisional = False
    _drift.restart(a.drift, c, lag)
    place(a)


@kernel
def _follow_level(a: Alignment) -> None:
    """Before the delay is known, size the uncertainty for an echo anywhere within the filter."""
    last = partition_of(a.correlator, float(a.layout.tail_hops * a.layout.hop_samples))
    gain = _delay.echo_gain(a.correlator, 0, last)
    fell = gain * _GAIN_CHANGE < a.status.gain
    if fell or gain > _GAIN_CHANGE * a.status.gain:
        a.status.gain = gain
        a.changes.raise_uncertainty = True
        a.changes.clear = fell


@kernel
def _start_afresh(a: Alignment, hop_count: int) -> None:
    """Forget what tones have taught. The filter stays where it is until the delay is known."""
    _correlator.fade(a.correlator, 0.0)
    _correlator.fade(a.direction.reverse, 0.0)
    _health.forget(a.health, a.status)
    a.state.is_provisional, a.state.votes = a.status.found, 0
    a.drift.state.ratio, a.status.hops_without_echo = 0.0, 0
    _relearn(a, a.status.gain, hop_count, hop_count - a.tones.ended_hop)


@kernel
def _follow_tones(a: Alignment, hop_count: int) -> None:
    c, status, had_only_tones = a.correlator, a.status, _gaps.only_tones(a.tones)
    _gaps.note_tones(a.tones, a.whitening.far, hop_count)
    if _gaps.only_tones(a.tones):
        _direction.forget(a.direction, status)  # a tone seems to come first in either input
        a.changes.raise_uncertainty |= a.tones.rich_steps == 1  # this may be the first word
    elif had_only_tones:
        _start_afresh(a, hop_count)
    is_tone = c.is_tone[_correlator.source_slot(c, partition_of(c, a.state.peak))]
    status.rests_on_tone = is_tone and status.found and status.converged


@kernel
def _correlate(a: Alignment, history: History, hop_count: int) -> None:
    status, w, step = a.status, a.whitening, hop_count // STEP_HOPS
    listen(w, history)
    _correlator.push(a.correlator, w.far, 0)
    _correlator.push(a.direction.reverse, w.mic, status.lead_mic)
    _follow_tones(a, hop_count)
    if not status.found:
        status.recent_far_power = _correlator.strongest_source_power(a.correlator)
    if status.holds_learning:
        return
    # While the filter is doing well there is little to find, so half the steps are enough.
    relaxed = status.found and status.converged and not a.state.is_provisional
    # A filter can do well on a reference that is late by a moment, and on no other.
    looks_back = not relaxed or a.state.position < a.layout.hop_samples
    looks_back |= status.reference_late_samples > 0
    looks_back &= not (_gaps.only_tones(a.tones) or a.correlator.is_tone[a.correlator.state.newest])
    if step > _OPENING_STEPS and (not relaxed or step % 2):
        decay = _SHORT_DECAY if status.found and a.health.divergence_hops else _LONG_DECAY
        decay = decay * decay if relaxed else decay
        _correlator.accumulate(a.correlator, w.mic, decay)
        if looks_back:
            _correlator.accumulate(a.direction.reverse, w.far, decay)
    if status.found:
        _drift.follow(a.drift, a.correlator, w, history.state.samples)
    elif not status.converged:
        _follow_level(a)
    if status.rests_on_tone:
        a.state.votes = 0
    elif step % (8 if relaxed else 2) == 0:
        _search(a, hop_count, looks_back and (not status.found or step % 8 == 0))


@kernel
def update(a: Alignment, history: History, energies: Record) -> None:
    """Follow the echo through one more hop, given each microphone's energies in that hop."""
    changes, status, hop = a.changes, a.status, a.layout.hop_samples
    changes.save = changes.restore = changes.clear = False
    changes.moved = changes.raise_uncertainty = False
    changes.shift_hops = changes.replay_hops = 0
    hop_count = history.state.samples // hop
    if hop_count < a.state.confirmed_hop + _COASTING_HOPS:
        _slide(a, a.drift.state.ratio * hop)
    status.muted = _gaps.is_muted(history, status.lead_mic, history.state.samples)
    is_silent = _gaps.far_power(history, history.state.samples) < SILENT_FAR_POWER
    a.state.silent_hops = a.state.silent_hops + 1 if is_silent else 0
    _health.take_in(a.health, status, energies[status.lead_mic])
    if hop_count % STEP_HOPS == 0:
        changes.save = _health.judge(a.health, status, hop_count)
        if a.state.silent_hops <= STEP_HOPS * (len(a.correlator.source) + _OPENING_STEPS):
            _correlate(a, history, hop_count)
        elif hop_count % _REVIEW_HOPS == 0:  # no partition holds any far end
            _correlator.fade(a.correlator, _LONG_DECAY ** (_REVIEW_HOPS / STEP_HOPS))
            _correlator.fade(a.direction.reverse, _LONG_DECAY ** (_REVIEW_HOPS / STEP_HOPS))
