"""Plans for the microgrid, with its 96 binaries, to a gap of 1 %."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gridhedge.bench.instances import FEW_BUSES, small_noon
from gridhedge.bench.instances import STOCHASTIC as MEAN
from gridhedge.bench.peers.plain_benders import PlainBenders
from gridhedge.bench.peers.pyomo_form import Scenarios
from gridhedge.bench.peers.rsome_ball import AffineBall
from gridhedge.bench.solving import GAP, as_answer, timed_solve
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.formulations.api.evaluate import evaluate
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.formulations.sets.sample_based import Wasserstein
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.examples import load_example
from gridhedge.network.study.formulate import Formulation, formulate

# Six binaries in place of 96, so that a solve which must take seconds can still finish.
FEW_CANDIDATES = {
    "asset.0.buses": [12, 24, 30],
    "asset.1.buses": [6],
    "asset.2.buses": [25],
    "asset.3.lines": ["1-2"],
}


def microgrid(size: Size, days: int, changes: Mapping[str, Any]) -> Formulation:
    changes = {"days.method": "random", "days.count": days, **changes}
    return formulate(
        load_example("microgrid", changes | (FEW_CANDIDATES if size != Size.FULL else {}))
    )


def _plan(trial: Trial, days: int, changes: Mapping[str, Any], method: str = "auto") -> Answer:
    own = microgrid(trial.size, days, changes)
    answer = as_answer(timed_solve(trial, own, method), own.problem)
    return replace(answer, figures={"days": days, **answer.figures})


def _stochastic(trial: Trial, method: str) -> Answer:
    return _plan(trial, _days(trial), MEAN, method)


def _days(trial: Trial) -> int:
    return trial.size.pick(warm_up=1, quick=2, full=10)


def _mpi_sppy(trial: Trial, whole: bool) -> Answer:
    own, warming = microgrid(trial.size, _days(trial), MEAN), trial.size == Size.WARM_UP
    peer = Scenarios(own.problem, own.samples, 0.9 if warming else GAP, trial.threads)

    def cost_of(x: Floats) -> float:
        return float(
            own.problem.first_stage.c @ x + evaluate(own.problem, x, own.samples, 1).mean()
        )

    with trial.timed():
        clock = Clock(trial.time_limit)
        lower, upper = peer.extensive(clock) if whole else peer.l_shaped(clock, cost_of)
    figures = {"lower_bound": lower, "upper_bound": upper}
    return Answer(
        bounds=(lower, upper), stopped=not lower >= upper - GAP * abs(upper), figures=figures
    )


def _plain_benders(trial: Trial) -> Answer:
    own = microgrid(trial.size, _days(trial), MEAN)
    peer = PlainBenders(own.problem, own.samples, trial.threads)
    with trial.timed():
        lower, upper = peer.solve(GAP, trial.time_limit)
    figures = {"lower_bound": lower, "upper_bound": upper}
    return Answer(None, (lower, upper), not lower >= upper - GAP * abs(upper), figures)


def _ball(trial: Trial, few: bool) -> Formulation:
    own = microgrid(trial.size, _days(trial), {})
    problem, ball = small_noon(_days(trial))
    return replace(own, problem=problem, uncertainty=ball) if few else own


def _wasserstein(trial: Trial, few: bool) -> Answer:
    """The peer's lower bound holds only for rules, so it is not held against our plan."""
    own = _ball(trial, few)
    answer = as_answer(timed_solve(trial, own), own.problem)
    return replace(answer, bounds=(answer.bounds[0], math.inf))


def _rsome(trial: Trial, few: bool) -> Answer:
    own = _ball(trial, few)
    assert isinstance(own.uncertainty, Wasserstein)
    peer = AffineBall(own.problem, own.uncertainty)
    if trial.size == Size.WARM_UP:  # it has nothing to compile
        return Answer()
    with trial.timed():
        found = peer.solve(GAP, trial.time_limit, trial.threads)
    figures = {"lower_bound": found.lower, "upper_bound": found.upper}
    return Answer(bounds=(-math.inf, found.upper), stopped=not found.is_solved, figures=figures)


def _beside_rsome(name: str, few: bool) -> Case:
    ours, theirs = (partial(side, few=few) for side in (_wasserstein, _rsome))
    return Case(name, (Side("gridhedge", ours), Side("RSOME, affine", theirs, 1)))


def _year(trial: Trial, model: str) -> Answer:
    days = trial.size.pick(warm_up=2, quick=10, full=365)
    changes = {"uncertainty.model": model}
    return _plan(trial, days, changes)


def _factors(trial: Trial) -> Answer:
    # Even one day of 64 factors spends any time limit on its upper bound, so it cannot warm up.
    changes = {"days.method": "kmeans", "uncertainty.per_bus": trial.size != Size.WARM_UP}
    return _plan(trial, trial.size.pick(warm_up=2, quick=2, full=10), changes)


_SIDES = (
    Side("gridhedge", partial(_stochastic, method="auto")),
    Side("plain Benders", _plain_benders),
    Side("extensive form", partial(_stochastic, method="extensive"), most_repeats=1),
    Side("mpi-sppy, L-shaped", partial(_mpi_sppy, whole=False), 1),
    Side("mpi-sppy, extensive", partial(_mpi_sppy, whole=True), 1),
)
STOCHASTIC = Workload(
    "stochastic",
    "a stochastic plan on 10 random days, with 96 binaries, to 1 %",
    (Case("", _SIDES),),
    time_limit=300,
    quick_time_limit=5,
    quick_cases=(Case("", _SIDES[:4]),),
)

_NOON = _beside_rsome(f"noon alone, {FEW_BUSES} buses", True)
WASSERSTEIN = Workload(
    "wasserstein",
    "a Wasserstein plan to 1 %, exactly and under an affine rule",
    (_beside_rsome("10 days, 96 binaries", False), _NOON),
    time_limit=300,
    quick_time_limit=5,
    quick_cases=(_NOON,),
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
