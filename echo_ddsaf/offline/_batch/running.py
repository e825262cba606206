"""Many pairs at once, one process for each core."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Literal

from echo_ddsaf._audio_files import AudioFile, check_output, same_file
from echo_ddsaf._errors import EchoError
from echo_ddsaf.offline._batch.pairing import Candidate
from echo_ddsaf.offline._files import clean_file
from echo_ddsaf.offline._inputs import Choice, holds_far_end, where_needed
from echo_ddsaf.offline._pair import Options
from echo_ddsaf.offline._result import CancelResult

_stop = threading.Event()  # in a worker: the batch is over, so drop the pair in hand
_busy = threading.Lock()  # held while a partial file may exist
_POLL_S = 0.2
_MAX_WINDOWS_JOBS = 61  # a process pool there waits on at most 63 handles, and keeps two itself
_PADDING_S = 0.1  # a lossy format may not keep the length to the sample


@dataclass(frozen=True)
class Work:
    """What is the same for every pair."""

    options: Options
    mic: Choice
    far: Choice
    force: bool


@dataclass(frozen=True)
class Outcome:
    name: str
    status: Literal["done", "skipped", "failed"]
    output: Path | None = None
    result: CancelResult | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def clean_pairs(
    candidates: list[Candidate], work: Work, *, jobs: int
) -> Generator[Outcome, None, None]:
    """The outcome of each pair as it ends. Closing this stops the pairs in hand, cleanly."""
    jobs = min(jobs, len(candidates))
    if sys.platform == "win32":
        jobs = min(jobs, _MAX_WINDOWS_JOBS)
    if jobs == 1:
        yield from (_clean(candidate, work) for candidate in candidates)
        return
    context = multiprocessing.get_context("spawn")  # a fork would copy other threads' locks
    lifeline, parent_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (lifeline,))
    try:
        names = {pool.submit(_clean, each, work): each.name for each in candidates}
        for future in as_completed(names):
            try:
                yield future.result()
            except BrokenProcessPool:
                cause = (
                    "a worker process was killed; run again, with fewer --jobs if memory is short"
                )
                yield Outcome(names[future], "failed", error=cause)
    finally:
        parent_end.close()
        pool.shutdown(cancel_futures=True)


def _start_worker(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    signal.signal(signal.SIGTERM, lambda *_: _stop.set())

    def watch() -> None:
        while not _stop.is_set() and not lifeline.poll(_POLL_S):  # readable once it is closed
            pass
        _stop.set()
        with _busy:
            os._exit(0)  # also when the parent was killed and cannot ask

    threading.Thread(target=watch, daemon=True).start()


def _check_stop(_: float) -> None:
    if _stop.is_set():
        raise EchoError("stopped before the end; run again")


def _clean(candidate: Candidate, work: Work) -> Outcome:
    with _busy, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            mic, far, output = candidate.paths()
            mics, fars = work.mic, work.far
            if far is None or not same_file(mic, far):
                mics = where_needed(mic, mics)
            if far is None:
                far = mic if holds_far_end(mic, mics) else None
            elif not same_file(mic, far):
                fars = where_needed(far, fars)
            played = [] if far is None else [far]
            if not work.force and output.exists() and _is_finished(mic, mics, played, output):
                return Outcome(candidate.name, "skipped", output)
            output.parent.mkdir(parents=True, exist_ok=True)
            result = clean_file(
                mic,
                mics,
                played,
                fars,
                output,
                work.options,
                force=work.force,
                progress=_check_stop,
            )
        except (EchoError, OSError, MemoryError) as error:
            return Outcome(candidate.name, "failed", error=str(error) or "out of memory")
    notes = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    return Outcome(candidate.name, "done", output, result, warnings=notes)


def _is_finished(mic: Path, choice: Choice, fars: list[Path], output: Path) -> bool:
    """Whether the file in the output's place is this microphone's. If not, it is in the way."""
    check_output(output, inputs=(mic, *fars), force=True)
    source = AudioFile(mic, choice.track or 1, choice.raw)
    try:
        made = AudioFile(output)
        if len(made.tracks) > 1:
            made = AudioFile(output, source.track)
        if made.counted_frames:
            return (made.rate, made.frames) == (source.rate, source.frames)
        return abs(made.frames / made.rate - source.frames / source.rate) < _PADDING_S
    except EchoError:
        return False
