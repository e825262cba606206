"""Results as files: a figure and a CSV for each experiment, and one JSON for all."""

import csv
import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from echo_ddsaf.analysis._curves import Curve
from echo_ddsaf.analysis._figures import save
from echo_ddsaf.analysis._runner import Result


def write_report(
    results: Mapping[int, Result] | Mapping[str, Result], folder: str | os.PathLike[str]
) -> dict[str, object]:
    """Write `experiment<key>` as PNG, PDF, SVG and CSV, and `results.json`; return the JSON.

    The CSV has a row for each iteration, or for each point of a sweep. Its columns are each
    filter's MSD in dB and the two ends of its 95% interval.

    The JSON has one object for each key of `results`, with:

    title, trials, seed
        What was run. `target_msd_db` and `active_taps` are added if the experiment has them.
    step
        The step size. This key and the next five each hold one entry for each filter.
    steady_state_msd_db
        Null if a trial diverged.
    steady_state_ci95_db
        `[low, high]`, by Student's t on the logarithm of the mean over trials. Null for one trial.
    iterations_to_converge
        Until the curve is within 3 dB of the steady state. Null if it fell by less than 3 dB, or
        still moved by 1 dB between the halves of the steady window.
    iterations_ci95
        The iterations at which the two ends of the curve's interval reach that level.
    diverged_trials
        Their number.
    sweep
        In a sweep, the six keys above with a list over its points for each filter. A sweep of
        steps also keeps them at each filter's best step, with `best_step` in place of `step`.
    predicted_msd_db
        `paper_approximate`, `paper_full` and `diffusion`, for DD-SAF, where the theory applies.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    summary: dict[str, object] = {str(key): _summary(result) for key, result in results.items()}
    text = json.dumps(summary, indent=2, allow_nan=False)
    (folder / "results.json").write_text(text + "\n", encoding="utf-8")
    for key, result in results.items():
        _write_csv(result, folder / f"experiment{key}.csv")
        save(result, f"Experiment {key}: {result.experiment.title}", folder / f"experiment{key}")
    return summary


def _figures_of(curve: Curve) -> dict[str, object]:
    return {
        "step": curve.mu,
        "steady_state_msd_db": None if curve.diverged_trials else curve.steady_state_msd_db,
        "steady_state_ci95_db": curve.steady_state_ci95_db,
        "iterations_to_converge": curve.iterations_to_converge,
        "iterations_ci95": curve.iterations_ci95,
        "diverged_trials": curve.diverged_trials,
    }


def _summary(result: Result) -> dict[str, object]:
    """Figures by filter name, at each filter's best step. A sweep adds them at every step."""
    experiment = result.experiment
    best = {name: _figures_of(result.best(name)) for name in result.curves}
    keys = next(iter(best.values()))
    summary: dict[str, object] = {
        "title": experiment.title,
        "trials": int(experiment.trials),
        "seed": int(result.seed),
    }
    if experiment.target_msd_db is not None:
        summary["target_msd_db"] = float(experiment.target_msd_db)
    if experiment.active_taps:  # no count is the best, so the sweep stands alone
        summary["active_taps"] = experiment.active_taps
    else:
        summary |= {key: {name: figures[key] for name, figures in best.items()} for key in keys}
    if len(experiment._given_steps) > 1:
        summary["best_step"] = summary.pop("step")
    if experiment._sweep:
        summary["sweep"] = {
            key: {name: [_figures_of(c)[key] for c in row] for name, row in result.curves.items()}
            for key in keys
        }
    if result.predicted_msd_db:
        summary["predicted_msd_db"] = dict(result.predicted_msd_db)
    return summary


def _write_csv(result: Result, path: Path) -> None:
    experiment = result.experiment
    sweep = experiment._sweep
    header = ["active_taps" if experiment.active_taps else "step" if sweep else "iteration"]
    columns = []
    for name, curves in result.curves.items():
        header += [name, f"{name} low", f"{name} high"]
        if sweep:
            edges = [curve.steady_state_ci95_db or (np.nan, np.nan) for curve in curves]
            columns += [[curve.steady_state_msd_db for curve in curves], *np.transpose(edges)]
        else:
            level_db, band_db = curves[0].msd_db, curves[0].msd_ci95_db
            unknown = np.full((2, level_db.size), np.nan)
            columns += [level_db, *(unknown if band_db is None else band_db)]
    positions = sweep or range(1, experiment.iterations + 1)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for position, *levels_db in zip(positions, *columns, strict=True):
            writer.writerow([position, *(f"{level_db:.3f}" for level_db in levels_db)])
