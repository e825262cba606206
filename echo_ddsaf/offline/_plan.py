"""How to go through a recording: where the far end lines up, and where to learn the echo."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from echo_ddsaf._settings import DEFAULT_MAX_DELAY_MS, MAX_DELAY_MS, Settings
from echo_ddsaf.canceller import EchoCanceller
from echo_ddsaf.offline._pair import Options, Pair
from echo_ddsaf.offline._search import Directions, search, search_at
from echo_ddsaf.offline._spectra import SEGMENT_S
from echo_ddsaf.offline._streams import Progress, delayed, limited, recut, resampled

# The far end is fed this much early, so that a delay may also jump down, or be overestimated.
_HEADROOM_S = 0.2
_OFFSET_STEP_S = 0.1  # the canceller finds the rest
_LAG_ERROR_S = 0.02
_MAX_SPREAD_S = 1.0  # of lags within one stretch; with the headroom it fits the default delay range
_LEARN_S = 12.0
_CHECKS_PER_S = 4
_LATE_SEGMENTS = 3  # an echo that starts later than this is learned where it starts


@dataclass(frozen=True)
class Stretch:
    """A part of the recording for one canceller. It ends where the next starts."""

    start_s: float
    shift_s: float  # how much later the far end is fed than it stands in its file
    learn_s: float  # how much is heard once beforehand


@dataclass(frozen=True)
class Plan:
    settings: Settings
    stretches: list[Stretch]  # none if there is no echo
    offset_s: float = 0.0
    searched: bool = False
    paths: Directions = field(default_factory=Directions)
    lags_s: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))  # by segment


def make_plan(pair: Pair, options: Options, progress: Progress) -> Plan:
    settings = options.settings
    offset_s = (options.offset_ms or 0) / 1000
    if options.causal:
        return Plan(settings, [Stretch(0, offset_s, learn_s=0)], offset_s)
    max_delay_ms = max(settings.max_delay_ms, DEFAULT_MAX_DELAY_MS) + 1000 * _HEADROOM_S
    settings = replace(settings, max_delay_ms=min(max_delay_ms, MAX_DELAY_MS))
    if options.offset_ms is not None:
        found = search_at(pair.narrow_mic, pair.narrow_far, offset_s, progress)
        # A far end that starts late has no echo to learn from until then.
        first = int(max(offset_s, 0) // SEGMENT_S)
        stretches = _opening(first, offset_s - _HEADROOM_S) if found.has_echo else []
        return Plan(settings, stretches, offset_s, paths=found.paths)
    found = search(pair.narrow_mic, pair.narrow_far, progress)
    if not found.has_echo:
        steady = found.paths.own_voice is None and _converges(pair, settings)
        return Plan(settings, [Stretch(0, 0, _LEARN_S)] if steady else [], 0, True, found.paths)
    lags_s = found.lags_s
    (first, least_s), *later = _steady_runs(lags_s)
    stretches = _opening(first, _round_down(least_s) - _HEADROOM_S)
    stretches += [
        Stretch(segment * SEGMENT_S, _round_down(lag_s) - _HEADROOM_S, _LEARN_S)
        for segment, lag_s in later
    ]
    together = -_LAG_ERROR_S <= lags_s[first] <= options.settings.max_delay_ms / 1000
    offset_s = 0.0 if together else _round_down(lags_s[first])
    return Plan(settings, stretches, offset_s, True, found.paths, lags_s)


def _converges(pair: Pair, settings: Settings) -> bool:
    """Whether a canceller works on the opening as it is: a steady tone has no pattern to match."""
    canceller = EchoCanceller(pair.rate, **asdict(settings))
    size = pair.rate // _CHECKS_PER_S
    mic = recut(limited(pair.mic.blocks(), round(_LEARN_S * pair.rate)), size)
    far = recut(delayed(resampled(pair.far, pair.rate), 0, pair.far.channels), size)
    converged = []
    for heard, played in zip(mic, far, strict=False):
        canceller.process(mic=heard, far=played[: len(heard)])
        converged.append(canceller.stats.converged)
    return 2 * sum(converged) > len(converged)


def _round_down(lag_s: float) -> float:
    return float(np.floor(lag_s / _OFFSET_STEP_S) * _OFFSET_STEP_S)


def _opening(first_echo: int, shift_s: float) -> list[Stretch]:
    """The stretches up to and including the one in which the echo starts."""
    echo_s = first_echo * SEGMENT_S
    if first_echo <= _LATE_SEGMENTS:
        return [Stretch(0, shift_s, echo_s + _LEARN_S)]
    # A segment early, since the one in which an echo starts may hold too little of it to show.
    return [Stretch(0, shift_s, 0), Stretch(echo_s - SEGMENT_S, shift_s, SEGMENT_S + _LEARN_S)]


def _steady_runs(lags_s: NDArray[np.float64]) -> list[tuple[int, float]]:
    """The first segment and least lag of each run whose lags one canceller can follow."""
    runs: list[tuple[int, float, float]] = []
    for segment in np.flatnonzero(np.isfinite(lags_s)):
        lag_s = float(lags_s[segment])
        if runs:
            first, least_s, most_s = runs[-1]
            least_s, most_s = min(least_s, lag_s), max(most_s, lag_s)
            if most_s - least_s <= _MAX_SPREAD_S:
                runs[-1] = first, least_s, most_s
                continue
        runs.append((int(segment), lag_s, lag_s))
    return [(first, least_s) for first, least_s, _ in runs]
