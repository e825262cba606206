"""Four experiments that the paper leaves out. They are numbered on from its five."""

import warnings

import numpy as np

from echo_ddsaf._errors import SettingError
from echo_ddsaf.analysis._contenders import FilterMaker, paper_filters
from echo_ddsaf.analysis._experiments import PAPER_TAPS, Experiment, block_sparse_system
from echo_ddsaf.analysis._sources import as_draw
from echo_ddsaf.filters._kernels import Vector

MAX_TAPS = 512  # the time grows with the square of the length, since the trials grow too
SPEECH_RATE_HZ = 8000  # of a telephone line, where sparse echo paths are met
_SHIFT_TAPS = 12  # the usual change in papers on proportionate filters
# The target is low enough that every filter must give up speed for it.
_TARGET_MSD_DB = -44.0
_ITERATIONS_A_TAP = 50  # the proportionate filters need about 35 to settle at that level
_SPEECH_ITERATIONS_A_TAP = 250  # 4 s for the paper's system


def beyond_experiments(speech: Vector, system: Vector | None = None) -> dict[int, Experiment]:
    """`system` takes the place of the paper's, and then there is no sweep over sparseness."""
    taps = PAPER_TAPS
    if system is not None:
        if system.size > MAX_TAPS:
            raise SettingError(f"the system has {system.size} taps; use at most {MAX_TAPS}")
        # The attractions are set for unit norm, and the padding leaves room for the shift.
        taps = max(PAPER_TAPS, system.size + _SHIFT_TAPS)
        system = np.pad(system / np.linalg.norm(system), (0, taps - system.size))
    draw = as_draw("system", block_sparse_system if system is None else system)
    length = _ITERATIONS_A_TAP * taps
    if speech.size < length:
        raise SettingError(f"the input has {speech.size} samples; use at least {length}")
    spoken = min(_SPEECH_ITERATIONS_A_TAP * taps, speech.size)
    experiments = {
        6: Experiment(
            "The baselines, at equal steady state",
            target_msd_db=_TARGET_MSD_DB,
            iterations=length,
            steady_iterations=length // 5,
            trials=20,
            system=draw,
        ),
        7: Experiment(
            "Sparseness, each at its best step",
            best_steps=True,
            active_taps=(1, 2, 4, 8, 16, 32, 64, 128),
            iterations=4000,
            steady_iterations=1000,
            trials=10,
        ),
        8: Experiment(
            "A system that changes, at equal steady state",
            target_msd_db=_TARGET_MSD_DB,
            iterations=2 * length,
            steady_iterations=length // 5,
            trials=20,
            system=draw,
            changes={length: lambda rng: np.roll(draw(rng), _SHIFT_TAPS)},
        ),
        9: Experiment(
            "Recorded input, each at its best step",
            best_steps=True,
            iterations=spoken,
            steady_iterations=spoken // 8,
            trials=10,
            system=draw,
            input=speech,
        ),
    }
    if system is not None:
        del experiments[7]
    return experiments


def beyond_filters(system: Vector | None, *, ablation: bool) -> dict[str, FilterMaker]:
    filters = paper_filters(ablation=ablation, baselines=True)
    if system is not None and system.size > PAPER_TAPS:
        warnings.warn(f"RLS is left out, as too slow above {PAPER_TAPS} taps", stacklevel=2)
        del filters["RLS"]
    return filters
