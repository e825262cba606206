"""The speed benchmark's parts that watch memory."""

import ctypes
import mmap
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import soxr

from echo_ddsaf.simulation import make_scene, sparse_room
from tools.benchmarks.command import Records
from tools.benchmarks.data import FULL_RATE_HZ, RATE_HZ, load_talkers
from tools.benchmarks.peers import BLOCKS_PER_SECOND
from tools.benchmarks.scenario_table import USUAL_DELAY_MS
from tools.benchmarks.scores import removed_db
from tools.benchmarks.speed.blocks import REFERENCE, Blocks, double_talk, feed
from tools.benchmarks.systems import STREAMS, Stream, blocks

INSTANCES = 10
# Pages count only once they are touched, so each instance runs until its buffers have wrapped.
RUNNING_S = 10
MINUTE = 60 * RATE_HZ
# One clock, and two whose delay grows by 360 ms in the hour.
DRIFTS_PPM = (0, 100)


def resident_mb() -> float:
    ctypes.CDLL(None).malloc_trim(0)  # glibc keeps freed pages, and their reuse would go unseen
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6


def _instance_mb(system: str, rate: int, audio: Blocks) -> float:
    def running() -> Stream:
        stream = STREAMS[system](rate, 1)
        feed(stream, audio)
        return stream

    streams = [running()]  # loads the code, which instances share
    before_mb = resident_mb()
    streams += [running() for _ in range(INSTANCES)]
    return (resident_mb() - before_mb) / INSTANCES


def instances(data: Path, systems: Sequence[str]) -> Records:
    """Each system in a new process, so that none inherits another's memory."""
    records: Records = []
    for rate in (RATE_HZ, FULL_RATE_HZ):
        audio = double_talk(data, rate)[: RUNNING_S * BLOCKS_PER_SECOND]
        for system in dict.fromkeys([*systems, REFERENCE]):
            feed(STREAMS[system](rate, 1), audio[:1])  # so that the new process need not compile
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                size_mb = pool.submit(_instance_mb, system, rate, audio).result()
            records.append({"rate_hz": rate, "system": system, "instance_mb": size_mb})
    return records


def endurance(data: Path, minutes: int) -> Records:
    """One minute of speech over and over, so that every minute is as hard as every other."""
    far = np.resize(np.concatenate(load_talkers(data)), MINUTE)
    room = sparse_room(RATE_HZ, delay_ms=USUAL_DELAY_MS)
    heard = make_scene(np.tile(far, 2), room, RATE_HZ).mic[MINUTE:]  # its end rings into its start
    records: Records = []
    for system in ("default", "linear"):
        for drift_ppm in DRIFTS_PPM:
            stream = STREAMS[system](RATE_HZ, 1)
            clock = soxr.ResampleStream(1e6, 1e6 + drift_ppm, 1, quality="VHQ")
            waiting = np.zeros(0, np.float32)
            clean = np.zeros(MINUTE, np.float32)
            readings = []
            for _ in range(minutes):
                while len(waiting) < MINUTE:
                    waiting = np.append(waiting, clock.resample_chunk(heard))
                mic, waiting = waiting[:MINUTE], waiting[MINUTE:]
                outputs = clean.reshape(60 * BLOCKS_PER_SECOND, -1)
                for output, (m, f) in zip(outputs, blocks(mic, far, RATE_HZ), strict=True):
                    output[:] = stream.process(mic=m, far=f)
                readings.append((removed_db(mic, clean), resident_mb()))
            (second_db, second_mb), (last_db, last_mb) = readings[:2][-1], readings[-1]
            records.append(
                {
                    "system": system,
                    "drift_ppm": drift_ppm,
                    "second_minute_db": second_db,
                    "last_minute_db": last_db,
                    "worst_minute_db": min(db for db, _ in readings[1:] or readings),
                    "memory_growth_mb": last_mb - second_mb,
                }
            )
    return records
