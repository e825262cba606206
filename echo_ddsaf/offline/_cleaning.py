"""A whole pair from plan to result; files and arrays differ only in what surrounds this."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from echo_ddsaf._errors import EchoError
from echo_ddsaf.canceller import EchoCanceller, Stats
from echo_ddsaf.offline._bleed import Bleed
from echo_ddsaf.offline._pair import MIN_FAR_RATE_HZ, Options, Pair, open_pair, warn_of
from echo_ddsaf.offline._passes import clean_stretch, denoised
from echo_ddsaf.offline._plan import Plan, make_plan
from echo_ddsaf.offline._report import Timeline, median
from echo_ddsaf.offline._result import CancelResult
from echo_ddsaf.offline._search import Path, copy_gain_db, fitting_rate
from echo_ddsaf.offline._spectra import Narrow
from echo_ddsaf.offline._streams import (
    Block,
    Progress,
    Signal,
    block_frames,
    delayed,
    finite,
    limited,
    part_of,
    recut,
    reporting,
    resampled,
)

# Of the time, roughly, when each step has ended.
_READ_SHARE, _SEARCH_SHARE, _RATES_SHARE, _PLAN_SHARE = 0.1, 0.25, 0.27, 0.3
_WRITE_FRAMES = 1 << 14  # fewer and larger writes cost less
_SAME_LEVEL_DB = 3.0
_NOTHING_LEFT_DB = 25.0


class _Step(NamedTuple):
    """One block of the microphone, and what became of it."""

    mic: Block
    clean: Block
    stats: Stats | None
    shift_ms: float  # of the far end, beyond the reported offset


def clean_pair(
    mic: Signal,
    far: Signal | None,
    options: Options,
    write: Callable[[Block], None],
    progress: Progress = lambda _: None,
    *,
    spectrograms: bool = False,
) -> tuple[CancelResult, Timeline]:
    """Hand the cleaned microphone to `write`, in order, and warn of whatever looks wrong.

    With no far end, there is only noise to remove.
    """
    with ExitStack() as stack:
        reading = part_of(progress, 0, _READ_SHARE)
        played = far or Signal("silence", mic.rate, 1, lambda: iter([np.zeros((1, 1), np.float32)]))
        pair = stack.enter_context(open_pair(mic, played, causal=options.causal, progress=reading))
        _check_not_the_same(pair)
        searching = part_of(progress, _READ_SHARE, _SEARCH_SHARE)
        plan = Plan(options.settings, []) if far is None else make_plan(pair, options, searching)
        if plan.searched and not plan.stretches and plan.paths.own_voice is None:
            pair, plan = _at_another_rate(pair, plan, options, stack, progress)
        if plan.stretches or plan.settings.denoise:
            timeline = Timeline(pair.frames, pair.rate, spectrograms=spectrograms)
            blocks = _cleaned(pair, plan, timeline)
            if pair.rate != mic.rate:
                blocks = _back_at(mic.rate, blocks, pair)
        else:
            timeline = Timeline(pair.recorded_frames, mic.rate, spectrograms=spectrograms)
            blocks = _untouched(mic, timeline)
        written, blocks = 0, recut(blocks, _WRITE_FRAMES)
        for block in reporting(
            blocks, pair.recorded_frames, part_of(progress, _PLAN_SHARE, 1), len
        ):
            write(np.broadcast_to(block, (len(block), mic.channels)))
            written += len(block)
    if written != pair.recorded_frames:
        raise EchoError(f"{mic.name} changed while it was read; wait until it is finished")

    delay_ms = median(timeline.delay_ms)
    result = CancelResult(
        echo_found=bool(plan.stretches) if plan.searched else delay_ms is not None,
        swapped=plan.paths.own_voice is not None and plan.paths.sure and not plan.stretches,
        erle_db=timeline.erle_db(),
        reduction_db=timeline.reduction_db(),
        offset_ms=round(1000 * plan.offset_s, 6),
        delay_ms=delay_ms,
        drift_ppm=median(timeline.drift_ppm) or 0.0,
        duration_s=pair.recorded_frames / mic.rate,
    )
    if timeline.nonfinite_samples:
        warn_of(pair, f"{timeline.nonfinite_samples} NaN or infinite samples were taken as zero")
    if far is not None:
        _warn(pair, plan, result)
    return result, timeline


def _check_not_the_same(pair: Pair) -> None:
    gain_db = copy_gain_db(pair.narrow_mic, pair.narrow_far)
    if gain_db is not None and gain_db > -_SAME_LEVEL_DB:
        raise EchoError(
            f"{pair.mic.name} and {pair.far.name} hold the same audio, so nothing would be left;"
            " the far end must be what the loudspeaker played"
        )
    if gain_db is not None:  # a test signal, or a mistake
        warn_of(
            pair,
            f"it is the same audio as {pair.far.name}, {-gain_db:.0f} dB quieter, so all of it"
            " counts as echo; check that the right two were named",
        )


def _at_another_rate(
    pair: Pair, plan: Plan, options: Options, stack: ExitStack, progress: Progress
) -> tuple[Pair, Plan]:
    """The pair and its plan with the far end's rate corrected, if that uncovers an echo."""
    trying = part_of(progress, _SEARCH_SHARE, _RATES_SHARE)
    rate = fitting_rate(pair.narrow_mic, pair.narrow_far, pair.far.rate, trying)
    if rate is None or rate < MIN_FAR_RATE_HZ:
        return pair, plan
    far = replace(pair.far, rate=rate)
    other = replace(pair, far=far, narrow_far=stack.enter_context(closing(Narrow(far))))
    other_plan = make_plan(other, options, part_of(progress, _RATES_SHARE, _PLAN_SHARE))
    if not other_plan.stretches:
        return pair, plan
    message = f"its echo fits {far.name} at {rate} Hz, not at the stated {pair.far.rate} Hz"
    mic_rate = round(pair.rate * pair.far.rate / rate)
    warn_of(
        pair, f"{message}, so that rate was used; if it is wrong, this one is really {mic_rate} Hz"
    )
    return other, other_plan


