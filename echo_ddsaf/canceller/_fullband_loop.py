"""The signal path of the `fullband` and `paper` engines: each sample leaves as it arrives."""

from typing import NamedTuple

from echo_ddsaf._kernels import Floats, Record, kernel
from echo_ddsaf.canceller import _alignment as alignment
from echo_ddsaf.canceller._alignment import Alignment, History, Reference
from echo_ddsaf.canceller._engines import apply_changes, fullband, save
from echo_ddsaf.canceller._layout import TINY, Layout
from echo_ddsaf.canceller._messages import WORKING_RATIO
from echo_ddsaf.canceller._meter import Meter, make_meter, measure

# Past hops learned from in each live hop. This engine is dear, so it only doubles its cost.
_LEARN_HOPS = 1


class FullbandStream(NamedTuple):
    history: History
    alignment: Alignment
    live: Reference
    past: Reference
    cursor: Record
    engine: fullband.Fullband
    meter: Meter


def make_stream(layout: Layout, is_paper: bool) -> FullbandStream:
    span_samples = fullband.far_span_samples(layout)
    live, past = (alignment.make_reference(layout, span_samples) for _ in range(2))
    return FullbandStream(
        history=alignment.make_history(layout),
        alignment=alignment.make_alignment(layout),
        live=live,
        past=past,
        cursor=alignment.make_cursor(),
        engine=fullband.make_fullband(layout, is_paper, live.samples, past.samples),
        meter=make_meter(layout),
    )


@kernel
def _mic_index(history: History, sample: int) -> int:
    """Where a sample lies in the ring, with room before it for the predictor."""
    return (
        alignment.locate_mic(history, sample - fullband.PREDICTOR_ORDER) + fullband.PREDICTOR_ORDER
    )


@kernel
def _begin_hop(stream: FullbandStream, sample: int) -> None:
    """Learn from a little past audio, and read the reference again if the filter has moved."""
    history, a, cursor, f = stream.history, stream.alignment, stream.cursor, stream.engine
    hop = f.layout.hop_samples
    apply_changes(f.taps, len(f.taps.prior), a.placement.changes, a.status.gain)
    for mic, energies in enumerate(stream.meter.energies):
        energies.mic = energies.echo = energies.error = energies.foreground_error = 0.0
        f.live.can_learn[mic] = not alignment.is_muted(history, mic, sample)
    for _ in range(
        alignment.plan_replay(cursor, a.placement, stream.meter.health, sample, _LEARN_HOPS)
    ):
        delay = alignment.delay_at(a.placement, sample - cursor.end)
        alignment.advance(stream.past, history, cursor.end, hop, delay)
        if cursor.end >= cursor.learn_from:
            for mic in range(f.layout.mics):
                f.past.can_learn[mic] = not alignment.is_muted(history, mic, cursor.end + hop)
            fullband.adapt(f, f.past, history.mic, _mic_index(history, cursor.end), cursor.end, hop)
        cursor.end += hop
    for hops_ago in range(
        alignment.refill_hops(stream.meter.health) if a.placement.changes.moved else 0, 0, -1
    ):
        delay = alignment.delay_at(a.placement, hops_ago * hop)
        alignment.advance(stream.live, history, sample - hops_ago * hop, hop, delay)


@kernel
def _end_hop(stream: FullbandStream) -> None:
    a, f = stream.alignment, stream.engine
    alignment.follow_levels(stream.history, a.placement.state.position, f.layout.tail_hops)
    fullband.fit_predictor(f, stream.history.state.has_recovered)
    can_learn = not alignment.is_muted(
        stream.history, a.status.lead_mic, stream.history.state.samples
    )
    measure(stream.meter, stream.history, alignment.hop_power(stream.live), can_learn, a.status)
    # Like the subband engine's score: 1 for a right estimate, under 0 for a wrong one.
    hop = stream.meter.energies[a.status.lead_mic]
    fit = (hop.mic - hop.foreground_error) / (hop.mic + hop.foreground_error + TINY)
    alignment.update(a, stream.history, stream.meter.health, fit)
    if stream.meter.health.is_at_best:
        save(f.taps)
    health, changes = stream.meter.health, a.placement.changes
    if f.is_paper and health.echo_energy > WORKING_RATIO * health.mic_energy:
        # The fixed step would take many seconds to unlearn what a burst has taught it.
        changes.clear = changes.raise_uncertainty = True
        health.echo_energy = 0.0


@kernel
def run(stream: FullbandStream, mic: Floats, far: Floats, clean: Floats) -> None:
    """Take a block of any length, interleaved."""
    history, a, f = stream.history, stream.alignment, stream.engine
    hop, mics = f.layout.hop_samples, f.layout.mics
    done = 0
    while done < mic.size // mics:
        sample = history.state.samples
        if sample % hop == 0:
            _begin_hop(stream, sample)
        frames, first = (
            min(hop - sample % hop, mic.size // mics - done),
            _mic_index(history, sample),
        )
        alignment.append(history, mic, far, done, frames)
        alignment.advance(stream.live, history, sample, frames, a.placement.state.position)
        fullband.adapt(f, f.live, history.mic, first, sample, frames)
        piece = clean[done * mics : (done + frames) * mics]
        fullband.subtract(f, history.mic, first, a.status.has_echo, piece, stream.meter.energies)
        done += frames
        if history.state.samples % hop == 0:
            _end_hop(stream)
