"""A whole pair from plan to result; files and arrays differ only in what surrounds this."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf.offline._fit import Step
from echo_ddsaf.offline._pair import MIN_FAR_RATE_HZ, Options, Pair, open_pair, open_track, warn_of
from echo_ddsaf.offline._plan import Plan, make_plan
from echo_ddsaf.offline._report import Timeline, median
from echo_ddsaf.offline._result import CancelResult, FarEnd
from echo_ddsaf.offline._search import Path, copy_gain_db, fitting_rate
from echo_ddsaf.offline._spectra import Narrow
from echo_ddsaf.offline._steps import back_at, cleaned_steps
from echo_ddsaf.offline._streams import (
    Block,
    Progress,
    Signal,
    block_frames,
    finite,
    part_of,
    recut,
    reporting,
    rising,
)

MAX_FAR_ENDS = 8

# Of the time, roughly, when each step has ended; with no search or no second pass, it takes more.
_READ_SHARE, _PLAN_SHARE, _ONE_PASS_SHARES = 0.01, 0.08, (0.08, 0.16)
# The same within one far end's plan.
_FAR_READ_SHARE, _SEARCH_SHARE, _RATES_SHARE = 0.15, 0.9, 0.95
_WRITE_FRAMES = 1 << 14  # fewer and larger writes cost less
_SAME_LEVEL_DB = 3.0
_NOTHING_LEFT_DB = 25.0


def clean_pair(
    mic: Signal,
    fars: Sequence[Signal],
    options: Options,
    write: Callable[[Block], None],
    progress: Progress = lambda _: None,
    *,
    spectrograms: bool = False,
) -> tuple[CancelResult, Timeline]:
    """Hand the cleaned microphone to `write`, in order, and warn of whatever looks wrong.

    With no far end, there is only noise to remove.
    """
    _check_far_ends(len(fars), options)
    progress, settings, causal = rising(progress), options.settings, options.causal
    read, planned = _ONE_PASS_SHARES if causal or not fars else (_READ_SHARE, _PLAN_SHARE)
    with ExitStack() as stack:
        track = stack.enter_context(
            open_track(mic, causal=causal, progress=part_of(progress, 0, read))
        )
        plans, edges = [], np.linspace(read, planned, len(fars) + 1)
        for k, far in enumerate(fars):
            share = part_of(progress, *edges[k : k + 2])
            reading = part_of(share, 0, _FAR_READ_SHARE)
            pair = stack.enter_context(open_pair(track, far, causal=causal, progress=reading))
            plans.append(_planned(pair, options, stack, share))
        echoes = [(pair, plan) for pair, plan in plans if plan.stretches]
        offset_s = echoes[0][1].offset_s if echoes else plans[0][1].offset_s if plans else 0.0
        cleaning = part_of(progress, planned, 1)
        if echoes or settings.denoise:
            timeline = Timeline(track.frames, track.rate, offset_s, spectrograms=spectrograms)
            steps = cleaned_steps(track, echoes, settings, timeline, cleaning, causal=causal)
            blocks = back_at(mic.rate, _noted(track.signal, steps, timeline), track)
        else:
            timeline = Timeline(track.recorded_frames, mic.rate, 0, spectrograms=spectrograms)
            blocks = _untouched(mic, timeline)
        written = 0
        for block in reporting(recut(blocks, _WRITE_FRAMES), track.recorded_frames, cleaning, len):
            write(np.broadcast_to(block, (len(block), mic.channels)))
            written += len(block)
    if written != track.recorded_frames:
        raise EchoError(f"{mic.name} changed while it was read; wait until it is finished")

    result = _result([plan for _, plan in plans], timeline, offset_s, written / mic.rate)
    if count := timeline.nonfinite_samples:
        warnings.warn(
            f"{mic.name}: {count} NaN or infinite samples were taken as zero", stacklevel=2
        )
    for (pair, plan), far_end in zip(plans, result.far_ends, strict=True):
        _warn(pair, plan, far_end.echo_found, result)
    return result, timeline


def _check_far_ends(count: int, options: Options) -> None:
    if count > MAX_FAR_ENDS:
        raise SettingError(f"{count} far ends are named; give at most {MAX_FAR_ENDS}")
    if count > 1 and (options.causal or options.offset_ms is not None):
        flag = "--causal" if options.causal else "--offset-ms"
        raise SettingError(f"{flag} takes one far end; drop it, and each is lined up by itself")


def _planned(
    pair: Pair, options: Options, stack: ExitStack, progress: Progress
) -> tuple[Pair, Plan]:
    _check_not_the_same(pair)
    plan = make_plan(pair, options, part_of(progress, _FAR_READ_SHARE, _SEARCH_SHARE))
    if plan.searched and not plan.stretches and plan.paths.own_voice is None:
        return _at_another_rate(pair, plan, options, stack, progress)
    return pair, plan


def _result(
    plans: list[Plan], timeline: Timeline, offset_s: float, duration_s: float
) -> CancelResult:
    delay_ms = median(timeline.delay_ms)
    far_ends = tuple(
        FarEnd(
            bool(plan.stretches) if plan.searched else delay_ms is not None,
            round(1000 * plan.offset_s, 6),
        )
        for plan in plans
    )
    echo_found = any(far_end.echo_found for far_end in far_ends)
    has_copy = any(plan.paths.own_voice is not None and plan.paths.sure for plan in plans)
    return CancelResult(
        echo_found=echo_found,
        swapped=has_copy and not any(plan.stretches for plan in plans),
        erle_db=timeline.erle_db(),
        reduction_db=timeline.reduction_db(),
        offset_ms=round(1000 * offset_s, 6),
        delay_ms=delay_ms,
        drift_ppm=median(timeline.drift_ppm) or 0.0,
        duration_s=duration_s,
        erle_share=timeline.erle_share(),
        delay_share=timeline.delay_share(),
        drift_share=timeline.drift_share(),
        far_ends=far_ends,
    )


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
    other_plan = make_plan(other, options, part_of(progress, _RATES_SHARE, 1))
    if not other_plan.stretches:
        return pair, plan
    message = f"its echo fits {far.name} at {rate} Hz, not at the stated {pair.far.rate} Hz"
    mic_rate = round(pair.rate * pair.far.rate / rate)
    warn_of(
        pair, f"{message}, so that rate was used; if it is wrong, this one is really {mic_rate} Hz"
    )
    return other, other_plan


def _noted(mic: Signal, steps: Iterator[Step], timeline: Timeline) -> Iterator[Block]:
    """The output. The steps' own microphone has been filtered, so the timeline reads it anew."""
    heard = recut(mic.blocks(), block_frames(mic.rate))
    for step, block in zip(steps, heard, strict=False):
        if step.clean is None or len(block) != len(step.clean):
            return  # the file has changed
        timeline.add(block, step.clean, step.stats, step.lag_s)
        yield step.clean


def _untouched(mic: Signal, timeline: Timeline) -> Iterator[Block]:
    for block in recut(mic.blocks(), block_frames(mic.rate)):
        timeline.add(block, block, None)
        yield finite(block)


def _warn(pair: Pair, plan: Plan, echo_found: bool, result: CancelResult) -> None:
    far, (echo, own_voice, _) = pair.far.name, plan.paths
    outcome = "the microphone is left untouched"
    if result.echo_found or plan.settings.denoise:
        outcome = "it was not used" if result.echo_found else "only noise was removed"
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
    elif plan.searched and not echo_found:
        warn_of(
            pair,
            f"no echo of {far} was found, so {outcome};"
            " check that the two belong together, or give the offset",
        )
    elif not echo_found:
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
