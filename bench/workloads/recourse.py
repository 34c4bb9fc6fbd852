"""The cost of operating the microgrid under one plan, in every hour of the year."""

import numpy as np

from gridhedge.bench.peers.highs_loop import WarmLoop
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload, same_costs
from gridhedge.formulations.evaluate import evaluate
from gridhedge.formulations.problem import TwoStage
from gridhedge.kernels.arrays import Floats
from gridhedge.network.days import HOURS
from gridhedge.network.examples import load_example
from gridhedge.network.formulate import formulate

PLAN = {
    "micro-turbine": ("bus 12", "bus 24", "bus 30"),
    "wind": ("bus 6",),
    "pv": ("bus 25",),
    "reinforcement": ("line 1-2",),
}


def instance(size: Size) -> tuple[TwoStage, Floats, Floats]:
    """The problem, the plan, and a sample for each of the year's first days."""
    formulation = formulate(load_example("microgrid", {"uncertainty.model": "stochastic"}))
    x = np.zeros(formulation.problem.x_size)
    for each in formulation.grid.model.candidates:
        x[each.columns[[list(each.places).index(place) for place in PLAN[each.asset]]]] = 1
    days = size.pick(warm_up=2, quick=30, full=365)
    return formulation.problem, x, formulation.samples[:days]


def _kernel(trial: Trial) -> Answer:
    problem, x, samples = instance(trial.size)
    with trial.timed():
        costs = evaluate(problem, x, samples, threads=trial.threads)
    return _answer(costs)


def _warm_loop(trial: Trial) -> Answer:
    # The peer's set-up is left out of its time, while that of `evaluate` is in ours.
    loop = WarmLoop(*instance(trial.size), trial.threads)
    with trial.timed():
        costs = loop.costs()
    return _answer(costs)


def _answer(costs: Floats) -> Answer:
    return Answer(costs, figures={"hours": HOURS * len(costs), "mean_daily_cost": costs.mean()})


RECOURSE = Workload(
    "recourse",
    "evaluate on all 8,760 hours of the 33-bus microgrid",
    (Case("", (Side("gridhedge", _kernel), Side("highspy loop", _warm_loop)), same_costs),),
    time_limit=120,
    quick_time_limit=10,
    repeats=5,
)
