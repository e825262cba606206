"""The first pass: each stretch goes through a canceller, once to learn and once to clean."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from itertools import chain, islice, tee

import numpy as np
import soxr
from scipy import fft

from echo_ddsaf.canceller import EchoCanceller
from echo_ddsaf.offline._fit import Step
from echo_ddsaf.offline._pair import Pair
from echo_ddsaf.offline._plan import Plan, Stretch
from echo_ddsaf.offline._report import Timeline
from echo_ddsaf.offline._streams import (
    BLOCK_S,
    Block,
    block_frames,
    delayed,
    finite,
    limited,
    recut,
    resampled,
    skipped,
)

_RUN_UP_BLOCKS = 20  # far-end sound this long before a stretch can still echo into it

Blocks = tuple[Block, Block]  # microphone, far end


def first_pass(pair: Pair, plan: Plan, timeline: Timeline, *, with_linear: bool) -> Iterator[Step]:
    """The whole recording. A second canceller, with no suppressor, gives the linear output."""
    starts = [_start(stretch, pair.rate) for stretch in plan.stretches]
    stretches = [each for each, at in zip(plan.stretches, starts, strict=True) if at < pair.frames]
    ends = [*starts[1 : len(stretches)], pair.frames]
    kinds = [plan.settings]
    if with_linear:
        kinds = [replace(plan.settings, suppress=suppress) for suppress in (True, False)]
    for stretch, end in zip(stretches, ends, strict=True):
        cancellers = [EchoCanceller(pair.rate, **asdict(settings)) for settings in kinds]
        inputs = tee(_blocks(pair, stretch, end, cancellers[0].latency_samples), len(kinds))
        frames = end - _start(stretch, pair.rate)
        runs = [_run(*each, stretch, frames) for each in zip(cancellers, inputs, strict=True)]
        for outputs in zip(*runs, strict=True):
            (mic, clean), (_, linear), stats = outputs[0], outputs[-1], cancellers[0].stats
            lag_s = None if stats.delay_ms is None else stretch.shift_s + stats.delay_ms / 1000
            yield Step(mic, linear if with_linear else None, clean, stats, lag_s)
    timeline.echo_path = cancellers[0].echo_path()
    timeline.echo_path_start_ms = 1000 * (stretch.shift_s - plan.offset_s)


def _start(stretch: Stretch, rate: int) -> int:
    """On a block's edge, so that only a recording's last step is short."""
    return round(stretch.start_s * rate / block_frames(rate)) * block_frames(rate)


def _blocks(pair: Pair, stretch: Stretch, end: int, latency: int) -> Iterator[Blocks]:
    """What a canceller is fed for a stretch that ends at frame `end`, with its run-up."""
    size = block_frames(pair.rate)
    start = _start(stretch, pair.rate)
    run_up_blocks = _RUN_UP_BLOCKS if stretch.learn_s else 0
    first = start - run_up_blocks * size
    length = min(end + latency, pair.frames) - first
    mic = delayed(pair.mic.blocks(), -first, pair.mic.channels)
    shift = round(stretch.shift_s * pair.rate)
    far = delayed(resampled(pair.far, pair.rate), shift - first, pair.far.channels)
    return zip(recut(limited(mic, length), size), recut(limited(far, length), size), strict=True)


def _run(
    canceller: EchoCanceller, blocks: Iterator[Blocks], stretch: Stretch, frames: int
) -> Iterator[Blocks]:
    """The microphone and its cleaned form, in step."""
    if stretch.learn_s:
        run_up = list(islice(blocks, _RUN_UP_BLOCKS))
        opening = list(islice(blocks, round(stretch.learn_s / BLOCK_S)))
        _learn(canceller, run_up, opening, mic_is_missing=stretch.start_s == 0)
        blocks = chain(opening, blocks)

    waiting: deque[Block] = deque()
    cleaned = skipped(_processed(canceller, blocks, waiting), canceller.latency_samples)
    for clean in recut(limited(cleaned, frames), block_frames(canceller.sample_rate)):
        yield waiting.popleft()[: len(clean)], clean


def _processed(
    canceller: EchoCanceller, blocks: Iterable[Blocks], waiting: deque[Block]
) -> Iterator[Block]:
    for mic, far in blocks:
        waiting.append(mic)
        yield canceller.process(mic=mic, far=far)
    yield canceller.flush()


def _learn(
    canceller: EchoCanceller, run_up: list[Blocks], opening: list[Blocks], *, mic_is_missing: bool
) -> None:
    """Converge on the opening, then go back and hear the run-up to it again."""
    while run_up and not run_up[0][1].any():
        run_up = run_up[1:]
    for mic, far in chain(run_up, opening):
        canceller.process(mic=mic, far=far)
    with canceller._rewound():
        if mic_is_missing and run_up:
            played = np.concatenate([far for _, far in run_up])
            run_up = [_with_predicted_echo(canceller, played, mic)]
        for mic, far in run_up:
            canceller.process(mic=mic, far=far)


def _with_predicted_echo(canceller: EchoCanceller, far: Block, like: Block) -> Blocks:
    """A stand-in for the microphone before its file starts: silence would unteach the echo."""
    path = canceller.echo_path()
    size = fft.next_fast_len(len(far) + path.shape[-1], real=True)
    spectrum = np.einsum("mlf,fl->fm", fft.rfft(path, size), fft.rfft(finite(far), size, axis=0))
    echo = fft.irfft(spectrum, size, axis=0)
    if drift_ppm := canceller.stats.drift_ppm:
        echo = soxr.resample(echo, 1e6, 1e6 + drift_ppm)
    return echo[: len(far)].astype(like.dtype), far
