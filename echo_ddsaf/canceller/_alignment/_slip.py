"""Finds an echo whose delay moves too fast for the correlator's sums, as at a wrong playback rate.

A single frame's correlation is faint, so the partitions are scanned in turn for a hint of a peak.
A hint is followed from frame to frame, for as long as its peak stays high and on one line.
"""

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment._correlator import Correlator, partition_of
from echo_ddsaf.canceller._alignment._peaks import CANDIDATES, newest_peak
from echo_ddsaf.canceller._alignment._whitening import Spectra

# A client's rate is followed when it is wrong by 0.1 to 2%.
LEAST_SLIP, MOST_SLIP = 1e-3, 0.02
# A frame's highest peak is this significant by chance. Over half a minute of unrelated speech, no
# line's excess sums to half of the next figure.
_CHANCE_SIGNIFICANCE = 4.0
_SURE_EXCESS = 16.0
# Over fewer steps, a still peak's jitter would pass for a slope. It is about this many lag points.
_LEAST_STEPS = 8
_JITTER_POINTS = 2.0


def make_line() -> Record:
    return record(partition=0, first_lag=0.0, lag=0.0, steps=0, excess=0.0, slip=0.0)


@kernel
def follow(line: Record, c: Correlator, copy: Spectra) -> bool:
    """Take in one step. True when the line's `lag` and `slip` are those of an echo."""
    if line.excess > 0:
        lag, significance = newest_peak(c, copy, partition_of(c, line.lag))
        slip, leeway = (line.slip, 0.0) if line.steps else (0.0, MOST_SLIP * c.step_samples)
        miss = abs(lag - line.lag - slip * c.step_samples)
        is_on_line = miss < leeway + _JITTER_POINTS * c.samples_per_point
        line.excess = (line.excess + significance - _CHANCE_SIGNIFICANCE) * is_on_line
        line.lag, line.steps = lag, line.steps + 1
        line.slip = (lag - line.first_lag) / (line.steps * c.step_samples)
    for _ in range(CANDIDATES * (line.excess <= 0)):
        line.partition = (line.partition + 1) % (partition_of(c, float(c.longest_samples)) + 1)
        lag, significance = newest_peak(c, copy, line.partition)
        if significance - _CHANCE_SIGNIFICANCE > max(line.excess, 0.0):
            line.excess, line.steps = significance - _CHANCE_SIGNIFICANCE, 0
            line.first_lag = line.lag = lag
    is_sure = bool(line.excess > _SURE_EXCESS and line.steps >= _LEAST_STEPS)
    line.excess *= not is_sure
    return is_sure
