"""How the Wasserstein plan's bounds and its true cost move with the number of training days."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gridhedge.bench.solving import as_answer, timed_solve
from gridhedge.bench.workload import Answer, Case, Figures, Side, Size, Trial, Workload
from gridhedge.bench.workloads.plans import FEW_CANDIDATES
from gridhedge.formulations.api.evaluate import evaluate
from gridhedge.formulations.results.result import Status
from gridhedge.formulations.sets.sample_based import Wasserstein
from gridhedge.network.examples import load_example
from gridhedge.network.study.formulate import formulate

AVERAGED = ("radius", "lower_bound", "upper_bound", "time_s", "held_out_cost")


def _draw(trial: Trial, days: int) -> Answer:
    """Each repeat is a draw, seeded by its number."""
    changes = {
        "days.method": "random",
        "days.count": 2 if trial.size == Size.WARM_UP else days,
        "days.seed": trial.number,
        **({} if trial.size == Size.FULL else FEW_CANDIDATES),
    }
    study = load_example("microgrid", changes)
    formulation = formulate(study)
    problem, ball = formulation.problem, formulation.uncertainty
    assert isinstance(ball, Wasserstein)
    result = timed_solve(trial, formulation)

    held_out_cost = math.inf
    if result.x is not None:
        unseen = ~np.isin(study.history.labels, study.training_days.labels)
        samples = formulation.grid.parameters.pick(study.history.values)[unseen]
        costs = evaluate(problem, result.x, samples.reshape(len(samples), -1), trial.threads)
        held_out_cost = float(problem.first_stage.c @ result.x + costs.mean())
    answer = as_answer(result)
    more = {
        "radius": ball.radius,
        "time_s": result.seconds["total"],
        "held_out_cost": held_out_cost,
    }
    return replace(answer, figures={"seed": trial.number, **answer.figures, **more})


def mean_figures(answers: Sequence[Answer]) -> Figures:
    """A draw that lacks a figure makes its mean infinite: leaving it out would flatter the rest."""

    def mean(name: str) -> float:
        values = [answer.figures.get(name) for answer in answers]
        return sum(v if isinstance(v, float) else math.inf for v in values) / len(values)

    return {
        "draws": len(answers),
        "optimal": sum(answer.figures.get("status") == Status.OPTIMAL for answer in answers),
        **{f"mean_{name}": mean(name) for name in AVERAGED},
    }


def _cases(*counts: int) -> tuple[Case, ...]:
    return tuple(
        Case(f"{days} days", (Side("gridhedge", partial(_draw, days=days)),), summary=mean_figures)
        for days in counts
    )


TRAINING_DAYS = Workload(
    "training-days",
    "Wasserstein plans on 5, 10, 30 and 100 random days, judged on the other days",
    _cases(5, 10, 30, 100),
    time_limit=60,
    quick_time_limit=5,
    quick_cases=_cases(5, 10),
)
