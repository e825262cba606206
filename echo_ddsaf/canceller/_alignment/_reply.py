"""Finds the delay afresh whenever the far end starts after a silence, within a few hops.

A client's jitter buffer empties between an agent's replies, so each reply has another delay. The
room is the same, though. The reply's first frames go through the learned filter at the shortest
delay in reach, and that prediction Y is compared with the microphone D at every later hop:

    score(lag) = sum((2 Re(D conj(Y at that lag)) - |Y|^2 / 2) / (|D|^2 + |Y|^2))

Each bin adds about 0.75 where the prediction is right, takes away up to 0.5 where it is wrong, and
hardly counts under a louder voice. The phases of the sum place the echo within its hop.
"""

import math
from typing import NamedTuple

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Floats,
    Record,
    Table,
    Transform,
    conj,
    inverse,
    kernel,
    make_transform,
    pack,
    power,
    record,
    rough_sqrt,
    splat,
    total,
    unpack,
    zeros,
)
from echo_ddsaf.canceller._alignment._gaps import far_power, only_tones
from echo_ddsaf.canceller._alignment._health import is_useful
from echo_ddsaf.canceller._alignment._history import History
from echo_ddsaf.canceller._alignment._tracker import LEAD_HOPS, Alignment, jump, place
from echo_ddsaf.canceller._layout import HOP_MS, HOPS_PER_FRAME, Layout

# The search reaches this far to either side of the last delay.
_REACH_HOPS = 400 // HOP_MS
# The bins up to 4 kHz, on a grid of lags twice as fine as they need.
GROUPS = 5
_LAG_POINTS = 4 * GROUPS * WIDTH
_REACH_POINTS = _LAG_POINTS // HOPS_PER_FRAME // 2 + 2  # half a hop, and a little
# A silence is 0.2 s of far end under -85 dB of full scale, or 50 dB under its recent peak.
_SILENCE_HOPS = 200 // HOP_MS
_SILENT_POWER = 3e-9
_SILENT_SHARE = 1e-5
_PEAK_DECAY = 0.9995  # 0.5 dB a second
_MISMATCH_WEIGHT = 0.5
_SCORE_DECAY = 0.99
# Half a frame of clean echo is enough to move, and eight frames to stop looking.
_FIRST_SCORE = 25.0
_FINAL_SCORE = 400.0
_MAX_REFINING_HOPS = 50
# Another delay must beat the last one by this share, so that a steady delay is never touched.
_MARGIN = 0.1
_SMALLEST_MOVE_POINTS = 0.05
# A tone matches at each of its periods, and a beep at each beep. So the filter stays within 0.25 ms
# of where it is for as long as it removes 13 dB there, and exactly there if it removes 20 dB.
_FINE_MOVE_POINTS = 4.0
_FITTING_SHARE = 0.05
_EXACT_SHARE = 0.01
# Moving to before the reference's start cuts taps off and ends the search, so it takes more proof.
_CUTTING_SCORE = 100.0
# With no match, give up this long after sound within 25 dB of the peak should have come back.
_LOUD_SHARE = 3e-3
_PATIENCE_HOPS = 25
# Until the match, and for a frame's length after it, a new sound is taken for the echo. One that
# goes on for 40 ms with no match is a voice, and is let through for 0.2 s after it ends.
_SETTLING_HOPS = 6
_SUSPECT_HOPS = 10
_MAX_SOUND_HOPS = 60
# So is one that is 20 dB louder than the reply so far could make its echo.
_OVER_POSSIBLE_ECHO = 100.0
_OVER_NOISE = 10.0
_NOISE_RISE = 1.003  # 3 dB a second
_ECHO_SHARE = 3e-3  # a sound is within 25 dB of the echo's peak
_TINY = 1e-12


class Reply(NamedTuple):
    transform: Transform
    spectrum: Table  # scratch
    newest: Table  # (mics, groups): where the engine is to put this hop's prediction
    predicted: Table  # ring (lags, mics, groups), packed like `cross`
    heard: Table  # ring (LEAD_HOPS + 1, mics, groups), likewise: D
    cross: Table  # (lags, groups): the sum's first term, before the phases are lined up
    mismatch: Floats  # (lags,): its second term
    state: Record


