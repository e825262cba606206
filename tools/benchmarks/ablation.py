"""What the error memory and the attraction are worth to the subband engine, with no suppressor."""

import argparse

import numpy as np

from echo_ddsaf import EchoCanceller
from tools.benchmarks import command, quality
from tools.benchmarks.data import load_clips, load_talkers
from tools.benchmarks.scenario_table import SCENARIOS
from tools.benchmarks.scenarios import load_sounds
from tools.benchmarks.systems import System, streamed

# Whether each has the error memory, and the attraction.
VARIANTS = {
    "both": (True, True),
    "no error memory": (False, True),
    "no attraction": (True, False),
    "neither": (False, False),
}
ROWS = ("cold-start", "delay", "new-room")
SEEDS = 3


def _variant(memory: bool, attraction: bool) -> System:
    def open_stream(rate: int, _: int) -> EchoCanceller:
        aec = EchoCanceller(rate, suppress=False)
        tuning = aec._stream.engine.tuning
        tuning["memory_to_uncertainty"] *= memory
        tuning["memory_weight"] *= memory
        tuning["attraction"] *= attraction
        return aec

    return streamed(open_stream)


def _measure(arguments: argparse.Namespace) -> object:
    clips, talkers = load_clips(arguments.data, talk="far"), load_talkers(arguments.data)
    systems = {name: _variant(*parts) for name, parts in VARIANTS.items()}
    result = {
        name: quality.means(quality.evaluate(system, clips, talkers, quality.CHEAP))
        for name, system in systems.items()
    }
    sounds = load_sounds(arguments.data)
    for row in ROWS:
        scenario = SCENARIOS[row]
        trials = [scenario.trial(c, sounds, seed) for c in scenario.cases for seed in range(SEEDS)]
        for name, system in systems.items():
            result[name][row] = float(np.mean([trial.run(system) for trial in trials]))
    lines = [
        [name, *(f"{value:.{quality.FIGURES.get(key, 1)}f}" for key, value in figures.items())]
        for name, figures in result.items()
    ]
    command.print_table(["", *quality.CHEAP, *ROWS], lines)
    return result


if __name__ == "__main__":
    command.run(command.new_parser(__doc__), _measure)
