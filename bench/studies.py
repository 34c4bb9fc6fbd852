"""Workloads that plan one example with some of its keys changed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gridhedge.bench.solving import as_answer
from gridhedge.bench.workload import Answer, Case, Figures, Side, Size, Trial, Workload
from gridhedge.formulations.results.result import Status
from gridhedge.network.planning.plan import Plan, plan
from gridhedge.network.study.study import Study

Changes = Mapping[str, Any]
Loader = Callable[[Changes, Size], Study]
Reader = Callable[[Study, Plan, Size], Figures]


def planned(trial: Trial, load: Loader, changes: Changes, read: Reader) -> Answer:
    limits = {"solver.threads": trial.threads, "solver.time_limit_s": trial.time_limit}
    study = load({**limits, **changes}, trial.size)
    with trial.timed():
        found = plan(study)
    answer = as_answer(found.result)
    figures = {
        **answer.figures,
        "objective": found.result.objective,
        "investment": sum(item.cost for item in found.investments),
        "built": ", ".join(
            f"{item.size:.3g} {item.unit} {item.asset} at {item.place}"
            for item in found.investments
        ),
        **read(study, found, trial.size),
    }
    return replace(answer, stopped=found.result.status == Status.STOPPED, figures=figures)


def alone(
    name: str, description: str, load: Loader, runs: Mapping[str, Changes], read: Reader
) -> Workload:
    cases = tuple(
        Case(case, (Side("gridhedge", partial(planned, load=load, changes=changes, read=read)),))
        for case, changes in runs.items()
    )
    return Workload(name, description, cases, 900, 20, repeats=1, quick_cases=cases[:1])
