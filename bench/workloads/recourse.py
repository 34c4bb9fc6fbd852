"""The cost of operating a feeder under one plan, in every hour of the year."""

from collections.abc import Callable
from functools import partial

from gridhedge.bench.instances import Operation, case136, microgrid_year, storage_year, year_on
from gridhedge.bench.peers.highs_loop import WarmLoop
from gridhedge.bench.solving import size_of
from gridhedge.bench.workload import Answer, Case, Side, Trial, Workload, same_costs
from gridhedge.formulations.api.evaluate import evaluate
from gridhedge.kernels.base.arrays import Floats


def on_136_buses() -> Operation:
    return year_on(case136())


def _first_days(trial: Trial, instance: Callable[[], Operation]) -> Operation:
    own = instance()
    return own._replace(samples=own.samples[: trial.size.pick(warm_up=2, quick=30, full=365)])


def by_kernel(trial: Trial, instance: Callable[[], Operation]) -> Answer:
    own = _first_days(trial, instance)
    with trial.timed():
        costs = evaluate(*own, threads=trial.threads)
    return Answer(costs, figures={**_answer(costs).figures, **size_of(own.problem)})


def _by_warm_loop(trial: Trial, instance: Callable[[], Operation]) -> Answer:
    # The peer's set-up is left out of its time, while that of `evaluate` is in ours.
    loop = WarmLoop(*_first_days(trial, instance), trial.threads)
    with trial.timed():
        costs = loop.costs()
    return _answer(costs)


def _answer(costs: Floats) -> Answer:
    return Answer(costs, figures={"days": len(costs), "mean_cost": costs.mean()})


def _case(name: str, instance: Callable[[], Operation]) -> Case:
    ours, theirs = (partial(side, instance=instance) for side in (by_kernel, _by_warm_loop))
    return Case(name, (Side("gridhedge", ours), Side("highspy loop", theirs, 3)), same_costs)


_HOURS = _case("33 buses", microgrid_year)
RECOURSE = Workload(
    "recourse",
    "evaluate on all 8,760 hours of a year",
    (
        _HOURS,
        _case("case136ma", on_136_buses),
        _case("33 buses with storage", storage_year),
        _case("33 buses, each its own values", partial(microgrid_year, per_bus=True)),
    ),
    time_limit=120,
    quick_time_limit=10,
    repeats=5,
    quick_cases=(_HOURS,),
)
