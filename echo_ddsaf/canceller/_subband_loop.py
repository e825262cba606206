"""The default signal path, hop by hop: alignment, subband filter, suppressor. Start here."""

from typing import NamedTuple

from echo_ddsaf._kernels import Floats, Record, kernel
from echo_ddsaf.canceller import _alignment as alignment
from echo_ddsaf.canceller._alignment import Alignment, History, Reference
from echo_ddsaf.canceller._engines import (
    Subtraction,
    apply_changes,
    follow_room,
    make_subtraction,
    make_tail,
    subband,
    subtract,
    synthesise,
)
from echo_ddsaf.canceller._layout import Layout
from echo_ddsaf.canceller._meter import Meter, make_meter, measure
from echo_ddsaf.canceller._suppressor import Suppressor, make_suppressor, suppress

# Past hops learned from in each live hop. Two triples the filter's cost for at most 0.4 s.
_LEARN_HOPS = 2


class SubbandStream(NamedTuple):
    history: History
    alignment: Alignment
    live: Reference
    past: Reference
    cursor: Record
    engine: subband.Subband
    tail: Record
    subtraction: Subtraction
    suppressor: Suppressor
    meter: Meter


def make_stream(layout: Layout, with_suppressor: bool, denoise: bool = False) -> SubbandStream:
    return SubbandStream(
        history=alignment.make_history(layout),
        alignment=alignment.make_alignment(layout),
        live=alignment.make_reference(layout, layout.frame_samples),
        past=alignment.make_reference(layout, layout.frame_samples),
        cursor=alignment.make_cursor(),
        engine=subband.make_subband(layout),
        tail=make_tail(),
        subtraction=make_subtraction(layout),
        suppressor=make_suppressor(layout, with_suppressor, denoise),
        meter=make_meter(layout, has_network=with_suppressor),
    )


@kernel
def _hear_far(
    stream: SubbandStream, reference: Reference, track: subband.Track, end: int, delay: float
) -> None:
    """Give a track the delayed far end's frame that ends at sample `end` of the stream."""
    history, hop = stream.history, reference.hop_samples
    alignment.advance(reference, history, end - hop, hop, delay)
    missing_power = alignment.missing_power(history, end, delay)
    subband.hear_far(
        stream.engine, track, reference.samples, missing_power, alignment.is_silent(reference)
    )


@kernel
def _hear_mic(stream: SubbandStream, track: subband.Track, end: int) -> None:
    history, layout = stream.history, stream.engine.layout
    start = alignment.locate_mic(history, end - layout.frame_samples)
    subband.hear_mic(stream.engine, track, history.mic, start)
    for mic in range(layout.mics):
        track.can_learn[mic] = not alignment.is_muted(history, mic, end)


@kernel
def _replay(stream: SubbandStream, end: int) -> None:
    """Learn from a little more of the audio that came before the delay was known."""
    a, s, cursor, hop = stream.alignment, stream.engine, stream.cursor, stream.live.hop_samples
    for _ in range(
        alignment.plan_replay(cursor, a.placement, stream.meter.health, end - hop, _LEARN_HOPS)
    ):
        cursor.end += hop
        _hear_far(
            stream,
            stream.past,
            s.past,
            cursor.end,
            alignment.delay_at(a.placement, end - cursor.end),
        )
        if cursor.end >= cursor.learn_from:
            _hear_mic(stream, s.past, cursor.end)
        if cursor.end > cursor.learn_from:
            subband.adapt(s, s.past, a.status.rests)


