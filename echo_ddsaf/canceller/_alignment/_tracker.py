"""Decides where the filter sits on the delay axis, and what it must do when the echo moves.

`update` runs after every hop and leaves `changes` for any engine to make to its filter.
"""

import math
from typing import NamedTuple

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment import _correlator, _delay, _drift, _health
from echo_ddsaf.canceller._alignment._correlator import (
    STEP_HOPS,
    Correlator,
    find_peak,
    partition_of,
)
from echo_ddsaf.canceller._alignment._drift import Drift
from echo_ddsaf.canceller._alignment._history import REPLAY_HOPS, History
from echo_ddsaf.canceller._alignment._reference import REACH_SAMPLES
from echo_ddsaf.canceller._layout import Layout
from echo_ddsaf.canceller._messages import make_filter_changes, make_status

# Taps before the direct path: a subband filter needs them to place an echo between two hops.
_LEAD_HOPS = 3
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


class Alignment(NamedTuple):
    layout: Layout
    correlator: Correlator
    drift: Drift
    health: Record
    state: Record
    status: Record
    changes: Record


def make_alignment(layout: Layout) -> Alignment:
    return Alignment(
        layout=layout,
        correlator=_correlator.make_correlator(layout),
        drift=_drift.make_drift(),
        health=_health.make_health(),
        state=record(
            position=0.0,  # the reference's delay, in samples like the next four
            peak=0.0,
            onset=0.0,
            arrival=0.0,
            longest_lead=0.0,  # of any onset over the peak, in the reviews counted below
            reviews=0,
            candidate=0.0,
            votes=0,
            relearned_hop=0,
        ),
        status=make_status(),
        changes=make_filter_changes(),
    )


def inherit(new: Alignment, old: Alignment, elapsed_samples: int) -> None:
    """Start `new` where `old` would have been `elapsed_samples` ago, had it known the echo."""
    ratio = new.drift.state["ratio"] = old.drift.state["ratio"]
    new.status["found"], new.status["gain"] = True, old.status["gain"]
    for name in ("mic_energy", "error_energy"):
        new.status[name] = old.status[name]
    for name in ("echo_energy", "best_ratio"):
        new.health[name] = old.health[name]
    for name in ("position", "peak", "onset", "arrival"):
        new.state[name] = old.state[name] - ratio * elapsed_samples
    new.drift.state["lag"] = new.state["peak"]
    partition = round(new.state["peak"] / new.correlator.step_samples)
    new.drift.state["partition"] = min(max(partition, 0), len(new.correlator.cross) - 1)


@kernel
def _place(a: Alignment) -> None:
    """Move by whole hops, which loses nothing, until the onset is just inside the filter."""
    hop = a.layout.hop_samples
    lead_hops = min(_LEAD_HOPS, a.layout.tail_hops // 4)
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
    c, state, health = a.correlator, a.state, a.health
    reach = a.layout.hop_samples / 2
    partition = partition_of(c, state.peak)
    lag, known_height = find_peak(c, partition, state.peak - reach, state.peak + reach, math.inf)
    if known_height <= _FADED * height:
        return False
    state.onset += lag - state.peak
    state.arrival += lag - state.peak
    state.peak = lag
    if hop_count % (4 * _REVIEW_HOPS) == 0:
        state.arrival = _find_onset(a, factor, _ARRIVAL_SHARE * height)
    elif hop_count % _REVIEW_HOPS == 0:
        _review_onset(a, _find_onset(a, factor, _COVERED_SHARE * height))
    if hop_count > state.relearned_hop + _RELEARN_PAUSE_HOPS:
        coherence = (height / c.ceiling[partition]) ** 2
        is_lost = health.echo_energy < _LOST_SHARE * coherence * a.status.mic_energy
    else:  # an echo that has only just begun is measured too faint at first
        is_lost = not a.status.converged and gain > _GAIN_CHANGE * a.status.gain
    if is_lost:
        _relearn(a, gain, hop_count, _JUMP_REPLAY_HOPS)
    return True


@kernel
def _search(a: Alignment, hop_count: int) -> None:
    c, state, converged = a.correlator, a.state, a.status.converged
    same_samples = a.layout.hop_samples / 2
    factor = _delay.chance_factor(c)
    lag, height, a.status.significance = _delay.strongest_peak(
        c, factor, a.layout.max_delay_samples + same_samples
    )
    if a.status.significance < _delay.SIGNIFICANCE:
        state.votes = 0
        return
    a.status.hops_without_echo = 0
    gain = _delay.echo_gain(c, partition_of(c, lag), partition_of(c, lag))
    if a.status.found and _hold(a, factor, height, gain, hop_count):
        state.votes = 0
        _place(a)
        return
    # Reflections of one room take turns at being strongest, so a vote may go to a neighbour.
    agrees = abs(lag - state.candidate) < (same_samples if a.status.found else 2 * c.step_samples)
    state.votes = state.votes + 1 if agrees else 1
    state.candidate = lag
    if state.votes < (_VOTES_TO_MOVE if a.status.found else _VOTES_TO_FIND):
        return
    jump_samples = lag - state.peak
    state.peak = lag
    state.onset = _find_onset(a, factor, _COVERED_SHARE * height)
    state.arrival = _find_onset(a, factor, _ARRIVAL_SHARE * height)
    if not a.status.found:
        a.changes.clear = not converged
        _relearn(a, gain, hop_count, REPLAY_HOPS)
    elif a.health.divergence_hops and not converged:
        # Otherwise another reflection of the same room has merely become the strongest.
        state.position += math.floor(jump_samples + 0.5)
        a.changes.restore = a.changes.moved = True
        _relearn(a, gain, hop_count, _JUMP_REPLAY_HOPS)
    a.status.found, state.votes, state.reviews = True, 0, 0
    _drift.restart(a.drift, c, lag)
    _place(a)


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
def update(a: Alignment, history: History, energies: Record) -> None:
    """Follow the echo through one more hop, given what the engine made of that hop."""
    state, changes = a.state, a.changes
    changes.save = changes.restore = changes.clear = changes.moved = changes.raise_uncertainty = (
        False
    )
    changes.shift_hops = changes.replay_hops = 0
    slip_samples = a.drift.state.ratio * a.layout.hop_samples
    state.position += slip_samples
    state.peak += slip_samples
    state.onset += slip_samples
    state.arrival += slip_samples
    _health.take_in(a.health, a.status, energies)
    hop_count = history.state.samples // a.layout.hop_samples
    if hop_count % STEP_HOPS:
        return
    changes.save = _health.judge(a.health, a.status, energies.far_active, hop_count)
    mic_power = _correlator.listen(a.correlator, history)
    if not a.status.found:
        a.status.recent_far_power = _correlator.strongest_far_power(a.correlator)
    # While the filter is doing well there is little to find, so half the steps are enough.
    relaxed = a.status.found and a.status.converged
    step = hop_count // STEP_HOPS
    if step > _OPENING_STEPS and (not relaxed or step % 2):
        decay = _SHORT_DECAY if a.status.found and a.health.divergence_hops else _LONG_DECAY
        _correlator.accumulate(a.correlator, mic_power, decay * decay if relaxed else decay)
    if a.status.found:
        _drift.follow(a.drift, a.correlator, history.state.samples)
    elif not a.status.converged:
        _follow_level(a)
    if step % (8 if relaxed else 2) == 0:
        _search(a, hop_count)
