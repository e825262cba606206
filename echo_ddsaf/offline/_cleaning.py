"""A whole pair from plan to result; files and arrays differ only in what surrounds this."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace

from echo_ddsaf.canceller import EchoCanceller
from echo_ddsaf.offline._pair import Options, Pair, Progress, warn_of
from echo_ddsaf.offline._passes import clean_stretch
from echo_ddsaf.offline._plan import Plan, make_plan
from echo_ddsaf.offline._report import Timeline, median
from echo_ddsaf.offline._result import CancelResult
from echo_ddsaf.offline._streams import Block, block_frames, finite, recut

_SEARCH_SHARE = 0.2  # of the time, roughly


def clean_pair(
    pair: Pair,
    options: Options,
    timeline: Timeline,
    write: Callable[[Block], None],
    progress: Progress | None = None,
) -> CancelResult:
    """Hand the cleaned microphone to `write`, in order, and warn of whatever looks wrong."""

    def watched(blocks: Iterator[Block], low: float, high: float) -> Iterator[Block]:
        frames = 0
        for block in blocks:
            yield block
            frames += len(block)
            if progress is not None:
                progress(low + (high - low) * frames / pair.frames)

    searched_mic = replace(pair.mic, blocks=lambda: watched(pair.mic.blocks(), 0, _SEARCH_SHARE))
    plan = make_plan(pair, options, replace(pair, mic=searched_mic))
    cleaned = _cleaned(pair, plan, timeline) if plan.stretches else _untouched(pair, timeline)
    for block in watched(cleaned, _SEARCH_SHARE if plan.searched else 0, 1):
        write(block)

    delay_ms = median(timeline.delay_ms)
    result = CancelResult(
        echo_found=bool(plan.stretches) if plan.searched else delay_ms is not None,
        swapped=plan.swapped,
        erle_db=timeline.erle_db(),
        reduction_db=timeline.reduction_db(),
        offset_ms=round(1000 * plan.offset_s, 6),
        delay_ms=delay_ms,
        drift_ppm=median(timeline.drift_ppm) or 0.0,
        duration_s=timeline.duration_s,
    )
    _warn(pair, plan, result, timeline)
    return result


def _cleaned(pair: Pair, plan: Plan, timeline: Timeline) -> Iterator[Block]:
    starts = [round(stretch.start_s * pair.rate) for stretch in plan.stretches]
    stretches = [each for each, at in zip(plan.stretches, starts, strict=True) if at < pair.frames]
    ends = [*starts[1 : len(stretches)], pair.frames]
    for stretch, end in zip(stretches, ends, strict=True):
        canceller = EchoCanceller(pair.rate, **asdict(plan.settings))
        shift_ms = 1000 * (stretch.shift_s - plan.offset_s)
        for mic, clean in clean_stretch(canceller, pair, stretch, end):
            timeline.add(mic, clean, canceller.stats, shift_ms)
            yield clean
    timeline.echo_path, timeline.echo_path_start_ms = canceller.echo_path(), shift_ms


def _untouched(pair: Pair, timeline: Timeline) -> Iterator[Block]:
    for mic in recut(pair.mic.blocks(), block_frames(pair.rate)):
        timeline.add(mic, mic, None)
        yield finite(mic)


def _warn(pair: Pair, plan: Plan, result: CancelResult, timeline: Timeline) -> None:
    far = pair.far.name
    if timeline.nonfinite_samples:
        warn_of(pair, f"{timeline.nonfinite_samples} NaN or infinite samples were taken as zero")
    if result.swapped:
        warn_of(
            pair,
            f"the two look swapped, since {far} sounds like an echo of it;"
            " exchange the microphone and the far end",
        )
    elif plan.searched and not result.echo_found:
        warn_of(
            pair,
            f"no echo of {far} was found, so the microphone is left untouched;"
            " if they start more than 30 s apart, give the offset",
        )
    elif not result.echo_found:
        warn_of(pair, f"no echo of {far} was found within the longest delay; check the offset")
