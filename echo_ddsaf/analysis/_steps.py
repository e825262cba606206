"""Choosing a filter's step, so that a comparison does not rest on who was tuned better."""

from collections.abc import Callable
from functools import cache

import numpy as np

from echo_ddsaf.analysis._curves import CONVERGED_MARGIN_DB, Curve

# From the bound of a normalised filter down, so that no scale of step is assumed.
_OCTAVES = (2.0 ** np.arange(1, -31, -1)).tolist()
_SCOUTING_TRIALS = 3  # enough to tell octaves apart
_PATIENCE = 2  # octaves without a gain, once the filter learns
_TIE_DB = 0.01  # a smaller step must gain more than this
# Halvings of an octave. A minimum is flat, but a target lies on a slope of 3 dB an octave.
_BEST_REFINEMENTS, _TARGET_REFINEMENTS = 2, 5
_MAX_MOVES = 8  # at each refinement; one burst in the further trials can call for several


def chosen_curve(
    measure: Callable[[float, int], Curve], trials: int, target_db: float | None
) -> Curve:
    """The curve of the chosen step, where `measure(mu, n)` runs the first `n` trials.

    That is the largest step which settles at `target_db` or lower. If none does, or there is no
    target, it is the one that settles lowest.
    """
    measure = cache(measure)

    def rank(curve: Curve) -> tuple[bool, float]:
        if target_db is None or curve.steady_state_msd_db > target_db:
            return True, np.round(curve.steady_state_msd_db / _TIE_DB)
        return False, -curve.mu

    scouts = min(trials, _SCOUTING_TRIALS)
    best, misses = measure(_OCTAVES[0], scouts), 0
    for mu in _OCTAVES[1:]:
        if rank(curve := measure(mu, scouts)) < rank(best):
            best, misses = curve, 0
        elif best.steady_state_msd_db < best.msd_db[0] - CONVERGED_MARGIN_DB:
            misses += 1
        if misses == _PATIENCE or not rank(best)[0]:
            break

    octave = float(np.log2(best.mu))
    best = measure(best.mu, trials)
    for halvings in range(1, 1 + (_BEST_REFINEMENTS if target_db is None else _TARGET_REFINEMENTS)):
        for direction in (-1, 1) if rank(best)[0] else (1,):
            start = octave
            for _ in range(_MAX_MOVES):
                curve = measure(2 ** (next_octave := octave + direction / 2**halvings), trials)
                if rank(curve) >= rank(best) and not (best.diverged_trials and direction < 0):
                    break
                best, octave = curve, next_octave
            if octave != start:
                break
    return best
