"""Live audio on a private PulseAudio and a private PipeWire, at 48 kHz. It takes 20 minutes.

In `idle` and `busy`, four calls run side by side, each on a server of its own: `live --virtual` and
a `LiveSession`, on each kind of server. Synthetic speech plays without pause. `busy` adds 8
processes that spin, and runs with real-time priority and then without. The servers keep theirs.

  xruns       as the product counts them, over the call and the clicks that follow it
  buffer      its length at the end
  latency     the median over 20 clicks after the call, from a click's arrival at a recorder on the
              real microphone, which buffers 5 ms, to its arrival at such a recorder on the clean
              microphone, or at a reader of 20 ms blocks at 16 kHz
  CPU         share of one core, for the whole process
  growth      of its resident memory, from a tenth of the way in to the end
  pause       the longest that the machine kept a real-time thread waiting that does nothing

`module` plays one call in a simulated room through no canceller, through the server's
module-echo-cancel (WebRTC, with its defaults but no gain control) and through `live --virtual`.

  echo removed  over 10 s of far end alone, after 5 s to learn
  voice         STOI and level of a near-end talker over the next 10 s, in double talk
  CPU           of the server and the canceller together
  latency       as above; with no canceller it is the probe's own error

`rest` runs `live --virtual` in that room, with a virtual speaker and with --far-monitor.

  CPU           of our process while nobody records: 20 s of silence, then 5 s of speech
  echo removed  over the last 3 of a program's first 8 s of recording
  wakes in      from the launch of a recorder to its first sound, 8 times while speech plays
  first second  the echo removed in the second after that sound

Run it from the root of the checkout, on Linux: python -m tools.benchmarks.live
"""

import argparse
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import product
from pathlib import Path

from echo_ddsaf import EchoCanceller, EchoError
from tests.live.sound_server import PROGRAMS, missing_programs
from tools.benchmarks.command import Records, add_choice_list, print_records, run
from tools.benchmarks.live.comparison import SYSTEMS, compare
from tools.benchmarks.live.endurance import WAYS, Call, endure
from tools.benchmarks.live.probes import longest_pause_ms
from tools.benchmarks.live.rest import MODES, rest

BUSY_PROCESSES = 8
READY_S = 120


def calls(arguments: argparse.Namespace, seconds: float, *, busy: int, realtime: bool) -> Records:
    jobs = list(product(arguments.servers, arguments.ways))
    with multiprocessing.Manager() as manager, ProcessPoolExecutor(len(jobs)) as pool:
        ready = manager.Barrier(len(jobs) + 1, timeout=READY_S)
        call = Call(seconds, realtime, arguments.buffer_ms, arguments.busy, ready.wait)
        results = [pool.submit(endure, *job, call) for job in jobs]
        ready.wait()
        with ExitStack() as stack:
            for _ in range(busy):
                spinning = subprocess.Popen([sys.executable, "-S", "-c", "while True: pass"])
                stack.callback(stack.enter_context(spinning).kill)
            pause_ms = longest_pause_ms(seconds)
        return [result.result() | {"pause, ms": pause_ms} for result in results]


def measure(arguments: argparse.Namespace) -> dict[str, Records]:
    if missing := {name for kind in arguments.servers for name in missing_programs(kind)}:
        raise EchoError(f"{', '.join(sorted(missing))} not found; see docs/live.md")
    EchoCanceller()  # compiles once, and not in every process
    tables: dict[str, Records] = {}

    def show(title: str, records: Records) -> None:
        print(f"{title}\n")
        tables[title] = records
        keys = dict.fromkeys((key for record in records for key in record), "-")
        print_records([keys | record for record in records])

    if "module" in arguments.parts:
        jobs = list(product(arguments.servers, SYSTEMS))
        with ProcessPoolExecutor(len(SYSTEMS)) as pool:
            show("Beside the server's module", list(pool.map(compare, *zip(*jobs, strict=True))))
    if "rest" in arguments.parts:
        show("At rest", [rest(*job) for job in product(arguments.servers, arguments.modes)])
    if "idle" in arguments.parts:
        seconds = arguments.seconds
        show(f"Idle, {seconds:g} s", calls(arguments, seconds, busy=0, realtime=True))
    for realtime in (True, False) if "busy" in arguments.parts else ():
        seconds, asked = arguments.busy_seconds, "with" if realtime else "without"
        title = f"Beside {BUSY_PROCESSES} busy processes, {asked} priority, {seconds:g} s"
        show(title, calls(arguments, seconds, busy=BUSY_PROCESSES, realtime=realtime))
    return tables


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_choice_list(parser, "--parts", ["module", "rest", "idle", "busy"])
    add_choice_list(parser, "--servers", PROGRAMS)
    add_choice_list(parser, "--ways", WAYS)
    add_choice_list(parser, "--modes", MODES)
    parser.add_argument("--seconds", type=float, default=600, help="of the idle calls (600)")
    parser.add_argument("--busy-seconds", type=float, default=60, help="of the busy ones (60)")
    parser.add_argument("--busy", action="store_true", help="add a busy thread to each session")
    parser.add_argument("--buffer-ms", type=float, help="the first length of the buffer")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every figure here")
    run(parser, measure)


if __name__ == "__main__":
    main()
