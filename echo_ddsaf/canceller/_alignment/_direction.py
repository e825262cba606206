"""Notices when the microphone comes first, and the reference holds the same sound later.

Either the reference is late, and the microphone's version has passed through a room, or the
reference holds the user's own voice, dry from a monitor or with the other end's room in it. A room
shows as correlation that trails off on one side of the peak, and as phase that no delay explains.
"""

from typing import NamedTuple

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf._settings import MAX_LOOKAHEAD_MS
from echo_ddsaf.canceller._alignment import _peaks
from echo_ddsaf.canceller._alignment._correlator import (
    Correlator,
    make_correlator,
    partition_of,
    sums_of,
)
from echo_ddsaf.canceller._alignment._correlator import forget as forget_sums
from echo_ddsaf.canceller._layout import Layout

# A peak nearer to zero than this is an echo with no delay.
_MIN_LEAD_MS = 0.5
# Repeating sounds correlate equally in both directions, so this one must be clearly the stronger.
_DOMINANCE = 1.4
# Partitions from the peak, 32 to 96 ms, in which a room's reverberation is looked for.
_NEAREST, _FURTHEST = 2, 6
# Measured rooms give 1.16 to 3.4 times the correlation on their side, and a dry copy 0.9 to 1.1.
_REVERBERANT = 1.2
# A dry copy has 0.94 or more, also under other sound or through a codec. Loudspeakers have less.
_DRY_LINEARITY = 0.88
# Votes rise and fall by at most one a search, up to this many. Half of them mean a late reference.
_MAX_VOTES = 16.0
# Other playback can make a dry copy look reverberant for a second, so votes against last longer.
_MIN_VOTES = -64.0
# In its first half second, a copy under other sound is not yet dry, and leans either way by chance.
_WEAK_VOTE = 0.25
# A voice resembles itself for this long, so a copy leaves false peaks up to here on the other side.
_SELF_SIMILAR_MS = 80
# An echo in the usual direction is remembered for this many searches against it: about 25 s.
_OWN_ECHO_SEARCHES = 200


class Direction(NamedTuple):
    rate_hz: int
    reverse: Correlator  # with the microphone as its source
    state: Record


def make_direction(layout: Layout) -> Direction:
    reverse = make_correlator(layout, round(MAX_LOOKAHEAD_MS * layout.rate_hz / 1000), 1)
    state = record(
        lead=0.0,  # the reverse peak's, in samples
        height=0.0,
        is_first=False,  # that peak outweighs the forward one
        late=0.0,  # the verdict: the lead, if the reference is late
        votes=0.0,
        own_echo_searches=0,
    )
    return Direction(layout.rate_hz, reverse, state)


@kernel
def _over_chance(d: Direction, forward: Correlator, partition: int) -> float:
    """Partitions count along the reverse correlator, and on past zero into the forward one."""
    last = len(d.reverse.source) - 1
    sums = (
        sums_of(forward, -partition) if partition < 0 else sums_of(d.reverse, min(partition, last))
    )
    return float((sums.energy + 1) / (sums.chance + 1))


@kernel
def _vote(d: Direction, forward: Correlator) -> float:
    """Positive if the room is at the microphone, and negative if not."""
    partition = partition_of(d.reverse, d.state.lead)
    at_microphone = at_reference = 0.0
    for distance in range(_NEAREST, _FURTHEST + 1):
        at_microphone += _over_chance(d, forward, partition - distance)
        at_reference += _over_chance(d, forward, partition + distance)
    is_dry = _peaks.phase_linearity(d.reverse, partition, d.state.height) > _DRY_LINEARITY
    is_reverberant = at_microphone > _REVERBERANT * at_reference
    if d.state.own_echo_searches:  # whose correlation would pass for reverberation
        return 1.0 if is_reverberant and not is_dry else -1.0
    if is_reverberant:
        return 1.0
    return _WEAK_VOTE if at_microphone > at_reference and not is_dry else -1.0


@kernel
def judge(d: Direction, forward: Correlator, forward_height: float, found: bool) -> None:
    """Update the verdict, given the forward correlator's significant peak or zero."""
    c, state = d.reverse, d.state
    lead, height, significance = _peaks.strongest_peak(c, _peaks.chance_factor(c), 0.0, 0.0)
    is_clear = significance > _peaks.SIGNIFICANCE and lead > _MIN_LEAD_MS * d.rate_hz / 1000
    state.lead, state.height = lead, height if is_clear else 0.0
    if forward_height > _DOMINANCE * height and found:
        state.own_echo_searches = _OWN_ECHO_SEARCHES
    state.is_first = state.height > _DOMINANCE * forward_height
    if state.is_first:
        state.own_echo_searches = max(state.own_echo_searches - 1, 0)
        state.votes = min(max(state.votes + _vote(d, forward), _MIN_VOTES), _MAX_VOTES)
        if state.votes >= _MAX_VOTES / 2:
            state.late = lead
        elif state.votes <= 0:
            state.late = 0.0
    elif forward_height > state.height:
        state.votes, state.late = min(state.votes, 0.0), 0.0


@kernel
def forget(d: Direction) -> None:
    forget_sums(d.reverse)
    d.state.votes, d.state.late, d.state.height, d.state.is_first = 0.0, 0.0, 0.0, False


@kernel
def is_copy(d: Direction, lag_samples: float, height: float, is_clear: bool) -> bool:
    """Whether the reference holds the user's voice, and this forward peak is only a side lobe."""
    is_near = lag_samples + d.state.lead < _SELF_SIMILAR_MS * d.rate_hz / 1000
    is_lobe = (is_near or not is_clear) and d.state.height > _DOMINANCE * height
    return bool(is_lobe and not d.state.late)
