"""Ten Wasserstein radii, each from the last result or from nothing."""

from functools import partial

import numpy as np

from gridhedge.bench.solving import GAP, SETTLED
from gridhedge.bench.workload import Answer, Case, Side, Trial, Workload, bounds_overlap
from gridhedge.bench.workloads.plans import microgrid
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.results.result import Result
from gridhedge.formulations.sets.sample_based import Wasserstein


def _sweep(trial: Trial, warm: bool, whole: bool) -> Answer:
    own = microgrid(trial.size, trial.size.pick(warm_up=1, quick=2, full=10), {})
    ball, results = own.uncertainty, list[Result]()
    assert isinstance(ball, Wasserstein)
    first = own.problem.first_stage._replace(integer=own.problem.first_stage.integer & whole)
    problem = own.problem.changed(first_stage=first)
    options = {"weights": ball.weights, "scale": ball.scale}
    settings = "auto", "highs", GAP if whole else 1e-4, trial.time_limit / 4, trial.threads
    with trial.timed():
        for radius in ball.radius * np.linspace(
            0.1, 1, trial.size.pick(warm_up=2, quick=4, full=10)
        ):
            risk = Wasserstein(ball.samples, radius, ball.support, **options)
            start = results[-1] if warm and results else None
            results.append(solve(problem, risk, *settings, start=start))
    bounds = np.array([(each.lower_bound, each.upper_bound) for each in results])
    stopped = any(each.status not in SETTLED for each in results)
    figures = {"first_upper_bound": bounds[0, 1], "last_upper_bound": bounds[-1, 1]}
    return Answer(bounds, stopped=stopped, figures=figures)


def _each_overlaps(ours: Answer, theirs: Answer) -> bool | None:
    if ours.costs is None or theirs.costs is None:
        return None
    pairs = zip(ours.costs, theirs.costs, strict=True)
    return all(bounds_overlap(*(Answer(bounds=tuple(own)) for own in pair)) for pair in pairs)


def _case(name: str, whole: bool) -> Case:
    warm, cold = (partial(_sweep, warm=warm, whole=whole) for warm in (True, False))
    return Case(name, (Side("warm", warm), Side("cold", cold)), _each_overlaps)


SWEEP = Workload(
    "sweep",
    "the microgrid on 10 days, for ten radii up to its own",
    (_case("x relaxed, to 0.01 %", False), _case("96 binaries, to 1 %", True)),
    time_limit=600,
    quick_time_limit=20,
    repeats=1,
    has_peers=False,
)
