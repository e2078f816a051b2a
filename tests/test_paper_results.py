"""The stored results are those of today's code."""

import pytest

from dynsamp.paper.experiments import compute
from dynsamp.paper.results import BOTH, everything, stored, table_1, table_2, table_3, with_others

ROWS = with_others([table_1(20, seed=1), table_2(10, seed=1)], *BOTH) + with_others([table_3(0.5, seed=1)], "full-bfgs")


@pytest.mark.parametrize("run", ROWS, ids=lambda run: f"{run.population}-{run.method}-{run.missing}-{run.start}")
def test_a_row_of_each_table_recomputes(run):
    now, then = compute(run), stored(run)
    if run.missing and now.arithmetic != then.arithmetic:
        # Rounding can shift the last steps. Each run stops within 0.5% of its sample's optimum.
        assert now.sizes[:5] == then.sizes[:5] and now.difference(then) < 0.01, "run `make results`"
        assert now.losses[:5] == pytest.approx(then.losses[:5], rel=1e-3), "run `make results`"
        return
    assert (now.solves, now.sizes) == (then.solves, then.sizes), "run `make results`"
    assert now.difference(then) < 2e-3, "run `make results`"
    assert now.losses == pytest.approx(then.losses, rel=1e-3), "run `make results`"


def test_a_step_across_the_valley_is_not_taken_for_convergence():
    run = table_2(50, seed=3)
    assert compute(run.by("dynamic-newton")).difference(stored(run.by("full-bfgs"))) < 0.05


def test_every_stored_run_converged():
    assert [run for run, result in everything().items() if not result.converged] == []
