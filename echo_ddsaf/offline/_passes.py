"""One stretch of a recording through a canceller: once to learn, then once to clean."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import soxr
from scipy import fft

from echo_ddsaf.canceller import EchoCanceller
from echo_ddsaf.offline._pair import Pair
from echo_ddsaf.offline._plan import Stretch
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


def clean_stretch(
    canceller: EchoCanceller, pair: Pair, stretch: Stretch, end: int
) -> Iterator[Blocks]:
    """The microphone and its cleaned form, in step, from the stretch's start to frame `end`."""
    size = block_frames(pair.rate)
    start = round(stretch.start_s * pair.rate)
    run_up_blocks = _RUN_UP_BLOCKS if stretch.learn_s else 0
    first = start - run_up_blocks * size
    length = min(end + canceller.latency_samples, pair.frames) - first
    mic = delayed(pair.mic.blocks(), -first, pair.mic.channels)
    shift = round(stretch.shift_s * pair.rate)
    far = delayed(resampled(pair.far, pair.rate), shift - first, pair.far.channels)
    blocks: Iterator[Blocks] = zip(
        recut(limited(mic, length), size), recut(limited(far, length), size), strict=True
    )
    if stretch.learn_s:
        run_up = list(islice(blocks, run_up_blocks))
        opening = list(islice(blocks, round(stretch.learn_s / BLOCK_S)))
        _learn(canceller, run_up, opening, mic_is_missing=start == 0)
        blocks = chain(opening, blocks)

    waiting: deque[Block] = deque()
    cleaned = skipped(_processed(canceller, blocks, waiting), canceller.latency_samples)
    for clean in recut(limited(cleaned, end - start), size):
        yield waiting.popleft()[: len(clean)], clean


def denoised(canceller: EchoCanceller, blocks: Iterable[Block]) -> Iterator[Block]:
    """`blocks` through the canceller while nothing plays, with their timing kept."""

    def processed() -> Iterator[Block]:
        for block in blocks:
            yield canceller.process(mic=block, far=np.zeros(len(block), block.dtype))
        yield canceller.flush()

    return skipped(processed(), canceller.latency_samples)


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
