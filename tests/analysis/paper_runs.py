"""The paper's experiments at their full size, each run once for all the tests that judge it."""

from functools import cache

import pytest

from echo_ddsaf.analysis import paper_experiment, run

shares_paper_runs = pytest.mark.xdist_group("paper")


@cache
def paper_run(number, seed):
    return run(paper_experiment(number), seed=seed)
