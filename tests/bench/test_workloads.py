from math import inf

import numpy as np
import pytest

from gridhedge import evaluate
from gridhedge.bench.instances import microgrid_year, storage_year
from gridhedge.bench.peers.highs_loop import WarmLoop
from gridhedge.bench.workload import Answer
from gridhedge.bench.workloads import WORKLOADS, select
from gridhedge.bench.workloads.training_days import mean_figures


@pytest.mark.parametrize("instance", [microgrid_year, storage_year])
def test_the_warm_loop_agrees_with_evaluate_on_two_days(instance):
    problem, x, samples = instance()
    samples = samples[:2]
    costs = evaluate(problem, x, samples, threads=1)
    assert costs.shape == (2,)
    assert np.isfinite(costs).all()
    # With 0, HiGHS keeps whatever scheduler this thread already has.
    np.testing.assert_allclose(WarmLoop(problem, x, samples, threads=0).costs(), costs, rtol=1e-7)


def test_with_no_names_the_workloads_that_have_a_peer_run():
    assert select([]) == [workload for workload in WORKLOADS if workload.peers]
    assert {"recourse", "stochastic"} <= {workload.name for workload in select([])}


def test_a_draw_without_a_plan_is_not_left_out_of_the_mean():
    planned = Answer(figures={"status": "optimal", "radius": 1.0, "held_out_cost": 5.0})
    figures = mean_figures([planned, Answer(figures={"status": "stopped", "radius": 3.0})])
    assert (figures["draws"], figures["optimal"], figures["mean_radius"]) == (2, 1, 2.0)
    assert figures["mean_held_out_cost"] == inf