def make_reply(layout: Layout) -> Reply:
    """Lags begin LEAD_HOPS early, where the filter would start for an echo with no delay."""
    lags = min(layout.max_delay_samples // layout.hop_samples + LEAD_HOPS, 2 * _REACH_HOPS) + 1
    return Reply(
        transform=make_transform(_LAG_POINTS),
        spectrum=Table.zeros(COMPLEX, _LAG_POINTS // 2 // WIDTH),
        newest=Table.zeros(COMPLEX, layout.mics, GROUPS),
        predicted=Table.zeros(REAL, lags - LEAD_HOPS, layout.mics, GROUPS),
        heard=Table.zeros(REAL, LEAD_HOPS + 1, layout.mics, GROUPS),
        cross=Table.zeros(REAL, lags, GROUPS),
        mismatch=zeros(lags),
        state=record(
            far_peak=0.0,
            silent_hops=0,
            noise=math.inf,  # the least recent energy of the filter's error
            echo_peak=0.0,
            sound_hops=0,
            reply_peak=0.0,  # of the far end, since the search began
            could_be_echo=False,
            age_hops=0,  # of the search; 0 while there is none
            loud_hops=0,  # since the reply became loud
            matched_hops=0,  # since the first match
            lags=0,
            usual_lag=0,  # in hops: the delay that the last reply had
            earliest=0.0,  # the prediction's delay, in whole samples: that of lag LEAD_HOPS
            moved_by=0.0,  # in samples
            mic_energy=0.0,  # decaying sums since the filter last moved
            error_energy=0.0,
        ),
    )


@kernel
def _follow_sound(state: Record, energies: Record) -> None:
    state.noise = min(state.noise * _NOISE_RISE + _TINY, energies.error)
    state.echo_peak = max(energies.echo, _PEAK_DECAY * state.echo_peak)
    is_sound = energies.error > max(_OVER_NOISE * state.noise, _ECHO_SHARE * state.echo_peak)
    state.sound_hops = min(max(state.sound_hops + (1 if is_sound else -1), 0), _MAX_SOUND_HOPS)


@kernel
def watch(r: Reply, a: Alignment, history: History, energies: Record) -> bool:
    """Follow the far end through one hop. Returns whether a search begins with this hop."""
    state, hop = r.state, a.layout.hop_samples
    _follow_sound(state, energies)
    state.mic_energy = _SCORE_DECAY * state.mic_energy + energies.mic
    state.error_energy = _SCORE_DECAY * state.error_energy + energies.error
    if not state.age_hops:
        hops = min(max(int(a.state.position / hop), 0), _REACH_HOPS - LEAD_HOPS)
        state.usual_lag = min(hops + LEAD_HOPS, len(r.cross) - 1)
        skipped = (state.usual_lag - LEAD_HOPS) * hop
        state.earliest = max(math.floor(a.state.position + 0.5) - skipped, 0)
    level = far_power(history, history.state.samples - int(state.earliest))
    state.far_peak = max(level, _PEAK_DECAY * state.far_peak)
    state.loud_hops += state.loud_hops > 0 or level > _LOUD_SHARE * state.far_peak
    state.reply_peak = max(level, state.reply_peak if state.age_hops else 0.0)
    possible_echo = state.echo_peak * state.reply_peak / (state.far_peak + _TINY)
    is_brief = state.sound_hops < _SUSPECT_HOPS
    state.could_be_echo = is_brief and energies.error < _OVER_POSSIBLE_ECHO * possible_echo
    was_silent = state.silent_hops >= _SILENCE_HOPS
    is_silent = level < max(_SILENT_POWER, _SILENT_SHARE * state.far_peak)
    state.silent_hops = state.silent_hops + 1 if is_silent else 0
    is_usable = a.status.found and is_useful(a.health) and not only_tones(a.tones)
    if is_silent or not was_silent or state.age_hops or not is_usable:
        return False
    room_hops = int((a.layout.max_delay_samples - state.earliest) / hop) + LEAD_HOPS + 1
    state.lags = min(max(room_hops, state.usual_lag + 1), state.usual_lag + _REACH_HOPS + 1)
    state.lags = min(state.lags, len(r.cross))
    state.age_hops, state.matched_hops, state.moved_by = 1, 0, 0.0
    state.mic_energy = state.error_energy = 0.0
    state.loud_hops = level > _LOUD_SHARE * state.far_peak
    a.status.awaits_reply = True
    for lag in range(state.lags):
        r.mismatch[lag] = 0
        for group in range(GROUPS):
            r.cross[lag, group] = 0
    return True


@kernel
def _accumulate(r: Reply, signals: Table, error: Table) -> tuple[int, float]:
    """Add this hop to every lag's sums. Returns the lag that could score most, and how much."""
    state, best, best_bound = r.state, 0, 0.0
    # Until the usual delay, the filter subtracts only the last reply's echo, which is in the way.
    uses_error = state.age_hops + LEAD_HOPS <= state.usual_lag and not state.matched_hops
    for mic in range(len(r.newest)):
        for group in range(GROUPS):
            r.predicted[state.age_hops % len(r.predicted), mic, group] = pack(r.newest[mic, group])
            d = error[mic, group] if uses_error else signals[mic, group].mic
            r.heard[state.age_hops % len(r.heard), mic, group] = pack(d)
    for lag in range(max(LEAD_HOPS + 1 - state.age_hops, 0), state.lags):
        later_hops = lag - LEAD_HOPS
        if later_hops >= state.age_hops:
            break
        predicted = r.predicted[(state.age_hops - max(later_hops, 0)) % len(r.predicted)]
        heard = r.heard[(state.age_hops + min(later_hops, 0)) % len(r.heard)]
        mismatch = sizes = splat(0)
        for group in range(GROUPS):
            cross = _SCORE_DECAY * unpack(r.cross[lag, group])
            for mic in range(len(predicted)):
                d, y = unpack(heard[mic, group]), unpack(predicted[mic, group])
                weight = 1 / (len(predicted) * (power(d) + power(y) + _TINY))
                cross += d * conj(y) * weight
                mismatch += power(y) * weight
            r.cross[lag, group] = pack(cross)
            sizes += rough_sqrt(power(cross))
        r.mismatch[lag] = _SCORE_DECAY * r.mismatch[lag] + _MISMATCH_WEIGHT * total(mismatch)
        bound = 2 * total(sizes) - r.mismatch[lag]
        # Hum and hiss can match by chance, so a lag counts once loud sound has had time to return.
        if bound > best_bound and max(later_hops, 0) < state.loud_hops:
            best, best_bound = lag, bound
    return best, best_bound


@kernel
def _at(points: Floats, point: int) -> float:
    """The half-bin transform changes sign where negative lags wrap round."""
    return float(points[point] if point >= 0 else -points[point + _LAG_POINTS]) * _LAG_POINTS


@kernel
def _transform(r: Reply, lag: int) -> None:
    """Leave the score's first term, at offsets from a whole lag, in the transform's samples."""
    for group in range(GROUPS):
        r.spectrum[group] = unpack(r.cross[lag, group])
    inverse(r.transform, r.spectrum)


@kernel
def _score_at(r: Reply, lag: int, offset: float) -> float:
    """On the parabola through the three nearest points."""
    points, point = r.transform.samples, math.floor(offset + 0.5)
    before, height, after = _at(points, point - 1), _at(points, point), _at(points, point + 1)
    between = offset - point
    rise = between * (after - before + between * (before + after - 2 * height)) / 2
    return float(height + rise - r.mismatch[lag])


@kernel
def _peak(r: Reply, lag: int) -> tuple[float, float]:
    """The best offset from a whole lag, in points, and its score."""
    _transform(r, lag)
    points, best = r.transform.samples, 0
    for point in range(-_REACH_POINTS, _REACH_POINTS + 1):
        if _at(points, point) > _at(points, best):
            best = point
    before, height, after = _at(points, best - 1), _at(points, best), _at(points, best + 1)
    is_peak = height > max(before, after)
    offset = best + ((after - before) / (2 * (2 * height - before - after)) if is_peak else 0.0)
    return offset, _score_at(r, lag, offset)


@kernel
def _best_move(r: Reply, a: Alignment, near_lag: int) -> tuple[float, float]:
    """How many samples the delay differs from the last reply's, and the score of that."""
    state, hop = r.state, a.layout.hop_samples
    samples_per_point = a.layout.frame_samples / _LAG_POINTS
    # The last reply's delay lies between samples, and drift goes on sliding it.
    usual = a.state.position - state.moved_by - state.earliest - (state.usual_lag - LEAD_HOPS) * hop
    move, score = 0.0, 0.0
    for lag in range(max(near_lag - 2, 0), min(near_lag + 3, state.lags)):
        offset, height = _peak(r, lag)
        if height > score:
            move, score = (lag - state.usual_lag) * hop + offset * samples_per_point - usual, height
    offset = min(max(usual / samples_per_point, -_REACH_POINTS), _REACH_POINTS)
    _transform(r, state.usual_lag)
    usual_score = _score_at(r, state.usual_lag, offset)
    if usual_score >= (1 - _MARGIN) * score:
        return 0.0, usual_score
    is_fine = abs(move - state.moved_by) < _FINE_MOVE_POINTS * samples_per_point
    share = (0.0 if state.moved_by else _EXACT_SHARE) if is_fine else _FITTING_SHARE
    is_rash = a.state.position + move - state.moved_by < 0 and score < _CUTTING_SCORE
    if is_rash or state.error_energy < share * state.mic_energy:
        return state.moved_by, 0.0
    return move, score


@kernel
def _close(r: Reply, status: Record) -> None:
    r.state.age_hops = 0
    status.awaits_reply = status.holds_learning = status.mutes_new_sound = False


@kernel
def search(r: Reply, a: Alignment, signals: Table, error: Table) -> None:
    """Compare this hop with the prediction, and move the filter if that shows where the echo is."""
    state, status = r.state, a.status
    if a.changes.moved or a.changes.raise_uncertainty:  # the correlator has been quicker
        _close(r, status)
        return
    lag, bound = _accumulate(r, signals, error)
    score = 0.0
    if bound > _FIRST_SCORE:
        move, score = _best_move(r, a, lag)
        smallest = _SMALLEST_MOVE_POINTS * a.layout.frame_samples / _LAG_POINTS
        if score > _FIRST_SCORE and abs(move - state.moved_by) > (smallest if move else 0.0):
            before = a.state.position
            jump(a, move - state.moved_by)
            state.moved_by += a.state.position - before
            state.mic_energy = state.error_energy = 0.0
    state.matched_hops += state.matched_hops > 0 or score > _FIRST_SCORE
    if state.matched_hops <= 1:
        status.mutes_new_sound = state.could_be_echo
    elif state.matched_hops > _SETTLING_HOPS:
        status.mutes_new_sound = False
    # A device that has moved never matches, and must not wait for long before it learns again.
    status.holds_learning = state.matched_hops > 0 or state.sound_hops < _SUSPECT_HOPS
    state.age_hops += 1
    # Before the start of the reference, the filter subtracts nothing right until it is placed.
    is_final = score > _FINAL_SCORE or a.state.position < 0
    if not state.matched_hops:
        if max(state.loud_hops, state.silent_hops) > state.lags + _PATIENCE_HOPS:
            _close(r, status)
    elif state.matched_hops > (_SETTLING_HOPS if is_final else _MAX_REFINING_HOPS):
        a.changes.raise_uncertainty = a.state.position < 0  # the first taps are about to be cut off
        place(a)
        a.changes.replay_hops = state.matched_hops
        _close(r, status)
