"""One compiled call for each packet: convert it, read the tape, cancel, and convert it back.

Lost audio goes through the canceller as zeros, so that the far end keeps its place. Its share of
the output is left out again, and the caller gets exactly as many frames as it gave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._kernels import Floats, Record, bind, kernel, record, restore, snapshot, zeros
from echo_ddsaf.canceller import _fullband_loop, _subband_loop
from echo_ddsaf.canceller._alignment import expect_jump, take_ahead
from echo_ddsaf.canceller._canceller import EchoCanceller
from echo_ddsaf.canceller._duplex._pcm import INT16_STEP, NO_FLOATS, NO_PCM, Pcm
from echo_ddsaf.canceller._engines import subband
from echo_ddsaf.canceller._layout import MAX_SAMPLE

_SETTLING_S = 0.08  # of the high-pass filter and the filterbank
_INT16_SCALE, _INT16_MAX = np.float32(32768), np.float32(32767)


class Rings(NamedTuple):
    """The rings are indexed by a count of frames, masked."""

    mask: int
    lag_frames: int  # the microphone waits for the playback's resampler
    latency_frames: int  # that, and the canceller's
    mic: Floats  # (frames, mics), by `fed`
    is_lost: NDArray[np.bool_]  # likewise
    clean: Floats  # (frames, mics), by `cleaned` and `given`
    state: Record


class Call(NamedTuple):
    stream: Any  # the canceller's
    rings: Rings
    mic: Floats  # a hop each, interleaved
    far: Floats
    clean: Floats


@kernel
def _take(call: Call, pcm: Pcm, floats: Floats, tape: Floats, done: int, frames: int) -> int:
    """Fill the call's blocks, up to the end of the hop. Returns their number of frames."""
    layout, rings, state = call.stream.engine.layout, call.rings, call.rings.state
    hop, mics, speakers, mask = layout.hop_samples, layout.mics, layout.speakers, rings.mask
    count, fed = min(hop - call.stream.history.state.samples % hop, frames - done), state.fed
    for n in range(count):
        rings.is_lost[(fed + n) & mask] = pcm.size + floats.size == 0
    for mic in range(mics):
        for n in range(count):
            index, x = (done + n) * mics + mic, np.float32(0)
            if pcm.size:
                x = pcm[index] * INT16_STEP
            elif floats.size:
                if abs(floats[index]) <= MAX_SAMPLE:
                    x = floats[index]
                else:
                    state.nonfinite_samples += 1
            rings.mic[(fed + n) & mask, mic] = x
            call.mic[n * mics + mic] = rings.mic[(fed + n - rings.lag_frames) & mask, mic]
    first = done * speakers
    for n in range(count * speakers):
        call.far[n] = tape[first + n] if first + n < tape.size else 0
    return int(count)


@kernel
def _give(call: Call, pcm: Pcm, floats: Floats, done: int, count: int) -> None:
    """Queue the clean block less what was lost, and write the oldest frames over the input."""
    layout, rings, state = call.stream.engine.layout, call.rings, call.rings.state
    mics, mask, fed, given = layout.mics, rings.mask, state.fed, state.given
    cleaned = state.cleaned
    for mic in range(mics):
        cleaned = state.cleaned
        for n in range(count):
            rings.clean[cleaned & mask, mic] = call.clean[n * mics + mic]
            cleaned += not rings.is_lost[(fed + n - rings.latency_frames) & mask]
        for n in range(count if pcm.size else 0):
            x = np.rint(_INT16_SCALE * rings.clean[(given + n) & mask, mic])
            pcm[(done + n) * mics + mic] = np.int16(min(max(x, -_INT16_SCALE), _INT16_MAX))
        for n in range(count if floats.size else 0):
            floats[(done + n) * mics + mic] = rings.clean[(given + n) & mask, mic]
    state.fed, state.cleaned = fed + count, cleaned
    state.given += count if pcm.size + floats.size else 0


@kernel
def _end_hop(call: Call, tape: Floats, done: int, spare: int) -> int:
    """If a hop is complete, count it, and hand over any far end that the canceller wants early."""
    stream, state, layout = call.stream, call.rings.state, call.stream.engine.layout
    hop, status, health = layout.hop_samples, stream.alignment.status, stream.meter.health
    if stream.history.state.samples % hop:
        return 0
    state.played_frames += hop * health.far_active
    state.echo_frames += hop * (health.far_active and status.found and status.has_echo)
    state.double_talk_frames += hop * (health.far_active and health.near_active)
    state.jumps = status.jumps
    if state.was_interrupted:
        state.was_interrupted = False
        expect_jump(stream.alignment)
    end = done + status.wanted_ahead_samples
    if not done < end <= spare:
        return 0
    take_ahead(
        stream.alignment, stream.history, tape[done * layout.speakers : end * layout.speakers]
    )
    return int(end - done)


