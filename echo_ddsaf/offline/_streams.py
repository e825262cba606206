"""Signals as streams of `(frames, channels)` blocks, so that no length needs more memory."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy import fft

Block = NDArray[np.floating[Any]]
Progress = Callable[[float], None]  # takes the share that is done, 0 to 1
T = TypeVar("T")

BLOCK_S = 0.1  # what a canceller is given at once, and so how often its statistics are noted
_HIGH_PASS_HZ, _HIGH_PASS_REACH_S = 55.0, 0.05
_SILENCE_FRAMES = 1 << 14
_MAX_LEVEL = 1e9  # float files may pass full scale, but a resampler must not overflow


@dataclass(frozen=True)
class Signal:
    """Audio that can be read from its start any number of times."""

    name: str
    rate: int
    channels: int
    blocks: Callable[[], Iterator[Block]]
    stated_frames: int = 0  # a header's word, good enough for a progress bar
    positions: tuple[str, ...] = ()  # each channel's loudspeaker, if known: FL, FR, FC, LFE...

    def pick(self, channels: list[int]) -> "Signal":
        """Only these channels, counted from 0."""
        if channels == list(range(self.channels)):
            return self
        return replace(
            self,
            channels=len(channels),
            positions=tuple(self.positions[c] for c in channels) if self.positions else (),
            blocks=lambda: (block[:, channels] for block in self.blocks()),
        )


def block_frames(rate: int) -> int:
    return round(BLOCK_S * rate)


def finite(block: Block) -> Block:
    """NaN and infinities as zero, as the canceller counts them."""
    if not block.size or -_MAX_LEVEL <= block.min() <= block.max() <= _MAX_LEVEL:  # NaN fails
        return block
    return np.clip(np.nan_to_num(block, posinf=0, neginf=0), -_MAX_LEVEL, _MAX_LEVEL)


def resampled(signal: Signal, rate: int) -> Iterator[Block]:
    """The signal at `rate`, with its timing kept."""
    if signal.rate == rate:
        yield from signal.blocks()
        return
    resampler = soxr.ResampleStream(signal.rate, rate, signal.channels)
    for block in signal.blocks():
        yield resampler.resample_chunk(np.ascontiguousarray(finite(block), np.float32))
    yield resampler.resample_chunk(np.zeros((0, signal.channels), np.float32), last=True)


def high_passed(signal: Signal) -> Signal:
    """Without rumble, as the live canceller hears it, but with every frequency's phase kept."""
    reach = round(_HIGH_PASS_REACH_S * signal.rate)
    ratio = (fft.rfftfreq(2 * reach, 1 / signal.rate) / _HIGH_PASS_HZ) ** 2
    pulse = np.roll(fft.irfft(ratio / np.hypot(1, ratio)), reach)  # a second-order Butterworth's
    size = fft.next_fast_len(16 * reach, real=True)
    response = fft.rfft(pulse, size).astype(np.complex64)[:, None]

    def filtered() -> Iterator[Block]:
        tail = np.zeros((2 * reach, signal.channels), np.float32)
        for block in recut(signal.blocks(), size - len(tail)):
            spectrum = fft.rfft(finite(block).astype(np.float32, copy=False), size, axis=0)
            whole = fft.irfft(spectrum * response, size, axis=0)[: len(block) + len(tail)]
            whole[: len(tail)] += tail
            tail = whole[len(block) :]
            yield whole[: len(block)]
        yield tail[:reach]

    return replace(signal, blocks=lambda: skipped(filtered(), reach))


def delayed(blocks: Iterable[Block], frames: int, channels: int) -> Iterator[Block]:
    """`blocks` later by `frames`, or earlier if that is negative, then silence without end."""
    silence = np.zeros((_SILENCE_FRAMES, channels), np.float32)
    for remaining in range(frames, 0, -_SILENCE_FRAMES):
        yield silence[:remaining]
    yield from skipped(blocks, max(-frames, 0))
    while True:
        yield silence


def skipped(blocks: Iterable[Block], frames: int) -> Iterator[Block]:
    """`blocks` without their first `frames`."""
    for block in blocks:
        if frames < len(block):
            yield block[frames:]
        frames = max(frames - len(block), 0)


def recut(blocks: Iterable[Block], frames: int) -> Iterator[Block]:
    """The same stream in blocks of `frames`; the last may be shorter."""
    held: list[Block] = []
    count = 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= frames:
            joined = np.concatenate(held) if len(held) > 1 else block
            whole = count - count % frames
            for start in range(0, whole, frames):
                yield joined[start : start + frames]
            held, count = [joined[whole:]], count - whole
    if count:
        yield np.concatenate(held)


def limited(blocks: Iterable[Block], frames: int) -> Iterator[Block]:
    """The first `frames` of `blocks`."""
    for block in blocks:
        yield block[:frames]
        frames -= len(block)
        if frames <= 0:
            return


def read_ahead(blocks: Iterator[T]) -> Iterator[T]:
    """`blocks`, each made in another thread while the one before is used."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = thread.submit(next, blocks, None)
            yield block


def part_of(progress: Progress, low: float, high: float) -> Progress:
    """The progress of a step that takes the whole work from `low` to `high`."""
    return lambda share: progress(min(low + (high - low) * share, high))


def reporting(
    items: Iterable[T], total: int, progress: Progress, size: Callable[[T], int] = lambda _: 1
) -> Iterator[T]:
    """`items`, whose sizes should add up to about `total`, with their progress reported."""
    done = 0
    for item in items:
        yield item
        done += size(item)
        progress(done / max(total, done, 1))


def rising(progress: Progress) -> Progress:
    """For stages that overlap, each of which knows at least how much is done."""
    most = 0.0

    def report(share: float) -> None:
        nonlocal most
        most = max(most, share)
        progress(most)

    return report
