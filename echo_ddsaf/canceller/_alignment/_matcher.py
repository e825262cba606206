"""The likelihood of the known room at each delay, from the bins up to 4 kHz.

The far end goes through the learned filter at the shortest delay in reach, and that prediction Y
is compared with the microphone D at every later hop:

    score(lag) = sum((2 Re(D conj(Y at that lag)) - |Y|^2 / 2) / (|D|^2 + |Y|^2))

A bin adds 0.75 where the prediction is right, takes up to 0.5 where it is wrong, and hardly counts
under a louder voice. The phases of the sum place the echo within its hop. The filter's own delay
is scored at every hop, and the others only while a jump is likely.
"""

import math
from typing import NamedTuple

import numpy as np

from echo_ddsaf._kernels import (
    COMPLEX,
    REAL,
    WIDTH,
    Record,
    Table,
    Transform,
    complex_lanes,
    conj,
    inverse,
    kernel,
    larger,
    make_transform,
    pack,
    power,
    real_product,
    record,
    records,
    rough_sqrt,
    splat,
    total,
    unpack,
)
from echo_ddsaf.canceller._alignment._belief import ROOM_CHANGES, expects_jump, jump_prior
from echo_ddsaf.canceller._alignment._peaks import CANDIDATES, summit
from echo_ddsaf.canceller._alignment._placement import LEAD_HOPS
from echo_ddsaf.canceller._layout import HOP_MS, HOPS_PER_FRAME, TINY, Layout

# To either side of the filter's delay. The correlator finds what lies further off.
_REACH_HOPS = 400 // HOP_MS
GROUPS = 5
_BINS = GROUPS * WIDTH
_LAG_POINTS = 4 * _BINS  # twice as fine as the bins need
_HOP_POINTS = _LAG_POINTS // HOPS_PER_FRAME
_BIN_NUMBERS = Table.constant(np.arange(_BINS) + 0.5)
# Neighbouring bins and frames repeat each other, so a unit of score is this much log likelihood.
_NATS_PER_SCORE = 0.35
# The sums forget by evidence, sum(|Y|^2 / (|D|^2 + |Y|^2)): in four clean hops, or 0.2 s at most.
_MEMORY_WEIGHT = 160.0
_SLOWEST_DECAY = 0.98
_PAUSE_DECAY = 0.9  # what was heard before a silence says little after it
# A right prediction scores the same for its evidence with or without a voice. Under this share of
# what it has scored in the last 2 s, the room does not fit.
_LEAST_SHARE = 0.25
_USUAL_DECAY = 0.998
# Unrelated sounds reach about this share of the score that their sizes would allow.
_CHANCE_SHARE = 0.4
# A delay that is ruled out so far can still begin now, as when a stall ends.
_LEAST_LIKELIHOOD = 0.01
# The filter leaves at least -20 dB of a bin, which bounds how much one bin says about the delay.
_LEAST_LEAK = 0.01
# A bin this far under its frame holds only the window's leakage. So a tone says little.
_LEAKAGE = 1e-4
# The filter's own delay also scores this for each halving of the whole error. No lag that matches
# the leakage of a beep then beats a filter that removes the beep.
_SCORE_PER_HALVING = 4.0
# Of the cover, against a hole's echo in the same feature. The networks were trained at this scale.
_COVER_SHARE = 0.25


class Matcher(NamedTuple):
    layout: Layout
    transform: Transform
    bin_numbers: Table
    spectrum: Table  # scratch, and where the engine puts each prediction
    predicted: Table  # ring (lags, groups): Y, packed like the next two
    heard: Table  # ring (LEAD_HOPS + 1, groups): D, since the first lags come before Y
    cross: Table  # (lags, groups): the score's first term, before the phases are lined up
    sums: Record  # (lags,)
    state: Record


