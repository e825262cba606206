"""`echo-ddsaf paper`: the paper's experiments, and four that it leaves out."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echo_ddsaf._errors import EchoError, SettingError
from echo_ddsaf.cli._common import JsonOption, print_json, tell

if TYPE_CHECKING:
    from echo_ddsaf.analysis import Curve, Experiment, Result
    from echo_ddsaf.analysis._contenders import FilterMaker

    _Plan = tuple[dict[int, Experiment], dict[str, FilterMaker]]

_BEYOND = range(6, 10)


def paper(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for the results.")
    ],
    numbers: Annotated[
        list[int] | None,
        typer.Argument(
            metavar="NUMBER",
            help="Experiments to run, all by default: 1 Gaussian noise, 2 step-size sweep, "
            "3 one common step, 4 correlated input, 5 impulsive noise.",
        ),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(help="Independent trials in each experiment: 50, or 10 to 20 in 6 to 9."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the systems and the signals.")] = 0,
    ablation: Annotated[
        bool, typer.Option("--ablation", help="Add DD-SAF without its error memory.")
    ] = False,
    literal: Annotated[
        bool, typer.Option("--literal", help="Take the parameters and the noise as printed.")
    ] = False,
    beyond: Annotated[
        bool,
        typer.Option(
            "--beyond",
            help="Run what the paper leaves out, with nine filters: 6 the baselines, "
            "7 sparseness, 8 tracking, 9 speech.",
        ),
    ] = False,
    system: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The system for 6, 8 and 9, as audio, .npy, .txt or .csv, of up to 512 taps.",
        ),
    ] = None,
    recording: Annotated[
        Path | None,
        typer.Option("--input", metavar="FILE", help="The input for 9, in the same forms."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Reproduce the paper's experiments, with figures and curves."""
    from rich.console import Console
    from rich.progress import Progress

    from echo_ddsaf.analysis import run, write_report
    from echo_ddsaf.filters._checks import check_count

    check_count("seed", seed, least=0)
    if beyond and literal:
        raise SettingError("--literal is for the paper's own experiments; leave out --beyond")
    if not beyond and (system or recording):
        raise SettingError("--system and --input are for experiments 6 to 9; add --beyond")
    numbers = sorted(set(numbers or ()))
    experiments, filters = (
        _beyond(numbers, ablation, system, recording)
        if beyond
        else _own(numbers, ablation, literal)
    )
    if trials is not None:
        experiments = {number: replace(each, trials=trials) for number, each in experiments.items()}
    _prepare(output)
    results = {}
    with Progress(console=Console(stderr=True)) as progress:
        for number, experiment in experiments.items():
            total = experiment.trials * max(len(experiment.active_taps), 1)
            task = progress.add_task(f"Experiment {number}", total=total)
            advance = partial(progress.advance, task)
            results[number] = run(experiment, filters, seed=seed, on_trial=advance)
    summary = write_report(results, output)
    if as_json:
        print_json(summary)
    else:
        _print_results(results)
    tell(f"Wrote the figures, the curves and results.json to {output}")


def _own(numbers: list[int], ablation: bool, literal: bool) -> "_Plan":
    from echo_ddsaf.analysis import paper_experiment, paper_filters

    experiments = {}
    for number in numbers or range(1, 6):
        if number in _BEYOND:
            raise SettingError(f"the paper has no experiment {number}; add --beyond")
        experiment = paper_experiment(number, literal=literal)
        title = experiment.title + (" (as printed)" if literal else "")
        experiments[number] = replace(experiment, title=title)
    return experiments, paper_filters(ablation=ablation, literal=literal)


def _beyond(
    numbers: list[int], ablation: bool, system: Path | None, speech: Path | None
) -> "_Plan":
    from echo_ddsaf.analysis._beyond import SPEECH_RATE_HZ, beyond_experiments, beyond_filters
    from echo_ddsaf.analysis._sources import samples_of
    from echo_ddsaf.simulation._recordings import recording

    response = None if system is None else samples_of(str(system), system)
    samples = samples_of(str(speech), speech or recording("far-1", SPEECH_RATE_HZ))
    experiments = beyond_experiments(samples, response)
    if speech is None:
        experiments[9] = replace(experiments[9], title="Synthetic speech, each at its best step")
    for number in numbers:
        if number not in experiments:
            choice = ", ".join(map(str, experiments))
            raise SettingError(f"these flags give no experiment {number}; choose from {choice}")
    chosen = {number: experiments[number] for number in numbers or experiments}
    return chosen, beyond_filters(response, ablation=ablation)


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EchoError(
            f"cannot make the folder {folder}: {error.strerror}; choose another with -o"
        ) from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise EchoError(f"cannot write in {folder}; choose another folder with -o")


def _print_results(results: Mapping[int, "Result"]) -> None:
    for number, result in results.items():
        print(f"Experiment {number}: {result.experiment.title}")
        if counts := result.experiment.active_taps:
            print(f"  {'MSD at active taps':<18}" + "".join(f"{count:7}" for count in counts))
            for name, row in result.curves.items():
                print(f"  {name:<18}" + "".join(f"{c.steady_state_msd_db:7.1f}" for c in row))
            continue
        step = "best step" if len(result.experiment.steps) > 1 else "step"
        for name in result.curves:
            curve = result.best(name)
            print(f"  {name:<18} {step} {curve.mu:<7.2g} {_describe(curve)}")
        if predicted := result.predicted_msd_db:
            print(
                f"  DD-SAF predicted: {predicted['paper_approximate']:.1f} dB by the paper, "
                f"{predicted['diffusion']:.1f} dB by this project"
            )


def _describe(curve: "Curve") -> str:
    if curve.diverged_trials:
        return f"diverged in {curve.diverged_trials} trials"
    text = f"MSD {curve.steady_state_msd_db:5.1f} dB"
    if curve.steady_state_ci95_db:
        text += f" +/- {curve.steady_state_ci95_db[1] - curve.steady_state_msd_db:.1f}"
    if curve.iterations_to_converge is None:
        return f"{text}, not converged"
    return f"{text} after {curve.iterations_to_converge} iterations"
