"""CPU time of each of `echo_ddsaf.filters` against padasip's nearest filter, at 128 taps."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echo_ddsaf.analysis import paper_filters
from tools.benchmarks import command

TAPS, MU = 128, 0.004
SAMPLES, RLS_SAMPLES = 20_000, 1_000
# padasip's class and its first parameter. It has no sparse and no proportionate filter.
NEAREST = {
    **dict.fromkeys(("LMS", "ZA-LMS", "RZA-LMS", "l0-LMS", "DD-SAF"), ("FilterLMS", MU)),
    **dict.fromkeys(("NLMS", "PNLMS", "IPNLMS"), ("FilterNLMS", MU * TAPS)),
    "RLS": ("FilterRLS", 1 / (1 + MU)),
}


def _ns_a_sample(work: Callable[[], object], samples: int) -> float:
    start = time.process_time()
    work()
    return (time.process_time() - start) / samples * 1e9


def measure(repeats: int) -> command.Records:
    import padasip

    rng = np.random.default_rng(0)
    x = rng.standard_normal(SAMPLES)
    # padasip takes each sample's input vector. Building them is left out of its time.
    vectors = sliding_window_view(np.pad(x, (TAPS - 1, 0)), TAPS)[:, ::-1].copy()
    response = rng.standard_normal(TAPS) * (rng.random(TAPS) < 0.1)
    d = vectors @ response + 0.01 * rng.standard_normal(SAMPLES)
    records: command.Records = []
    for name, make in paper_filters(baselines=True).items():
        peer, step = NEAREST[name]
        n = RLS_SAMPLES if name == "RLS" else SAMPLES
        make(TAPS, MU).process(x[:1], d[:1])  # loads the code
        times_ns = []
        for _ in range(repeats):
            ours = partial(make(TAPS, MU).process, x[:n], d[:n])
            theirs = getattr(padasip.filters, peer)(TAPS, mu=step, w="zeros").run
            works = ours, partial(theirs, d[:n], vectors[:n])
            times_ns.append([_ns_a_sample(work, n) for work in works])
        ours_ns, theirs_ns = np.transpose(times_ns)
        records.append(
            {
                "filter": name,
                "ns_a_sample": np.median(ours_ns),
                "padasip_ns_a_sample": np.median(theirs_ns),
                "times_faster": np.median(theirs_ns / ours_ns),
            }
        )
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=command.positive, default=5, help="(default: 5)")
    command.print_records(measure(parser.parse_args().repeats))


if __name__ == "__main__":
    main()