@kernel
def _match(stream: SubbandStream, end: int) -> float:
    """Score the learned room at the likely delays. The predictions borrow the replay's track."""
    a, s, hop = stream.alignment, stream.engine, stream.live.hop_samples
    predictions = alignment.plan_match(a, stream.history, stream.cursor.end >= stream.cursor.stop)
    refill_hops = alignment.refill_hops(stream.meter.health) if predictions > 1 else 0
    for hops_ago in range(predictions + refill_hops - 1, -1, -1):
        delay = a.matcher.state.earliest - hops_ago * a.matcher.state.slip
        _hear_far(stream, stream.past, s.past, end - hops_ago * hop, delay)
        if hops_ago < predictions:
            subband.predict(s, s.past, a.status.lead_mic, alignment.GROUPS, a.matcher.spectrum)
            alignment.remember(a.matcher, end // hop - hops_ago)
    return alignment.match(a, stream.history, s.signals, not s.live.can_learn[a.status.lead_mic])


@kernel
def _change_filter(stream: SubbandStream, hop_count: int) -> None:
    s, status, changes = stream.engine, stream.alignment.status, stream.alignment.placement.changes
    health, mic = stream.meter.health, status.lead_mic
    if changes.tail_hops:
        s.state.path_hops = max(s.state.path_hops - changes.shift_hops, changes.path_hops)
        subband.resize(s, min(changes.tail_hops, s.layout.max_tail_hops))
    apply_changes(s.taps, s.state.tail_hops, changes, status.gain)
    if changes.raise_uncertainty:
        subband.reset_leak(s)
    is_learning = health.far_active and s.live.can_learn[mic] and status.learning > 0.5
    if (
        status.found
        and is_learning
        and follow_room(stream.tail, s, mic, stream.meter.energies[mic], hop_count)
    ):
        changes.tail_hops = s.state.tail_hops
    changes.moved |= changes.tail_hops > 0
    health.tail_hops = s.state.tail_hops


@kernel
def _process_hop(stream: SubbandStream, end: int) -> None:
    a, s, error = stream.alignment, stream.engine, stream.subtraction.error
    hop, status, energies, health = (
        s.layout.hop_samples,
        a.status,
        stream.meter.energies,
        stream.meter.health,
    )
    _change_filter(stream, end // hop)
    alignment.follow_levels(stream.history, a.placement.state.position, health.tail_hops)
    if stream.history.state.has_recovered:
        subband.forget_levels(s)
    alignment.note_holes(stream.history)
    _replay(stream, end)
    for hops_ago in range(
        alignment.refill_hops(health) if a.placement.changes.moved else 0, -1, -1
    ):
        delay = alignment.delay_at(a.placement, hops_ago * hop)
        _hear_far(stream, stream.live, s.live, end - hops_ago * hop, delay)
    _hear_mic(stream, s.live, end)
    s.live.state.learning = status.learning
    subband.adapt(s, s.live, status.rests)
    fit = _match(stream, end)
    subtract(stream.subtraction, s, status.has_echo, energies)
    clean = error
    if stream.suppressor.is_on:
        clean = stream.suppressor.clean
        if suppress(stream.suppressor, s.signals, error, status, health, energies, end // hop):
            for mic in range(s.layout.mics):
                synthesise(s.bank, mic, stream.suppressor.amendment[mic], 0)
    for mic in range(s.layout.mics):
        synthesise(s.bank, mic, clean[mic], hop)
    measure(
        stream.meter,
        stream.history,
        alignment.hop_power(stream.live),
        s.live.can_learn[status.lead_mic],
        status,
    )
    alignment.update(a, stream.history, health, fit)


@kernel
def run(stream: SubbandStream, mic: Floats, far: Floats, clean: Floats) -> None:
    """Take a block of any length, interleaved, and process each hop that it completes."""
    history, layout, output = stream.history, stream.engine.layout, stream.engine.bank.overlap
    hop, mics = layout.hop_samples, layout.mics
    done = 0
    while done < mic.size // mics:
        filled = history.state.samples % hop
        frames = min(hop - filled, mic.size // mics - done)
        alignment.append(history, mic, far, done, frames)
        for channel in range(mics):
            for n in range(frames):
                clean[(done + n) * mics + channel] = output[channel, filled + n]
        done += frames
        if filled + frames == hop:
            _process_hop(stream, history.state.samples)
