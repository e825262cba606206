"""A cursor over past audio, so that a filter learns from what it heard before it was aligned."""

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment._placement import Placement, rate
from echo_ddsaf.canceller._layout import HOPS_PER_FRAME

# Past hops taken in each live hop while they only refill the filter's input, which is cheap.
_FILL_HOPS = 6


def make_cursor() -> Record:
    """In samples of the stream: hops up to `learn_from` only refill the filter's input."""
    return record(end=0, learn_from=0, stop=0)


@kernel
def refill_hops(health: Record) -> int:
    """How many hops of far end it takes to replace everything that a filter holds."""
    return int(health.tail_hops + HOPS_PER_FRAME + 1)


@kernel
def plan_replay(cursor: Record, p: Placement, health: Record, sample: int, learn_hops: int) -> int:
    """Take up the latest changes, and say how many past hops to go through in this live hop."""
    hop = p.layout.hop_samples
    if p.changes.replay_hops:
        cursor.stop = sample
        cursor.learn_from = sample - p.changes.replay_hops * hop
        cursor.end = cursor.learn_from - refill_hops(health) * hop
    elif p.changes.moved:  # what was gathered may no longer line up
        cursor.stop = cursor.end
    hops = _FILL_HOPS if cursor.end + _FILL_HOPS * hop <= cursor.learn_from else learn_hops
    return int(min(hops, (cursor.stop - cursor.end) // hop))


@kernel
def delay_at(p: Placement, samples_ago: int) -> float:
    """The reference's delay as it should have been then."""
    return float(p.state.position - rate(p) * samples_ago)
