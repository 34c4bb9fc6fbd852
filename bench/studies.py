"""Workloads that plan one example with some of its keys changed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gridhedge.bench.solving import as_answer
from gridhedge.bench.workload import Answer, Case, Figures, Side, Size, Trial, Workload
from gridhedge.formulations.results.result import Status
from gridhedge.network.planning.plan import Plan, plan
from gridhedge.network.planning.until_policies import UntilPolicies
from gridhedge.network.study.study import Study

Changes = Mapping[str, Any]
Loader = Callable[[Changes, Size], Study]
Reader = Callable[[Study, Plan, Size], Figures]


def planned(
    trial: Trial, load: Loader, changes: Changes, read: Reader, tightens: bool = True
) -> Answer:
    """Unless it `tightens` the upper bound, it ends when the search does, and is not mended."""
    limits = {"solver.threads": trial.threads, "solver.time_limit_s": trial.time_limit}
    study = load({**limits, "replay.mend": tightens, **changes}, trial.size)
    until = UntilPolicies(None)
    with trial.timed():
        found = plan(study, None if tightens and trial.size == Size.FULL else until)
    found = replace(found, result=until.finished(found.result))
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
    """Only the run "example" goes on to tighten its upper bound, if there are several."""
    run = partial(planned, load=load, read=read)
    cases = tuple(
        Case(
            case,
            (Side("gridhedge", partial(run, changes=changes, tightens=case in ("", "example"))),),
        )
        for case, changes in runs.items()
    )
    return Workload(name, description, cases, 900, 20, repeats=1, quick_cases=cases[:1])