def _cleaned(pair: Pair, plan: Plan, timeline: Timeline) -> Iterator[Block]:
    for step in _steps(pair, plan, timeline):
        timeline.add(*step)
        yield step.clean


def _steps(pair: Pair, plan: Plan, timeline: Timeline) -> Iterator[_Step]:
    echo, own_voice, _ = plan.paths
    if not plan.stretches:
        heard = recut(pair.mic.blocks(), block_frames(pair.rate))
        steps: Iterator[_Step] = (_Step(mic, mic, None, 0) for mic in heard)
    elif echo is None or own_voice is None:
        return _cancelled(pair, plan, timeline)
    else:
        bleed = Bleed(pair.narrow_mic, pair.narrow_far, echo, own_voice)
        muted = replace(pair, far=bleed.reference(pair.far, pair.rate))
        # The guard would put the noise back, so denoising comes after it.
        echo_only = replace(plan, settings=replace(plan.settings, denoise=False))
        steps = _reworked(
            _cancelled(muted, echo_only, timeline),
            lambda steps: bleed.guarded(
                (np.hstack(step[:2]) for step in steps), pair.rate, pair.mic.channels
            ),
        )
    if not plan.settings.denoise:
        return steps
    canceller = EchoCanceller(pair.rate, denoise=True)
    return _reworked(steps, lambda steps: denoised(canceller, (step.clean for step in steps)))


def _reworked(
    steps: Iterator[_Step], rework: Callable[[Iterator[_Step]], Iterator[Block]]
) -> Iterator[_Step]:
    """`steps` with another output, which `rework` gives in step but in blocks of its own size."""
    waiting: deque[_Step] = deque()

    def noted() -> Iterator[_Step]:
        for step in steps:
            waiting.append(step)
            yield step

    held = None
    for piece in rework(noted()):
        held = piece if held is None else np.concatenate([held, piece])
        while waiting and len(waiting[0].mic) <= len(held):
            step = waiting.popleft()
            yield step._replace(clean=held[: len(step.mic)])
            held = held[len(step.mic) :]


def _cancelled(pair: Pair, plan: Plan, timeline: Timeline) -> Iterator[_Step]:
    starts = [round(stretch.start_s * pair.rate) for stretch in plan.stretches]
    stretches = [each for each, at in zip(plan.stretches, starts, strict=True) if at < pair.frames]
    ends = [*starts[1 : len(stretches)], pair.frames]
    for stretch, end in zip(stretches, ends, strict=True):
        canceller = EchoCanceller(pair.rate, **asdict(plan.settings))
        shift_ms = 1000 * (stretch.shift_s - plan.offset_s)
        for mic, clean in clean_stretch(canceller, pair, stretch, end):
            yield _Step(mic, clean, canceller.stats, shift_ms)
    timeline.echo_path, timeline.echo_path_start_ms = canceller.echo_path(), shift_ms


def _back_at(rate: int, blocks: Iterator[Block], pair: Pair) -> Iterator[Block]:
    """The output at the microphone's own rate and length."""
    fast = resampled(replace(pair.mic, blocks=lambda: blocks), rate)
    yield from limited(delayed(fast, 0, pair.mic.channels), pair.recorded_frames)
    for _ in blocks:  # their end completes the timeline
        pass


def _untouched(mic: Signal, timeline: Timeline) -> Iterator[Block]:
    for block in recut(mic.blocks(), block_frames(mic.rate)):
        timeline.add(block, block, None)
        yield finite(block)


def _warn(pair: Pair, plan: Plan, result: CancelResult) -> None:
    far, (echo, own_voice, _) = pair.far.name, plan.paths
    outcome = (
        "only noise was removed" if plan.settings.denoise else "the microphone is left untouched"
    )
    if own_voice is not None and plan.stretches:
        warn_of(pair, f"{far} also holds its voice, which was kept while the echo was removed")
    elif own_voice is not None:
        offset_ms = 10 * int(np.floor(100 * own_voice.lags_s.min() - 1))
        finding = "holds a copy of it" if plan.paths.sure else "may hold a copy of it or its source"
        warn_of(
            pair,
            f"{far} {finding}, so {outcome}; if the two are swapped, exchange them,"
            f" and if it does hold an echo of {far}, give --offset-ms {offset_ms}",
        )
    elif plan.searched and not result.echo_found:
        warn_of(
            pair,
            f"no echo of {far} was found, so {outcome};"
            " check that the two belong together, or give the offset",
        )
    elif not result.echo_found:
        warn_of(pair, f"no echo of {far} was found within the longest delay; check the offset")
    elif plan.searched and echo is not None and _is_delayed_copy(echo, result):
        warn_of(
            pair,
            f"it is the same audio as {far}, {1000 * abs(np.median(echo.lags_s)):.0f} ms apart,"
            " so nothing is left; check that the right two were named",
        )


def _is_delayed_copy(echo: Path, result: CancelResult) -> bool:
    """As a video is of the sound that was taken from it. A digital loop may also give this."""
    as_loud = abs(echo.gain_db) < _SAME_LEVEL_DB
    return echo.is_flat and echo.is_dry and as_loud and result.reduction_db > _NOTHING_LEFT_DB
