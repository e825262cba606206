"""Where two long recordings may line up, at any lag.

Comparing every segment with every other would take time in the square of the length. So a fixed
number of probes, spread over the shorter recording, is compared with the whole of the longer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf.offline._search.matching import STEP_S, STEPS, pattern_of, scores_from
from echo_ddsaf.offline._spectra import SEGMENT_S, Narrow
from echo_ddsaf.offline._streams import Progress, reporting

WANDER_S = 1.2  # either way: an hour of drift, or a jump, within which an echo stays one echo

_PROBES = 48  # one for every 75 s of an hour
_LEAST_SCORE = 13.0  # chance reaches this now and then; each lead is checked afterwards
_RIVAL = 0.6  # of a probe's best score: a programme may hold the same sound several times
_HITS_PER_PROBE = 32
_MAX_PASSES = 3  # over the microphone, for checking all leads: this keeps the time linear


class Lead(NamedTuple):
    """A lag that is worth a closer look in these segments of the microphone."""

    lag_s: float
    segments: range


def distant_leads(mic: Narrow, far: Narrow, progress: Progress) -> list[Lead]:
    """The leads, best first."""
    mic_probes = mic.frames <= far.frames
    short, long = (mic, far) if mic_probes else (far, mic)
    probe, found_s, score = _hits(short, long, progress)
    probe_s = probe * float(SEGMENT_S)
    mic_s, far_s = (probe_s, found_s) if mic_probes else (found_s, probe_s)
    lag_s = mic_s - far_s
    groups = _groups(probe, lag_s, score)
    leads, budget = [], _MAX_PASSES * mic.segments
    for group in groups:
        # A lag may hold up to the nearest probes that another lag explains.
        others_s = np.array([s for other in groups if other is not group for s in mic_s[other]])
        lag = float(np.median(lag_s[group]))
        start_s = others_s[others_s < mic_s[group].min()].max(initial=max(lag, 0))
        end_s = others_s[others_s > mic_s[group].max()].min(initial=lag + far.segments * SEGMENT_S)
        segments = range(int(start_s // SEGMENT_S), min(int(end_s // SEGMENT_S) + 1, mic.segments))
        if 0 < len(segments) <= budget:
            budget -= len(segments)
            leads.append(Lead(lag, segments))
    return leads


def _hits(
    short: Narrow, long: Narrow, progress: Progress
) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.float32]]:
    """For each good match: the probe's segment, its time in the longer recording, its score."""
    count = min(_PROBES, short.segments)
    chosen = ((np.arange(count) + 0.5) * short.segments / max(count, 1)).astype(np.intp)
    best, steps = np.zeros((2, long.segments + 1, count), np.float32)
    if count:
        probes = [pattern_of(short, int(segment)) for segment in chosen]
        spectra = np.stack([probe.spectrum.conj() for probe in probes], axis=1)
        powers = np.array([probe.power for probe in probes])
        products, power = np.zeros((count, STEPS + 1), np.complex64), np.zeros(STEPS, np.float32)
        for segment in reporting(range(len(best)), len(best), progress):
            following = pattern_of(long, segment)
            next_products = (spectra @ following.spectrum[..., None])[..., 0].T
            both = np.concatenate([power, following.power[:-1]])
            overlap = powers @ np.lib.stride_tricks.sliding_window_view(both, STEPS).copy()
            scores = scores_from(products, next_products, overlap)  # in the segment before
            best[segment], steps[segment] = scores.max(axis=1), scores.argmax(axis=1)
            products, power = next_products, following.power
    least = np.sort(best, axis=0)[-_HITS_PER_PROBE:][0]
    least = np.maximum(least, np.maximum(_RIVAL * best.max(axis=0), _LEAST_SCORE))
    row, column = np.nonzero(best >= least)
    found_s = (row - 1) * SEGMENT_S + steps[row, column].astype(np.float64) * STEP_S
    return chosen[column], found_s, best[row, column]


def _groups(
    probe: NDArray[np.intp], lag_s: NDArray[np.float64], score: NDArray[np.float32]
) -> list[NDArray[np.intp]]:
    """The hits that agree on a lag, best supported first. Each probe is in one group."""
    groups = []
    left = np.argsort(lag_s)
    while len(left):
        ends = np.searchsorted(lag_s[left], lag_s[left] + 2 * WANDER_S)
        total = np.append(0, np.cumsum(score[left]))
        first = int((total[ends] - total[:-1]).argmax())
        groups.append(left[first : ends[first]])
        left = left[~np.isin(probe[left], probe[groups[-1]])]
    return groups
