"""The belief, its sensors and the filter's place, as one stage."""

from typing import NamedTuple

from echo_ddsaf._kernels import Record, record
from echo_ddsaf.canceller._alignment._belief import make_belief
from echo_ddsaf.canceller._alignment._correlator import Correlator, make_correlator
from echo_ddsaf.canceller._alignment._direction import Direction, make_direction
from echo_ddsaf.canceller._alignment._matcher import Matcher, make_matcher
from echo_ddsaf.canceller._alignment._placement import Placement, make_placement
from echo_ddsaf.canceller._alignment._slip import make_line
from echo_ddsaf.canceller._alignment._whitening import Whitening, make_whitening
from echo_ddsaf.canceller._layout import Layout
from echo_ddsaf.canceller._messages import make_status


class Alignment(NamedTuple):
    layout: Layout
    whitening: Whitening
    correlator: Correlator
    direction: Direction
    matcher: Matcher
    placement: Placement
    line: Record
    belief: Record
    state: Record
    status: Record


def make_alignment(layout: Layout) -> Alignment:
    return Alignment(
        layout=layout,
        whitening=make_whitening(layout),
        correlator=make_correlator(layout, layout.max_delay_samples, layout.mics),
        direction=make_direction(layout),
        matcher=make_matcher(layout),
        placement=make_placement(layout),
        line=make_line(),
        belief=make_belief(layout.echo_prior),
        state=record(
            fit=0.0,  # the matcher's, over the last 0.2 s of playback
            significance=0.0,  # of the correlation's strongest peak, over chance
            is_provisional=True,  # the next peak places the filter, wherever it is now
            path_hops=0,  # for which a path has been seen outside the filter
            taught_hops=0,  # of playback that was no tone
            silent_hops=0,  # since the far end last sounded
            placed_hops=0,  # since the filter was placed
            unseen_hops=0,  # since the echo was last seen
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
    new.state["is_provisional"] = False
    for name in ("taught_hops", "placed_hops"):
        new.state[name] = old.state[name]
    new.correlator.state["channel"], new.state["fit"] = old.status["lead_mic"], old.state["fit"]
    for name in ("position", "peak", "onset", "arrival"):
        new.placement.state[name] = old.placement.state[name] - ratio * elapsed_samples
    new.placement.drift.state["lag"] = new.placement.state["peak"]
