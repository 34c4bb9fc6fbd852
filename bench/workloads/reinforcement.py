"""The `reinforcement` study: the paper's cases, a 136-bus feeder, and an AC check."""

import math
from functools import partial
from typing import Any

import numpy as np

from gridhedge.bench.instances import case136_file
from gridhedge.bench.solving import as_answer
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.bench.workloads.robust import FEW_CANDIDATES
from gridhedge.formulations.sets.canonical import region_of
from gridhedge.formulations.sets.polyhedral import Budget
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.examples import load_example
from gridhedge.network.model.scenarios import Scenarios
from gridhedge.network.planning.operation import operate
from gridhedge.network.planning.successive_linearisation import Solved, solve_study
from gridhedge.network.study.formulate import formulate
from gridhedge.network.study.study import Study

SMALL = FEW_CANDIDATES | {
    "horizon.years": 1,
    "days.intervals": 4,
    "asset.0.emission_cap_t_year": None,
}
NO_UNITS = {"asset.4.investment_limit": 0, "asset.5.investment_limit": 0}
DETERMINISTIC = {"uncertainty.model": "deterministic"}
PAPER_CASES: dict[str, dict[str, Any]] = {
    "Case I": NO_UNITS,
    "Case I, cap lifted": NO_UNITS | {"asset.0.emission_cap_t_year": None},
    "Case II": {"asset.3.investment_limit": 0},
    "Case III": {},
    "Case IV": DETERMINISTIC,
}
GROWN = 18.3 / 6.5  # the load of case136ma over that of the paper's feeder
CAPS = {12: 247_000, 96: 251_350}  # t: 0.7 % below what the worst year's load alone would emit
POINTS = 10_000


def large_feeder(intervals: int) -> dict[str, Any]:
    """The study on case136ma, with the paper's limits grown with the load."""
    limits = {1: 20_000, 2: 42_700, 3: 50_000, 4: 800_000, 5: 800_000}
    return {
        "feeder.file": str(case136_file()),
        "days.intervals": intervals,
        "asset.0.emission_cap_t_year": CAPS[intervals],
        "asset.4.max_sites": 11,
        "asset.5.max_sites": 11,
        **{f"asset.{i}.investment_limit": round(GROWN * limit) for i, limit in limits.items()},
    }


def _study(trial: Trial, changes: dict[str, Any]) -> Study:
    limits = {"solver.time_limit_s": trial.time_limit, "solver.threads": trial.threads}
    return load_example(
        "reinforcement", changes | limits | ({} if trial.size == Size.FULL else SMALL)
    )


def _answer(solved: Solved, **more: float) -> Answer:
    answer, fit = as_answer(solved.result), solved.linearisation
    if fit:
        more |= {
            "rounds": fit.rounds,
            "loss_error": math.inf if fit.loss_error is None else fit.loss_error,
        }
    stopped = answer.stopped and solved.result.status != "infeasible"
    return Answer(bounds=answer.bounds, stopped=stopped, figures={**answer.figures, **more})


def _plan(trial: Trial, changes: dict[str, Any]) -> Answer:
    study = _study(trial, changes)
    with trial.timed():
        solved = solve_study(study, None)
    return _answer(solved)


def _large(trial: Trial, intervals: int) -> Answer:
    return _plan(trial, large_feeder(intervals) if trial.size == Size.FULL else {})


def random_points(budget: Budget, count: int, seed: int) -> Floats:
    """Half are corners of the set, and half lie between a corner and the nominal point."""
    rng, region = np.random.default_rng(seed), region_of(budget)
    reach = np.where(region.down + region.up > 0, region.down + region.up, 1.0)
    moves = region.farthest(rng.normal(size=(count, budget.size)) / reach) - region.nominal
    moves[::2] *= rng.random(moves[::2].shape)
    points: Floats = region.nominal + moves
    return points


def _check(trial: Trial, changes: dict[str, Any]) -> Answer:
    study, budget = _study(trial, changes), formulate(_study(trial, {})).uncertainty
    assert isinstance(budget, Budget)
    with trial.timed():
        solved = solve_study(study, None)
    if solved.dispatcher is None or solved.result.worst_case is None:
        return _answer(solved)
    points = random_points(budget, POINTS if trial.size == Size.FULL else 20, trial.number)
    points = np.vstack([points, solved.result.worst_case.points])
    weights = np.full(len(points), 1 / len(points))
    scenarios = Scenarios.unsplit(points, weights, len(study.timeline.hours))
    run = operate(solved.dispatcher, solved.formulation, study.tables.flow, scenarios)
    assert run
    assert run.lowest_voltage_pu
    assert run.highest_voltage_pu
    assert run.highest_loading
    return _answer(
        solved,
        points_past_an_ac_limit=round(run.violated_scenarios * len(points)),
        points_past_a_model_limit=round(run.unserved_scenarios * len(points)),
        lowest_voltage=run.lowest_voltage_pu.value,
        highest_voltage=run.highest_voltage_pu.value,
        highest_loading=run.highest_loading.value,
    )


def _workload(name: str, description: str, limit: float, runs: dict[str, Any]) -> Workload:
    cases = tuple(Case(case, (Side("gridhedge", run),)) for case, run in runs.items())
    return Workload(
        name, description, cases, limit, quick_time_limit=20, repeats=1, quick_cases=cases[-1:]
    )


CASES = _workload(
    "cases",
    "the paper's four cases of feeder reinforcement, to 0.5 %",
    600,
    {name: partial(_plan, changes=changes) for name, changes in PAPER_CASES.items()},
)
VIOLATIONS = _workload(
    "violations",
    "AC power flows of the robust and the deterministic plan at 10,000 points of the set",
    600,
    {
        "robust": partial(_check, changes={}),
        "deterministic": partial(_check, changes=DETERMINISTIC),
    },
)
LARGE_12, LARGE_96 = (
    _workload(
        f"case136-{intervals}",
        f"the reinforcement study on case136ma, 3 years of {intervals} intervals, to 0.5 %",
        limit,
        {f"{intervals} intervals": partial(_large, intervals=intervals)},
    )
    for intervals, limit in ((12, 600), (96, 3600))
)
