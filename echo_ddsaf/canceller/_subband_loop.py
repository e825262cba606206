"""The default signal path, hop by hop: alignment, subband filter, suppressor. Start here."""

from typing import NamedTuple

from echo_ddsaf._kernels import Floats, Record, kernel
from echo_ddsaf.canceller import _alignment as alignment
from echo_ddsaf.canceller._alignment import Alignment, History, Reference
from echo_ddsaf.canceller._engines import (
    Subtraction,
    apply_changes,
    make_subtraction,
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
    subtraction: Subtraction
    suppressor: Suppressor
    meter: Meter


def make_stream(layout: Layout, with_suppressor: bool) -> SubbandStream:
    return SubbandStream(
        history=alignment.make_history(layout),
        alignment=alignment.make_alignment(layout),
        live=alignment.make_reference(layout, layout.frame_samples),
        past=alignment.make_reference(layout, layout.frame_samples),
        cursor=alignment.make_cursor(),
        engine=subband.make_subband(layout),
        subtraction=make_subtraction(layout),
        suppressor=make_suppressor(layout, with_suppressor),
        meter=make_meter(),
    )


@kernel
def _hear_far(stream: SubbandStream, reference: Reference, track: subband.Track, end: int) -> None:
    """Give a track the aligned far end's frame that ends at sample `end` of the stream."""
    hop = reference.hop_samples
    delay = alignment.delay_at(stream.alignment, stream.history.state.samples - end)
    alignment.advance(reference, stream.history, end - hop, hop, delay)
    subband.hear_far(stream.engine, track, reference.samples)


@kernel
def _hear_mic(stream: SubbandStream, track: subband.Track, end: int) -> None:
    start = alignment.locate(stream.history, end - stream.engine.layout.frame_samples)
    subband.hear_mic(stream.engine, track, stream.history.mic, start)


@kernel
def _replay(stream: SubbandStream, end: int) -> None:
    """Learn from a little more of the audio that came before the delay was known."""
    s, cursor, hop = stream.engine, stream.cursor, stream.live.hop_samples
    for _ in range(alignment.plan_replay(cursor, stream.alignment, end - hop, _LEARN_HOPS)):
        cursor.end += hop
        _hear_far(stream, stream.past, s.past, cursor.end)
        if cursor.end >= cursor.learn_from:
            _hear_mic(stream, s.past, cursor.end)
        if cursor.end > cursor.learn_from:
            subband.adapt(s, s.past)


@kernel
def _process_hop(stream: SubbandStream, end: int) -> None:
    a, s, error = stream.alignment, stream.engine, stream.subtraction.error
    hop, status, energies = s.layout.hop_samples, a.status, stream.meter.energies
    _replay(stream, end)
    for hops_ago in range(alignment.refill_hops(a) if a.changes.moved else 0, -1, -1):
        _hear_far(stream, stream.live, s.live, end - hops_ago * hop)
    _hear_mic(stream, s.live, end)
    subband.adapt(s, s.live)
    subtract(stream.subtraction, s, status.has_echo, energies)
    if stream.suppressor.is_on:
        suppress(stream.suppressor, s.signals, error, status, energies, end // hop)
    for mic in range(s.layout.mics):
        synthesise(s.bank, mic, error[mic], hop)
    measure(stream.meter, alignment.hop_power(stream.live), status)
    alignment.update(a, stream.history, energies)
    apply_changes(s.taps, a.changes, status.gain)
    if a.changes.raise_uncertainty or (a.changes.save and status.diverged):
        subband.reset_leak(s)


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
