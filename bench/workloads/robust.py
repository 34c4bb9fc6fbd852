"""Robust plans for the `reinforcement` study at its first operating point, to a gap of 0.5 %."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridhedge.bench.instances import FEW_BUSES, at_noon, small_noon
from gridhedge.bench.peers.kkt import Bounds, solve_kkt
from gridhedge.bench.peers.pyros_rule import Pyros
from gridhedge.bench.peers.vertex_listing import solve_by_listing
from gridhedge.bench.solving import as_answer, on_highs
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.polyhedral import Box, Budget
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.network.examples import load_example
from gridhedge.network.study.formulate import Formulation, formulate

GAP = 0.005
TIGHT_GAP = 1e-4
MOST_LISTED = 2  # intervals, beyond which the set has too many vertices
FEW_CANDIDATES = {
    "asset.1.buses": [14, 30],
    "asset.2.lines": ["5-6", "6-7"],
    "asset.3.lines": ["2-3", "3-4"],
    "asset.4.buses": [18, 33],
    "asset.5.buses": [17],
}


class Rung(NamedTuple):
    years: int
    intervals: int
    few: bool = False  # candidates

    @property
    def name(self) -> str:
        return f"{self.years} y × {self.intervals}" + ", few sites" * self.few


SMALLEST = Rung(1, 1, few=True)
LADDER = (
    *(Rung(1, intervals, few=True) for intervals in (1, 2, 4)),
    *(Rung(1, intervals) for intervals in (1, 2, 4, 12)),
    Rung(3, 12),
)


def instance(rung: Rung) -> Formulation:
    """The example's emission cap is set for its third year, so shorter studies go without."""
    changes: dict[str, Any] = {"horizon.years": rung.years, "days.intervals": rung.intervals}
    if rung.intervals < 12:
        changes["days.seasons"] = 1
    if rung.years < 3:
        changes["asset.0.emission_cap_t_year"] = None
    return formulate(load_example("reinforcement", changes | (FEW_CANDIDATES if rung.few else {})))


def _ours(trial: Trial, rung: Rung) -> Answer:
    # One interval has no periods to link, and would leave that code cold.
    formulation = instance(Rung(1, 4, few=True) if trial.size == Size.WARM_UP else rung)
    with trial.timed():
        result = solve(
            formulation.problem,
            formulation.uncertainty,
            solver="highs",
            gap=GAP,
            time_limit=trial.time_limit,
            threads=trial.threads,
        )
    return as_answer(result, formulation.problem)


def _generation(trial: Trial, rung: Rung, method: Callable[..., Bounds]) -> Answer:
    if trial.size == Size.WARM_UP:  # it has nothing to compile
        rung, trial = SMALLEST, replace(trial, time_limit=1.0)
    formulation = instance(rung)
    budget = formulation.uncertainty
    assert isinstance(budget, Budget)
    with trial.timed():
        found = method(formulation.problem, budget, GAP, trial.time_limit, trial.threads)
    lower, upper = found.lower, found.upper
    return Answer(
        bounds=(lower, upper),
        stopped=found.status == "stopped",
        figures={
            "status": found.status,
            "lower_bound": lower,
            "upper_bound": upper,
            "gap": (upper - lower) / abs(upper) if upper and math.isfinite(upper) else math.inf,
            "iterations": found.iterations,
            "subproblem_binaries": found.binaries,
            "master_time_(s)": found.master_seconds,
            "time_before_the_last_check_(s)": found.closed_after,
        },
    )


def continuous(size: Size, buses: int = 33) -> tuple[TwoStage, Box]:
    """A microgrid at noon, in the box of its Wasserstein ball, with x relaxed."""
    if size == Size.FULL and buses == 33:
        problem, ball = at_noon(formulate(load_example("microgrid")))
    else:
        problem, ball = small_noon(10)
    assert ball.support is not None
    first = problem.first_stage._replace(integer=np.zeros(problem.x_size, bool))
    return problem.changed(first_stage=first), ball.support


def _relaxed(trial: Trial, buses: int) -> Answer:
    problem, box = continuous(trial.size, buses)
    with trial.timed():
        result = solve(problem, box, "auto", "highs", TIGHT_GAP, trial.time_limit, trial.threads)
    return as_answer(result, problem)


def _corners(trial: Trial, buses: int) -> Answer:
    problem, box = continuous(trial.size, buses)
    corners = np.unique(list(itertools.product(*zip(box.lower, box.upper, strict=True))), axis=0)
    return on_highs(trial, problem, Empirical(corners, cvar_weight=1, cvar_level=1), TIGHT_GAP)


def _pyros(trial: Trial, buses: int) -> Answer:
    peer = Pyros(*continuous(trial.size, buses))
    if trial.size == Size.WARM_UP:  # it has nothing to compile
        return Answer()
    with trial.timed():
        cost = peer.worst_cost(trial.time_limit, trial.threads)
    if math.isnan(cost):
        return Answer(stopped=True)
    return Answer(bounds=(cost * (1 - TIGHT_GAP), cost * (1 + TIGHT_GAP)), figures={"cost": cost})


def _case(rung: Rung) -> Case:
    run = partial(_generation, rung=rung)
    listing = [Side("listed vertices", partial(run, method=solve_by_listing))]
    paper = Side("KKT big-M", partial(run, method=solve_kkt), most_repeats=1)
    peers = *listing * (rung.years * rung.intervals <= MOST_LISTED), paper
    return Case(rung.name, (Side("gridhedge", partial(_ours, rung=rung)), *peers))


ROBUST = Workload(
    "robust",
    "robust feeder reinforcement to 0.5 %, from 1 interval to 3 years of 12",
    tuple(map(_case, LADDER)),
    time_limit=1200,
    quick_time_limit=5,
    quick_cases=(_case(SMALLEST),),
)


def _beside_pyros(buses: int) -> Case:
    ours, listed, theirs = (partial(side, buses=buses) for side in (_relaxed, _corners, _pyros))
    sides = (
        Side("gridhedge", ours),
        Side("one LP over the corners", listed),
        Side("PyROS", theirs, 1),
    )
    return Case(f"{buses} buses", sides)


CONTINUOUS = Workload(
    "continuous",
    "a robust plan for the microgrid's noon, without integers, to 0.01 %",
    (_beside_pyros(33), _beside_pyros(FEW_BUSES)),
    time_limit=300,
    quick_time_limit=5,
    quick_cases=(_beside_pyros(FEW_BUSES),),
)