def make_matcher(layout: Layout) -> Matcher:
    lags = min(layout.max_delay_samples // layout.hop_samples + LEAD_HOPS, 2 * _REACH_HOPS) + 1
    return Matcher(
        layout=layout,
        transform=make_transform(_LAG_POINTS),
        bin_numbers=_BIN_NUMBERS,
        spectrum=Table.zeros(COMPLEX, _LAG_POINTS // 2 // WIDTH),
        predicted=Table.zeros(REAL, lags, GROUPS),
        heard=Table.zeros(REAL, LEAD_HOPS + 1, GROUPS),
        cross=Table.zeros(REAL, lags, GROUPS),
        sums=records(lags, weight=0.0, bound=0.0),  # bound: the score if all phases lined up
        state=record(
            lags=0,  # that are searched
            slip=0.0,  # samples that the next gains in each hop: Y is stretched like the echo
            earliest=0.0,  # the prediction's delay, in samples: that of lag LEAD_HOPS
            heard=0.0,  # this hop's energy
            paused_hops=0,  # for which the far end or the microphone is silent; set by the caller
            floor=0.0,  # under which a bin says little
            decay=0.0,  # of all sums in this hop
            usual_score=0.0,  # these two are of the last seconds in which the room was known
            usual_weight=TINY,
            fit=0.0,  # this hop's score for each bin, at the filter's delay
            score=0.0,  # decaying sums there
            weight=0.0,
            offset=0.0,  # in samples: what this hop's phases add to the delay
            precision=0.0,  # of that
            staying=1.0,  # the probability of the filter's delay, given the known room
            jump=0.0,  # in samples, if another delay is more likely
        ),
    )


@kernel
def _likelihood(score: float) -> float:
    return math.exp(min(_NATS_PER_SCORE * score, 600.0))  # within a float's range


@kernel
def _least_score(state: Record) -> float:
    return _LEAST_SHARE * max(float(state.usual_score / state.usual_weight), 0.0)


@kernel
def plan(m: Matcher, belief: Record, position: float, slip: float, can_search: bool) -> int:
    """How many of the latest hops' predictions the search needs: none, one, or all."""
    state, hop = m.state, m.layout.hop_samples
    # A search that has begun goes on until the fit is twice as good as the least.
    least = _least_score(state) * state.weight * (2 if state.lags else 1)
    is_suspect = _NATS_PER_SCORE * (least - state.score) > 1
    earliest = max(int(position) - (_REACH_HOPS - LEAD_HOPS) * hop, LEAD_HOPS * hop * (slip != 0))
    state.slip = slip * hop
    state.earliest += state.slip
    has_strayed = state.earliest < 0 or abs(earliest - state.earliest) > _REACH_HOPS * hop / 2
    if not (can_search and (is_suspect or expects_jump(belief))):
        state.lags = 0
    elif has_strayed or not state.lags:
        in_range = max(m.layout.max_delay_samples - earliest, 0) // hop
        state.earliest, state.lags = earliest, min(in_range + LEAD_HOPS + 1, len(m.sums))
        for sums in m.sums:
            sums.bound = 0.0
        return int(state.lags)
    return int(state.lags > 0)


@kernel
def remember(m: Matcher, hop_count: int) -> None:
    for group in range(GROUPS):
        m.predicted[hop_count % len(m.predicted), group] = pack(m.spectrum[group])


@kernel
def _score_in_place(m: Matcher, signals: Table, knows_room: bool) -> None:
    """Also Newton's step for the delay: a delay of t turns bin k by 2 pi k t / frame."""
    state = m.state
    score = weight = error = slope = curvature = splat(0)
    for group in range(GROUPS):
        d, y, k = signals[group].mic, signals[group].foreground_echo, m.bin_numbers[group]
        scale = 1 / (power(d) + power(y) + m.state.floor)
        score += 2 * real_product(d, y) * scale
        weight += power(y) * scale
        error += power(d - y)
        scale = k / (power(d - y) + _LEAST_LEAK * power(y) + state.floor)
        slope += (y * conj(d)).imag * scale
        curvature += power(y) * k * scale
    now = total(score) - total(weight) / 2
    state.fit = (now - _least_score(state) * total(weight)) / _BINS
    if knows_room:
        state.usual_score = _USUAL_DECAY * state.usual_score + now
        state.usual_weight = _USUAL_DECAY * state.usual_weight + total(weight) + TINY
    heard = state.heard + TINY
    now += _SCORE_PER_HALVING * math.log2(max(heard / (total(error) + _LEAST_LEAK * heard), 1.0))
    slowest = _PAUSE_DECAY if state.paused_hops else _SLOWEST_DECAY
    state.decay = min(1 - total(weight) / _MEMORY_WEIGHT, slowest)
    state.score = state.decay * state.score + now
    state.weight = state.decay * state.weight + total(weight)
    state.precision = total(curvature) + TINY
    turn = min(max(total(slope) / state.precision, -math.pi / _BINS), math.pi / _BINS)
    state.offset = turn * m.layout.frame_samples / (2 * math.pi)


@kernel
def _prediction(m: Matcher, lag: int, hop_count: int) -> Table:
    row: Table = m.predicted[(hop_count - max(lag - LEAD_HOPS, 0)) % len(m.predicted)]
    return row


@kernel
def _accumulate(m: Matcher, hop_count: int) -> None:
    for lag in range(m.state.lags):
        predicted, sums, cross = _prediction(m, lag, hop_count), m.sums[lag], m.cross[lag]
        heard = m.heard[(hop_count + min(lag - LEAD_HOPS, 0)) % len(m.heard)]
        weight = size = splat(0)
        decay = m.state.decay if sums.bound > 0 else 0.0  # a jump can begin at any hop
        for group in range(GROUPS):
            d, y = unpack(heard[group]), unpack(predicted[group])
            scale = 1 / (power(d) + power(y) + m.state.floor)
            summed = decay * unpack(cross[group]) + d * conj(y) * scale
            cross[group] = pack(summed)
            weight += power(y) * scale
            size += rough_sqrt(power(summed))
        sums.weight = decay * sums.weight + total(weight)
        sums.bound = 2 * total(size) - sums.weight / 2


@kernel
def _peak(m: Matcher, lag: int) -> tuple[float, float]:
    """The best delay within half a hop of a lag, in samples, and its score."""
    for group in range(GROUPS):
        m.spectrum[group] = unpack(m.cross[lag, group])
    inverse(m.transform, m.spectrum)
    points, reach = m.transform.samples[:_LAG_POINTS], _HOP_POINTS // 2 + 1
    for point in range(-reach - 1, 0):  # the half-bin transform changes sign where lags wrap round
        points[point] = -points[point]
    best = 0
    for point in range(-reach, reach + 1):
        best = point if points[point] > points[best] else best
    between = summit(points[best - 1], points[best], points[best + 1])
    hops = lag - LEAD_HOPS + (best + between) / _HOP_POINTS
    score = _LAG_POINTS * points[best] - m.sums[lag].weight / 2
    return m.state.earliest + hops * (m.layout.hop_samples - m.state.slip), float(score)


@kernel
def _compare(m: Matcher, belief: Record, position: float) -> None:
    """Weigh staying against the best jump, one whose echo has not shown yet, and another room."""
    state, below = m.state, math.inf
    stay = _likelihood(state.score)
    other_room = belief.unknown / (belief.known + TINY) + ROOM_CHANGES
    best = jump = best_score = 0.0
    jumping = belief.doubt + belief.jump_rate
    # Another room can share a reflection with this one, and then fits only in part.
    least_score = 2 * _least_score(state) * other_room / (other_room + jumping)
    for _ in range(CANDIDATES + 1):
        lag, bound = -1, max(state.score, 0.0)
        for other in range(state.lags):
            if bound < m.sums[other].bound < below:
                lag, bound = other, m.sums[other].bound
        if lag < 0:
            break
        (delay, score), below = _peak(m, lag), bound
        prior = jump_prior(belief, (delay - position) / m.layout.hop_samples, len(m.sums))
        odds = prior / (_HOP_POINTS / 2) * _likelihood(score)
        if odds > best and score > least_score * m.sums[lag].weight:
            best, jump, best_score = odds, delay - position, score
    state.staying = (stay + other_room) / (stay + other_room + jumping + best)
    if best > max(stay, 1.0) + other_room:
        state.jump, state.score = jump, best_score


@kernel
def listen(
    m: Matcher, belief: Record, signals: Table, position: float, hop_count: int, is_flat: bool
) -> None:
    """Take in one hop of a microphone's signals, unless they cannot tell delays apart."""
    m.state.fit = m.state.precision = m.state.offset = m.state.jump = 0.0
    m.state.staying = 1 - belief.doubt * (m.state.lags > 0)
    energy = splat(0)
    for group in range(GROUPS):
        m.heard[hop_count % len(m.heard), group] = pack(signals[group].mic)
        energy += power(signals[group].mic)
    m.state.heard = total(energy)
    m.state.floor = _LEAKAGE * m.state.heard + TINY
    if not is_flat:
        _score_in_place(m, signals, belief.known > 0.5)
        if m.state.lags:
            _accumulate(m, hop_count)
            _compare(m, belief, position)
    else:
        m.state.score, m.state.weight = _PAUSE_DECAY * m.state.score, _PAUSE_DECAY * m.state.weight
        for lag in range(m.state.lags):
            m.sums[lag].bound = m.sums[lag].weight = 0.0


@kernel
def cover(m: Matcher, share: float, signals: Table, hop_count: int) -> None:
    """Add this share of the loudest echo that any likely delay gives to the `missing_echo`."""
    for group in range(GROUPS):
        m.spectrum[group] = 0
    for lag in range(m.state.lags):
        score = _CHANCE_SHARE * m.sums[lag].bound - (1 - _CHANCE_SHARE) * m.sums[lag].weight / 2
        likelihood = _COVER_SHARE * share * max(_likelihood(min(score, 0.0)), _LEAST_LIKELIHOOD)
        for group in range(GROUPS):
            echo = likelihood * power(unpack(_prediction(m, lag, hop_count)[group]))
            m.spectrum[group] = complex_lanes(larger(m.spectrum[group].real, echo), 0)
    treble = splat(total(m.spectrum[GROUPS - 1].real) / WIDTH)
    for mic in range(len(signals)):
        for group in range(signals.shape[1]):
            signals[mic, group].missing_echo += m.spectrum[group].real if group < GROUPS else treble
