"""A timed `solve`, and its result as an answer."""

import math
from dataclasses import replace

import numpy as np

from gridhedge.bench.instances import farmer
from gridhedge.bench.network_design import facility_location, random_sites
from gridhedge.bench.peers.raw_highs import fastest
from gridhedge.bench.workload import Answer, Figures, Size, Trial
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.methods.extensive import extensive_form
from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.results.result import Result, Status
from gridhedge.formulations.sets.base import UncertaintySet
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.worst_case.clustering import split_clusters
from gridhedge.network.study.formulate import Formulation

GAP = 0.01
WARM_UP_GAP = 0.5
# With any other status the gap was not reached, and the time to reach it is at least that taken.
SETTLED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


def timed_solve(trial: Trial, formulation: Formulation, method: str = "auto") -> Result:
    """Solve on HiGHS, which the peers use too, whether or not MOSEK is licensed."""
    warming = trial.size == Size.WARM_UP
    # On a small instance "auto" takes the extensive form, and would leave the loop cold.
    method = "benders" if warming and method == "auto" else method
    with trial.timed():
        return solve(
            formulation.problem,
            formulation.uncertainty,
            method=method,
            solver="highs",
            gap=WARM_UP_GAP if warming else GAP,
            time_limit=trial.time_limit,
            threads=trial.threads,
        )


def as_answer(
    result: Result, problem: TwoStage | None = None, risk: UncertaintySet | None = None
) -> Answer:
    lower, upper = result.lower_bound, result.upper_bound
    samples = getattr(risk, "samples", None)
    return Answer(
        bounds=(lower, upper),
        stopped=result.status not in SETTLED,
        figures={
            "status": result.status,
            "method": result.method,
            "lower_bound": lower,
            "upper_bound": upper,
            "gap": (upper - lower) / abs(upper) if upper and math.isfinite(upper) else math.inf,
            **(size_of(problem, samples) if problem else {}),
        },
    )


def size_of(problem: TwoStage, samples: Floats | None = None) -> Figures:
    sizes = {"x": problem.x_size, "y": problem.y_size, "uncertain_values": problem.xi_size}
    return sizes if samples is None else sizes | {"samples": len(samples)}


def on_highs(trial: Trial, problem: TwoStage, risk: Empirical, gap: float) -> Answer:
    """The extensive form, as HiGHS solves it fastest. Writing it is not timed."""
    form = extensive_form(risk, problem, find_blocks(problem))
    program = replace(form.program, cost=form.unit * form.program.cost)  # in the user's own units
    found = fastest(program, gap, trial.time_limit, trial.threads)
    trial.took(found.seconds)
    return found.answer


def warm_up_samples() -> None:
    """Load every kernel that a sample average may change to, which a small one would not reach."""
    problem, risk = facility_location(random_sites(30, 30, 0), 9)
    solve(problem, risk, "benders", gap=WARM_UP_GAP, threads=1)
    problem, risk = farmer()
    for own in (risk, Empirical(risk.samples[:1])):
        for method in ("extensive", "interior"):
            solve(problem, own, method)
    split_clusters(np.zeros(3, np.int64), np.ones(3), risk.samples.copy(), np.eye(3), 1)
