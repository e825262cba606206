"""The passes over a recording, joined into one stream of steps."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from echo_ddsaf._settings import Settings
from echo_ddsaf.canceller import EchoCanceller
from echo_ddsaf.offline._bleed import Voices
from echo_ddsaf.offline._fit import Reference, Step, refitted
from echo_ddsaf.offline._pair import Pair, Track
from echo_ddsaf.offline._passes import first_pass
from echo_ddsaf.offline._plan import Plan
from echo_ddsaf.offline._report import Timeline
from echo_ddsaf.offline._spectra import Tape
from echo_ddsaf.offline._streams import (
    Block,
    Progress,
    Signal,
    block_frames,
    delayed,
    finite,
    high_passed,
    limited,
    part_of,
    recut,
    resampled,
    skipped,
)

_TAPING_SHARE, _SEPARATING_SHARE = 0.02, 0.55  # of the time


def cleaned_steps(
    mic: Track,
    echoes: Sequence[tuple[Pair, Plan]],
    settings: Settings,
    timeline: Timeline,
    progress: Progress,
    *,
    causal: bool,
) -> Iterator[Step]:
    """The microphone without these echoes, and without its noise if the settings say so."""
    if not echoes:
        return denoised(as_steps(mic, settings), mic.rate, settings)
    (pair, plan), *others = echoes
    is_plain = not others and plan.paths.own_voice is None
    if causal or (is_plain and settings.engine != "subband"):
        return first_pass(pair, plan, timeline, with_linear=False)
    if is_plain:
        filtered = replace(
            pair, mic=_filtered(pair.mic, settings), far=_filtered(pair.far, settings)
        )
        # The limit and the denoiser come after the second pass.
        plain = replace(plan.settings, denoise=False, max_reduction_db=None, high_pass=False)
        # The fit covers the opening, and a canceller that starts afresh harms a voice less.
        fresh = [replace(stretch, learn_s=0) for stretch in plan.stretches]
        plan = replace(plan, settings=plain, stretches=fresh)
        steps = first_pass(filtered, plan, timeline, with_linear=True)
    else:
        steps = as_steps(mic, settings)
    steps = _second_pass(steps, mic, echoes, settings, progress)
    return denoised(steps, mic.rate, settings) if settings.denoise else steps


def as_steps(mic: Track, settings: Settings) -> Iterator[Step]:
    blocks = map(finite, _filtered(mic.signal, settings).blocks())
    return map(Step, recut(blocks, block_frames(mic.rate)))


def _filtered(signal: Signal, settings: Settings) -> Signal:
    return high_passed(signal) if settings.high_pass else signal


def _second_pass(
    steps: Iterator[Step],
    mic: Track,
    echoes: Sequence[tuple[Pair, Plan]],
    settings: Settings,
    progress: Progress,
) -> Iterator[Step]:
    two_way = sum(plan.paths.own_voice is not None for _, plan in echoes)
    prepared = _SEPARATING_SHARE if two_way else _TAPING_SHARE
    with ExitStack() as stack:
        references = []
        for k, (pair, plan) in enumerate(echoes):
            share = part_of(progress, prepared * k / len(echoes), prepared * (k + 1) / len(echoes))
            references.append(_reference(mic, pair, plan, settings, stack, share))
        share = part_of(progress, prepared, 1)
        yield from refitted(steps, mic.narrow, mic.rate, mic.frames, references, settings, share)


def _reference(
    mic: Track, pair: Pair, plan: Plan, settings: Settings, stack: ExitStack, progress: Progress
) -> Reference:
    far = replace(pair.far, rate=mic.rate, blocks=lambda: resampled(pair.far, mic.rate))
    echo, own_voice, _ = plan.paths
    if echo is None or own_voice is None:
        tape = stack.enter_context(closing(Tape(far.blocks(), far.channels)))
        return Reference(tape, pair.narrow_far, plan.lags_s)
    frames = round(pair.narrow_far.seconds * mic.rate)
    tracks = mic, Track(far, frames, pair.narrow_far, frames)
    voices = stack.enter_context(
        closing(Voices(tracks, {(0, 1): echo, (1, 0): own_voice.reversed()}))
    )
    voices.separate(settings, progress)
    return voices.references(0)[0]


def denoised(steps: Iterator[Step], rate: int, settings: Settings) -> Iterator[Step]:
    """`steps` through the denoiser, with their timing kept."""
    canceller = EchoCanceller(rate, denoise=True, high_pass=False)
    limit_db = settings.max_reduction_db
    least_gain = 0 if limit_db is None else 10 ** (-limit_db / 20)
    waiting: deque[Step] = deque()

    def processed() -> Iterator[Block]:
        for step in steps:
            waiting.append(step)
            block = step.mic if step.clean is None else step.clean
            yield canceller.process(mic=block, far=np.zeros(len(block), block.dtype))
        yield canceller.flush()

    for clean in recut(skipped(processed(), canceller.latency_samples), block_frames(rate)):
        step = waiting.popleft()
        stats = step.stats or canceller.stats  # with no echo, it alone knows the pauses
        # One limit for the suppressor and the denoiser together.
        whole = step.mic if step.linear is None else step.linear
        yield step._replace(clean=clean + least_gain * (whole - clean), stats=stats)


def back_at(rate: int, blocks: Iterator[Block], track: Track) -> Iterator[Block]:
    """A cleaned track at its file's own rate and length."""
    if rate == track.rate:
        yield from blocks
        return
    fast = resampled(replace(track.signal, blocks=lambda: blocks), rate)
    yield from limited(delayed(fast, 0, track.signal.channels), track.recorded_frames)
    for _ in blocks:  # their end completes the timeline
        pass
