import numpy as np
import pytest

from gridhedge import evaluate
from gridhedge.bench.network_design import facility_location, random_sites
from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.recourse.evaluator import Recourse
from gridhedge.formulations.recourse.kept_bases import KeptBases


def test_a_plan_that_returns_takes_no_pivot_and_a_new_one_costs_the_same():
    problem, risk = facility_location(random_sites(12, 40, 0, ratio=1.1), 20, by_hand=True)
    recourse, kept = Recourse(find_blocks(problem), 1), KeptBases(pivots=100)
    pairs, lp = recourse.pairs(risk.samples), recourse.linear_program(0)
    x = np.random.default_rng(0).uniform(0.5, 1, 12)
    recourse.solve(x, *pairs, kept=kept)
    before = lp.pivots
    recourse.solve(x, *pairs, kept=kept)
    assert lp.pivots == before > 0
    costs = recourse.solve(0.9 * x, *pairs, kept=kept).cost
    assert costs == pytest.approx(evaluate(problem, 0.9 * x, risk.samples), rel=1e-9)


@pytest.mark.parametrize(("own", "other"), [(1, 30), (30, 12)])
def test_the_start_with_fewer_pivots_is_used_most(own, other):
    kept, pivots = KeptBases(), []
    for _ in range(100):
        table = kept.lend(3, 4)
        pivots.append(own if table is not None and table.any() else other)
        kept.took(pivots[-1])
        if table is not None:
            table[:] = 1
    assert pivots.count(min(own, other)) > 90