@kernel
def run_subband(call: Call, pcm: Pcm, floats: Floats, tape: Floats, frames: int, spare: int) -> int:
    """As `Loop.clean`. One of `pcm` and `floats` is empty, or both."""
    done, ahead, mics = 0, 0, call.stream.engine.layout.mics
    if not call.stream.alignment.status.rests:  # other calls have had the cache meanwhile
        subband.warm(call.stream.engine)
    while done < frames and not ahead:
        count = _take(call, pcm, floats, tape, done, frames)
        _subband_loop.run(call.stream, call.mic[: count * mics], call.far, call.clean)
        _give(call, pcm, floats, done, count)
        done += count
        ahead = _end_hop(call, tape, done, spare)
    return ahead


@kernel
def run_fullband(
    call: Call, pcm: Pcm, floats: Floats, tape: Floats, frames: int, spare: int
) -> int:
    """The same around the other loop."""
    done, ahead, mics = 0, 0, call.stream.engine.layout.mics
    while done < frames and not ahead:
        count = _take(call, pcm, floats, tape, done, frames)
        _fullband_loop.run(call.stream, call.mic[: count * mics], call.far, call.clean)
        _give(call, pcm, floats, done, count)
        done += count
        ahead = _end_hop(call, tape, done, spare)
    return ahead


class Loop:
    """An `EchoCanceller` inside the compiled call."""

    def __init__(self, canceller: EchoCanceller, lag_frames: int, mics: int, speakers: int) -> None:
        self.canceller, self.mics, self.speakers = canceller, mics, speakers
        latency_frames = lag_frames + canceller.latency_samples
        size = 1 << (latency_frames + round(_SETTLING_S * canceller.sample_rate)).bit_length()
        self._rings = Rings(
            mask=size - 1,
            lag_frames=lag_frames,
            latency_frames=latency_frames,
            mic=zeros(size, mics),
            is_lost=np.zeros(size, np.bool_),
            clean=zeros(size, mics),
            state=record(
                fed=0,
                cleaned=1,  # a frame is held back, so that a cut inside one has bytes to return
                given=0,
                nonfinite_samples=0,
                played_frames=0,
                echo_frames=0,
                double_talk_frames=0,
                jumps=0,
                was_interrupted=False,
            ),
        )
        self.counts = self._rings.state
        self._bind()

    @property
    def latency_frames(self) -> int:
        return self._rings.latency_frames + 1

    def clean(self, samples: NDArray[Any], tape: Floats, frames: int, spare: int) -> int:
        """Clean `frames` frames in place. No samples stand for lost frames.

        When the echo comes before its reference, the canceller may take more of the tape, up to
        frame `spare`. The call then ends at once, and returns the number of extra frames.
        """
        if samples.itemsize == 2:
            return self._run(samples, NO_FLOATS, tape, frames, spare)
        return self._run(NO_PCM, samples, tape, frames, spare)

    def next_frame(self) -> Floats:
        return np.array(self._rings.clean[self.counts["given"] & self._rings.mask])

    def reopen(self, speakers: int) -> None:
        """The first playback is stereo. Nothing is learned yet, but the output must not break."""
        rings, self.speakers = self._rings, speakers
        recent = np.roll(rings.mic, -self.counts["fed"], axis=0)[: -rings.lag_frames]
        self.canceller.reset()
        self.canceller.process(mic=recent, far=np.zeros((len(recent), speakers), np.float32))
        self._bind()

    def _bind(self) -> None:
        if (self.mics, self.speakers) != (1, 1):  # a first block fixes the counts
            self.canceller.process(mic=zeros(0, self.mics), far=zeros(0, self.speakers))
        stream = self.canceller._stream
        hop = stream.engine.layout.hop_samples
        blocks = (zeros(hop * count) for count in (self.mics, self.speakers, self.mics))
        run = run_subband if isinstance(stream, _subband_loop.SubbandStream) else run_fullband
        call = Call(self.canceller._pinned, self._rings, *blocks)
        self._run: Callable[..., int] = bind(run, call, np.int16, np.float32, np.float32, int, int)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.canceller, self._rings.lag_frames, self.mics, self.speakers
        return type(self), arguments, snapshot(self._rings)

    def __setstate__(self, state: list[NDArray[Any]]) -> None:
        restore(self._rings, state)
