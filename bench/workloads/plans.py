"""Plans for the microgrid, with its 96 binaries, to a gap of 1 %."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.bench.workloads.solving import as_answer, timed_solve
from gridhedge.network.examples import load_example
from gridhedge.network.formulate import formulate

# Six binaries in place of 96, so that a solve which must take seconds can still finish.
FEW_CANDIDATES = {
    "asset.0.buses": [12, 24, 30],
    "asset.1.buses": [6],
    "asset.2.buses": [25],
    "asset.3.lines": ["1-2"],
}


def _plan(trial: Trial, days: int, changes: Mapping[str, Any], method: str = "auto") -> Answer:
    changes = {"days.method": "random", "days.count": days, **changes}
    if trial.size != Size.FULL:
        changes = {**changes, **FEW_CANDIDATES}
    answer = as_answer(timed_solve(trial, formulate(load_example("microgrid", changes)), method))
    return replace(answer, figures={"days": days, **answer.figures})


def _stochastic(trial: Trial, method: str) -> Answer:
    changes = {"uncertainty.model": "stochastic"}
    return _plan(trial, trial.size.pick(warm_up=1, quick=2, full=10), changes, method)


def _year(trial: Trial, model: str) -> Answer:
    days = trial.size.pick(warm_up=2, quick=10, full=365)
    changes = {"uncertainty.model": model}
    return _plan(trial, days, changes)


def _factors(trial: Trial) -> Answer:
    # Even one day of 64 factors spends any time limit on its upper bound, so it cannot warm up.
    changes = {"days.method": "kmeans", "uncertainty.per_bus": trial.size != Size.WARM_UP}
    return _plan(trial, trial.size.pick(warm_up=2, quick=2, full=10), changes)


STOCHASTIC = Workload(
    "stochastic",
    "a stochastic plan on 10 random days, with 96 binaries, to 1 %",
    (
        Case(
            "",
            (
                Side("gridhedge", partial(_stochastic, method="auto")),
                Side("extensive form", partial(_stochastic, method="extensive"), most_repeats=1),
            ),
        ),
    ),
    time_limit=300,
    quick_time_limit=10,
)

YEAR = Workload(
    "year",
    "a stochastic and a Wasserstein plan on all 365 days, to 1 %",
    tuple(
        Case(model, (Side("gridhedge", partial(_year, model=model)),))
        for model in ("stochastic", "wasserstein")
    ),
    time_limit=600,
    quick_time_limit=10,
    repeats=1,
)

FACTORS = Workload(
    "factors",
    "a Wasserstein plan with 64 factors an hour, on 10 k-means days",
    (Case("", (Side("gridhedge", _factors),)),),
    time_limit=180,
    quick_time_limit=5,
    repeats=1,
)
