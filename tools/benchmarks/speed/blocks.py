"""The speed benchmark's parts that time processing."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf import EchoError
from tools.benchmarks.command import Records
from tools.benchmarks.data import FULL_RATE_HZ, RATE_HZ, load_clips
from tools.benchmarks.peers import BLOCKS_PER_SECOND, Audio
from tools.benchmarks.systems import STREAMS, Stream, blocks

Blocks = list[tuple[Audio, Audio]]

REFERENCE = "aec3"
SPEECH_S = 30
SILENCE_S = 120
# Each thread goes through the speech this often, so that starting it costs nothing to speak of.
THREAD_PASSES = 4
# The paper's first experiment.


def double_talk(data: Path, rate: int, loudspeakers: int = 1) -> Blocks:
    """The first long 48 kHz recording. For stereo, a second loudspeaker plays it backwards."""
    frames = SPEECH_S * rate
    for clip in load_clips(data, talk="double", rate=rate, recorded_at=FULL_RATE_HZ):
        if len(clip.mic) >= frames:
            far = clip.far[:frames]
            if loudspeakers == 2:
                far = np.column_stack([far, far[::-1]])
            return list(blocks(clip.mic[:frames], far, rate))
    raise EchoError(f"{data} has no double-talk recording of {SPEECH_S} s at 48 kHz; add one")


def feed(stream: Stream, audio: Blocks) -> None:
    for mic, far in audio:
        stream.process(mic=mic, far=far)


def _opened(system: str, rate: int, audio: Blocks) -> Stream:
    """A new stream past its first block, which allocates."""
    far = audio[0][1]
    stream = STREAMS[system](rate, 1 if far.ndim == 1 else far.shape[1])
    feed(stream, audio[:1])
    return stream


def _cpu_s(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def _block_costs_us(system: str, rate: int, audio: Blocks, repeats: int) -> NDArray[np.float64]:
    """Each block's least time over the repeats: its own work, without the machine's hiccups."""
    costs_ns = np.empty((repeats, len(audio)))
    for costs in costs_ns:
        stream = _opened(system, rate, audio)
        for index, (mic, far) in enumerate(audio):
            start = time.perf_counter_ns()
            stream.process(mic=mic, far=far)
            costs[index] = time.perf_counter_ns() - start
    return np.asarray(costs_ns.min(axis=0) / 1000)


def cpu(data: Path, systems: Sequence[str], repeats: int) -> Records:
    names = list(dict.fromkeys([*systems, REFERENCE]))
    records: Records = []
    for rate, loudspeakers in product((RATE_HZ, FULL_RATE_HZ), (1, 2)):
        audio = double_talk(data, rate, loudspeakers)
        # The time-domain engines' cost grows with the square of the rate; they are for 16 kHz.
        here = [n for n in names if rate == RATE_HZ or n not in ("fullband", "paper")]
        worst_us = {n: _block_costs_us(n, rate, audio, repeats).max() for n in here}  # warms up too
        times_s: dict[str, list[float]] = {name: [] for name in here}
        for _, name in product(range(repeats), here):
            times_s[name].append(_cpu_s(feed, _opened(name, rate, audio), audio))
        for name, taken_s in times_s.items():
            records.append(
                {
                    "rate_hz": rate,
                    "loudspeakers": loudspeakers,
                    "system": name,
                    "cpu_against_aec3": np.median(np.divide(taken_s, times_s[REFERENCE])),
                    "block_us": np.median(taken_s) / len(audio) * 1e6,
                    "worst_block_us": worst_us[name],
                    "times_real_time": SPEECH_S / np.median(taken_s),
                }
            )
    return records


def silence(data: Path, repeats: int) -> Records:
    """The recording, then its microphone over and over with a silent far end, then only zeros."""
    records: Records = []
    for rate in (RATE_HZ, FULL_RATE_HZ):
        speech = double_talk(data, rate)
        zeros = np.zeros_like(speech[0][0])
        spans = {
            "busy": speech,
            "silent far end": [(mic, zeros) for mic, _ in speech] * (SILENCE_S // SPEECH_S),
            "digital silence": [(zeros, zeros)] * (SILENCE_S * BLOCKS_PER_SECOND),
        }
        audio = [block for span in spans.values() for block in span]
        ends = np.cumsum([len(span) for span in spans.values()])
        costs_us = np.split(_block_costs_us("default", rate, audio, repeats), ends[:-1])
        records += [
            {
                "rate_hz": rate,
                "audio": name,
                "block_us": costs.mean(),
                "against_busy": costs.mean() / costs_us[0].mean(),
                "worst_block_us": costs.max(),
            }
            for name, costs in zip(spans, costs_us, strict=True)
        ]
    return records


def threads(data: Path, repeats: int) -> Records:
    """Throughput by the wall clock, as the number of real-time streams that it would carry."""

    def streams_carried(count: int, rate: int, audio: Blocks) -> float:
        streams = [_opened("default", rate, audio) for _ in range(count)]
        with ThreadPoolExecutor(count) as pool:
            start = time.perf_counter()
            list(pool.map(feed, streams, [audio] * count))
            return count * len(audio) / BLOCKS_PER_SECOND / (time.perf_counter() - start)

    records: Records = []
    for rate in (RATE_HZ, FULL_RATE_HZ):
        audio = double_talk(data, rate) * THREAD_PASSES
        one, two = np.transpose(
            [[streams_carried(count, rate, audio) for count in (1, 2)] for _ in range(repeats)]
        )
        records.append(
            {
                "rate_hz": rate,
                "streams_on_one_thread": np.median(one),
                "streams_on_two_threads": np.median(two),
                "two_against_one": np.median(two / one),
            }
        )
    return records
