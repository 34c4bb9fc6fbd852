"""`method="auto"` beside each forced method: on the other workloads' problems, or on a user's."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gridhedge.bench.instances import STOCHASTIC, farmer
from gridhedge.bench.solving import as_answer, warm_up_samples
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.bench.workloads import public, robust
from gridhedge.bench.workloads.expansion import as_two_stage, one_bus
from gridhedge.bench.workloads.moments import FIXED, siting
from gridhedge.bench.workloads.plans import microgrid
from gridhedge.bench.workloads.storage import LINEAR, storage
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.io.archive import load
from gridhedge.formulations.methods.selection import METHODS
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.results.result import Status
from gridhedge.kernels.solvers import SolverError, choose_solver
from gridhedge.network.study.formulate import Formulation, formulate

Instance = Callable[[Size], tuple[TwoStage, Any]]
WARM_UP_SECONDS = 3
EXACT = ("extensive", "benders", "ccg")
LINEAR_SAMPLES = ("extensive", "benders", "interior")  # "ccg" on samples is the extensive form


def _solved(trial: Trial, instance: Instance, method: str, solver: str, gap: float) -> Answer:
    run = partial(solve, *instance(trial.size), method, solver, gap, threads=trial.threads)
    if trial.size == Size.WARM_UP:
        warm_up_samples()
        run(time_limit=WARM_UP_SECONDS)
        return Answer()
    with trial.timed():
        result = run(time_limit=trial.time_limit)
    answer = as_answer(result)
    return Answer(None, answer.bounds, result.status == Status.STOPPED, answer.figures)


def _drawn(_: Size, instance: public.Instance) -> tuple[TwoStage, Any]:
    return instance(0)


def _pair(own: Formulation) -> tuple[TwoStage, Any]:
    return own.problem, own.uncertainty


_INSTANCES: dict[str, tuple[Instance, float, tuple[str, ...]]] = {
    "farmer": (lambda _: farmer(), 1e-4, EXACT),
    "stochastic": (lambda size: _pair(microgrid(size, 10, STOCHASTIC)), 0.01, EXACT),
    "expansion": (lambda size: as_two_stage(one_bus(size)), 1e-6, LINEAR_SAMPLES),
    "year-long expansion": (lambda size: as_two_stage(one_bus(size, False)), 1e-6, LINEAR_SAMPLES),
    "wasserstein": (lambda size: _pair(microgrid(size, 10, {})), 0.01, EXACT),
    "robust": (lambda _: _pair(robust.instance(robust.Rung(1, 2))), robust.GAP, EXACT[1:]),
    "continuous robust": (robust.continuous, robust.TIGHT_GAP, EXACT[1:]),
    "moments": (
        lambda size: _pair(formulate(siting(FIXED | {"flow.law": "linear"}, size))),
        0.005,
        EXACT[1:],
    ),
    "prices": (lambda size: _pair(formulate(storage(LINEAR, size))), 0.002, EXACT[1:]),
}
_INSTANCES |= {
    name: (partial(_drawn, instance=own), public.GAP, LINEAR_SAMPLES)
    for name, own in (public.instances(public.SAMPLED) | public.fixed_charge()).items()
}


def _named(size: Size, name: str) -> tuple[TwoStage, Any]:
    return _INSTANCES[name][0](Size.QUICK if size == Size.WARM_UP else size)


def _case(name: str) -> Case:
    _, gap, forced = _INSTANCES[name]
    run = partial(_solved, instance=partial(_named, name=name), solver="highs", gap=gap)
    return Case(name, tuple(Side(own, partial(run, method=own)) for own in ("auto", *forced)))


AUTO = Workload(
    "auto",
    "the method that is chosen, beside each that can be forced",
    tuple(map(_case, _INSTANCES)),
    time_limit=60,
    quick_time_limit=5,
    repeats=1,
    quick_cases=(_case("farmer"),),
    has_peers=False,
)


def _saved(_: Size, path: Path) -> tuple[TwoStage, Any]:
    problem, uncertainty, __ = load(path)
    if uncertainty is None:
        raise ValueError(f"{path} holds a problem, but no uncertainty set")
    return problem, uncertainty


def _solvers(problem: TwoStage) -> Iterator[str]:
    for solver in ("highs", "clarabel", "mosek"):
        with suppress(ValueError, SolverError):
            yield choose_solver(solver, integer=bool(problem.first_stage.integer.any()))


def of_file(path: Path, gap: float) -> Workload:
    """Every method and solver that takes a saved problem, after the automatic choice."""
    problem, uncertainty = _saved(Size.FULL, path)
    run = partial(_solved, instance=partial(_saved, path=path), gap=gap)
    sides = [Side("auto", partial(run, method="auto", solver="auto"))]
    for solver in _solvers(problem):
        for method in METHODS[1:]:
            with suppress(ValueError, SolverError):
                solve(problem, uncertainty, method, solver, time_limit=0)
                sides.append(
                    Side(f"{method}, {solver}", partial(run, method=method, solver=solver))
                )
    return Workload(str(path), "a saved problem", (Case("", tuple(sides)),), 60, 5, has_peers=False)
