"""Decision rules: beside RSOME, and the studies of the `island` example."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gridhedge.bench.peers.rsome_rule import AffineRule
from gridhedge.bench.solving import as_answer
from gridhedge.bench.studies import Changes, alone
from gridhedge.bench.workload import Answer, Case, Figures, Side, Size, Trial, Workload
from gridhedge.bench.workloads.reinforcement import random_points
from gridhedge.formulations.api.evaluate import evaluate
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.results.result import Status
from gridhedge.formulations.sets.mean_support import MeanSupport
from gridhedge.formulations.sets.polyhedral import Box, Budget
from gridhedge.network.examples import load_example
from gridhedge.network.planning.plan import Plan
from gridhedge.network.study.formulate import formulate
from gridhedge.network.study.study import Study

GAP = 1e-4
DAYS_INSIDE = 10_000
Instance = Callable[[], tuple[TwoStage, Box | MeanSupport]]


def production_inventory() -> tuple[TwoStage, Box]:
    """Three factories and 24 periods, from Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004)."""
    season = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12)
    so_far = np.tril(np.ones((24, 24)))
    made = np.kron(so_far, np.ones(3))
    problem = TwoStage.from_efg(
        c=[0],
        x_bounds=(0, 0),
        d=np.kron(season, [1, 1.5, 2]),
        F=np.vstack([made, -made, -np.tile(np.eye(3), 24)]),
        G=np.vstack([so_far, -so_far, np.zeros((3, 24))]),
        e=np.repeat([0, 1500, 13600], [24, 24, 3]),
        y_bounds=(0, 567),
        y_stage=np.arange(24).repeat(3),
        xi_stage=np.arange(1, 25),
    )
    return problem, Box(800 * season, 1200 * season)


def short_day(hours: int, changes: dict[str, Any] | None = None) -> Study:
    """The `island` on one day, cut down to the hours around noon, which stand for all 24."""
    study = load_example("island", {**(changes or {}), "days.count": 1})
    old, own = study.timeline, 12 - hours // 2 + np.arange(hours)
    fields = {name: getattr(old, name)[own] for name in ("year", "typical", "mean")}
    fields |= {name: getattr(old, name)[own] for name in ("load_level", "price_level")}
    fields |= {name: getattr(old, name)[:, own] for name in ("history", "held_out", "samples")}
    of_day = np.eye(hours)[:, np.arange(24).clip(max=hours - 1)]  # a replay needs every hour
    timeline = replace(
        old,
        labels=tuple(old.labels[hour] for hour in own),
        hours=old.hours[own] * 24 / hours,
        start=old.start[:hours],
        of_day=of_day / of_day.sum(axis=1, keepdims=True),
        **fields,
    )
    return replace(study, _timeline=timeline)


def island_day(hours: int) -> tuple[TwoStage, MeanSupport]:
    formulation = formulate(short_day(hours))
    assert isinstance(formulation.uncertainty, MeanSupport)
    return formulation.problem, formulation.uncertainty


def _ours(trial: Trial, instance: Instance) -> Answer:
    problem, uncertainty = island_day(2) if trial.size == Size.WARM_UP else instance()
    if trial.size == Size.WARM_UP:
        solve(*production_inventory(), threads=1)
    with trial.timed():
        result = solve(
            problem, uncertainty, "affine", "highs", GAP, trial.time_limit, trial.threads
        )
    answer, value = as_answer(result, problem), result.upper_bound
    stopped = result.status == Status.STOPPED
    # The peer's bounds are on the best rule, so ours must be too.
    bounds = result.lower_bound if stopped else value - GAP * abs(value), value
    return replace(answer, bounds=bounds, stopped=stopped)


def _rsome(trial: Trial, instance: Instance) -> Answer:
    peer = AffineRule(*(production_inventory() if trial.size == Size.WARM_UP else instance()))
    found = peer.solve(GAP, trial.time_limit, trial.threads)
    trial.took(found.seconds)
    return found.answer


def _beside_rsome(name: str, instance: Instance, repeats: int | None = None) -> Case:
    ours, theirs = (partial(side, instance=instance) for side in (_ours, _rsome))
    return Case(name, (Side("gridhedge", ours), Side("RSOME", theirs, repeats)))


def _island(changes: Changes, size: Size) -> Study:
    return load_example("island", changes) if size == Size.FULL else short_day(2, dict(changes))


def _shed(_: Study, found: Plan, __: Size) -> Figures:
    return {"shed_mwh": found.worst_case.slack_mwh["shed load"] if found.worst_case else math.inf}


def _inside(study: Study, found: Plan, size: Size) -> Figures:
    result, formulation = found.result, formulate(study)
    if result.rule is None or result.x is None:
        return {}
    assert isinstance(formulation.uncertainty, MeanSupport)
    budget = formulation.uncertainty.support
    assert isinstance(budget, Budget)
    points = random_points(budget, DAYS_INSIDE if size == Size.FULL else 20, 0)
    costs = evaluate(formulation.problem, result.x, points, rule=result.rule)
    return {"points_that_break_a_row": int(np.isinf(costs).sum())}


_INVENTORY = _beside_rsome("production-inventory", production_inventory)
RULES = Workload(
    "rules",
    "the best affine rule to 0.01 %, on the island's hours around noon and on an inventory",
    (_INVENTORY, *(_beside_rsome(f"island, {h} h", partial(island_day, h), 1) for h in (1, 2))),
    time_limit=600,
    quick_time_limit=20,
    quick_cases=(_INVENTORY,),
)
ISLAND = alone(
    "island", "the island example, and its rule inside the set", _island, {"": {}}, _inside
)
BUDGETS = alone(
    "island-budgets",
    "the island on two days, with budgets from 0 to 9",
    _island,
    {f"budget {budget}": {"uncertainty.budget": budget} for budget in range(10)},
    _shed,
)
ISLAND_DAYS = alone(
    "island-days",
    "the island on 2 to 10 days, beside the plan for their weighted means",
    _island,
    {
        f"{days} days, {name}": {"days.count": days, "uncertainty.budget": budget}
        for days in (2, 4, 6, 8, 10)
        for name, budget in (("rule", 4), ("means", 0))
    },
    _shed,
)
