"""A cursor over past audio, so that a filter learns from what it heard before it was aligned."""

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment._tracker import Alignment
from echo_ddsaf.canceller._layout import HOPS_PER_FRAME

# Past hops taken in each live hop while they only refill the filter's input, which is cheap.
_FILL_HOPS = 6


def make_cursor() -> Record:
    """In samples of the stream: hops up to `learn_from` only refill the filter's input."""
    return record(end=0, learn_from=0, stop=0)


@kernel
def refill_hops(a: Alignment) -> int:
    """How many hops of far end it takes to replace everything that a filter holds."""
    return int(a.status.tail_hops + HOPS_PER_FRAME + 1)


@kernel
def plan_replay(cursor: Record, a: Alignment, sample: int, learn_hops: int) -> int:
    """Take up the latest changes, and say how many past hops to go through in this live hop."""
    hop = a.layout.hop_samples
    if a.changes.replay_hops:
        cursor.stop = sample
        cursor.learn_from = sample - a.changes.replay_hops * hop
        cursor.end = cursor.learn_from - refill_hops(a) * hop
    elif a.changes.moved or a.status.awaits_reply:  # what was gathered may no longer line up
        cursor.stop = cursor.end
    hops = _FILL_HOPS if cursor.end + _FILL_HOPS * hop <= cursor.learn_from else learn_hops
    return int(min(hops, (cursor.stop - cursor.end) // hop))


@kernel
def delay_at(a: Alignment, samples_ago: int) -> float:
    """The reference's delay as it should have been then."""
    return float(a.state.position - a.drift.state.ratio * samples_ago)
