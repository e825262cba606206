"""Lets the subband filter's length follow the room, by how much echo its last taps explain."""

from echo_ddsaf._kernels import WIDTH, Record, complex_lanes, kernel, power, record, splat, total
from echo_ddsaf.canceller._engines._subband import Subband, resize
from echo_ddsaf.canceller._layout import BINS_TO_8_KHZ, HOP_MS, LONGEST_ROOM_TAIL_MS

_LAST_HOPS = 32 // HOP_MS
_CHANGE_HOPS = 120 // HOP_MS
# Every fourth hop is measured, and the length is reviewed after 0.6 s of far end.
_MEASURE_HOPS = 4
_REVIEW_MEASUREMENTS = 40
# Reverberant rooms put -5 dB of the error or more into the last taps, and real devices in dry
# rooms -8 dB or less. Under -36 dB of the echo, the suppressor easily removes what is left.
_GROWING_SHARE_OF_ERROR = 0.2
_GROWING_SHARE_OF_ECHO = 2.5e-4
# The filter shrinks only where it would not grow again from there.
_SHRINKING_SHARE_OF_ECHO = 1e-4
_SHRINKING_REVIEWS = 8


def make_tail() -> Record:
    """Energies since the last review. `spare` is that of the taps that shrinking would drop."""
    return record(last=0.0, spare=0.0, echo=0.0, error=0.0, measurements=0, idle_reviews=0)


@kernel
def _echo_from(s: Subband, mic: int, first_age: int) -> float:
    """The energy that the foreground filter's taps from this one on predict."""
    taps, newest, energy = s.state.tail_hops, s.live.state.newest, splat(0)
    for group in range(min(s.layout.groups, BINS_TO_8_KHZ // WIDTH)):
        echo = complex_lanes(0, 0)
        for speaker in range(s.layout.speakers):
            for age in range(first_age, taps):
                slot = newest + age if newest + age < taps else newest + age - taps
                far = s.live.far[group, speaker, slot]
                echo += s.taps.values[mic, group, speaker, age].foreground * far.sample
        energy += power(echo)
    return total(energy)


@kernel
def follow_room(tail: Record, s: Subband, mic: int, energies: Record, hop_count: int) -> bool:
    """Take in a hop of far end. Returns whether the length changed, which spoils the tracks."""
    taps, shortest = s.state.tail_hops, s.layout.tail_hops
    if hop_count % _MEASURE_HOPS or shortest == s.layout.max_tail_hops:
        return False
    shorter = max(taps - _CHANGE_HOPS, shortest)
    tail.last += _echo_from(s, mic, taps - _LAST_HOPS)
    tail.spare += _echo_from(s, mic, shorter - _LAST_HOPS) if shorter < taps else 0.0
    tail.echo += energies.echo
    tail.error += energies.error
    tail.measurements += 1
    if tail.measurements < _REVIEW_MEASUREMENTS:
        return False
    is_idle = shorter < taps and tail.spare < _SHRINKING_SHARE_OF_ECHO * tail.echo
    tail.idle_reviews = tail.idle_reviews + 1 if is_idle else 0
    wanted = taps
    if tail.last > max(_GROWING_SHARE_OF_ERROR * tail.error, _GROWING_SHARE_OF_ECHO * tail.echo):
        longest = s.state.path_hops + LONGEST_ROOM_TAIL_MS // HOP_MS
        wanted = min(taps + _CHANGE_HOPS, max(longest, taps), s.layout.max_tail_hops)
    elif tail.idle_reviews == _SHRINKING_REVIEWS:
        wanted, tail.idle_reviews = shorter, 0
    tail.last = tail.spare = tail.echo = tail.error = tail.measurements = 0
    if wanted != taps:
        resize(s, wanted)
    return bool(wanted != taps)
