"""Many pairs at once, one process for each core."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Literal

from echo_ddsaf._audio_files import AudioFile, check_output
from echo_ddsaf._errors import EchoError
from echo_ddsaf.offline._batch.pairing import Candidate
from echo_ddsaf.offline._files import cancel_file
from echo_ddsaf.offline._pair import Options
from echo_ddsaf.offline._result import CancelResult

_stop = threading.Event()  # in a worker: the batch is over, so drop the pair in hand
_busy = threading.Lock()  # held while a partial file may exist
_POLL_S = 0.2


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
    candidates: list[Candidate], options: Options, *, force: bool, jobs: int
) -> Generator[Outcome, None, None]:
    """The outcome of each pair as it ends. Closing this stops the pairs in hand, cleanly."""
    jobs = min(jobs, len(candidates))
    if jobs == 1:
        yield from (_clean(candidate, options, force) for candidate in candidates)
        return
    context = multiprocessing.get_context("spawn")  # a fork would copy other threads' locks
    lifeline, parent_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (lifeline,))
    try:
        names = {pool.submit(_clean, each, options, force): each.name for each in candidates}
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


def _clean(candidate: Candidate, options: Options, force: bool) -> Outcome:
    with _busy, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            mic, far, output = candidate.paths()
            if not force and output.exists() and _is_finished(mic, far, output):
                return Outcome(candidate.name, "skipped", output)
            output.parent.mkdir(parents=True, exist_ok=True)
            result = cancel_file(
                mic=mic,
                far=far,
                output=output,
                causal=options.causal,
                offset_ms=options.offset_ms,
                force=force,
                progress=_check_stop,
                **asdict(options.settings),
            )
        except (EchoError, OSError, MemoryError) as error:
            return Outcome(candidate.name, "failed", error=str(error) or "out of memory")
    notes = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    return Outcome(candidate.name, "done", output, result, warnings=notes)


def _is_finished(mic: Path, far: Path, output: Path) -> bool:
    """Whether the file in the output's place is this microphone's. If not, it is in the way."""
    check_output(output, inputs=(mic, far), force=True)
    source = AudioFile(mic)
    try:
        made = AudioFile(output)
        return (made.rate, made.frames) == (source.rate, source.frames)
    except EchoError:
        return False
