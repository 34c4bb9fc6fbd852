"""From a problem and a year of samples to the arrays of its extensive form."""

import numpy as np

from gridhedge.bench.instances import microgrid_year
from gridhedge.bench.peers import linopy_form, pyomo_form
from gridhedge.bench.workload import Answer, Case, Side, Trial, Workload, same_costs
from gridhedge.formulations.api.counterpart import counterpart
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats, Sparse


def _instance(trial: Trial) -> tuple[TwoStage, Floats]:
    problem, _, samples = microgrid_year()
    return problem, samples[: trial.size.pick(warm_up=1, quick=10, full=365)]


def _answer(A: Sparse, rhs: Floats, cost: Floats) -> Answer:
    """Sums that no order or scale of the rows can change."""
    A = A.tocsr()
    size = abs(A).sum(axis=1)
    sums = [np.sum(np.abs(own) / size) for own in (A.sum(axis=1), np.asarray(rhs))]
    entries = int(np.count_nonzero(A.data))
    return Answer(
        np.array([*sums, cost.sum(), entries]), figures={"rows": len(size), "entries": entries}
    )


def _ours(trial: Trial) -> Answer:
    problem, samples = _instance(trial)
    with trial.timed():
        program = counterpart(problem, Empirical(samples))
    return _answer(program.A, program.row_lower, program.cost)


def _pyomo(trial: Trial) -> Answer:
    instance = _instance(trial)
    with trial.timed():
        form = pyomo_form.matrices(*instance)
    return _answer(form.A, form.rhs, form.c)


def _kernel(trial: Trial) -> Answer:
    instance = _instance(trial)
    with trial.timed():
        arrays = pyomo_form.kernel_matrices(*instance)
    return _answer(*arrays)


def _linopy(trial: Trial) -> Answer:
    instance = _instance(trial)
    with trial.timed():
        arrays = linopy_form.matrices(*instance)
    return _answer(*arrays)


_SIDES = (
    Side("gridhedge", _ours),
    Side("linopy", _linopy),
    Side("pyomo.kernel", _kernel),
    Side("Pyomo", _pyomo, 1),
)
BUILDING = Workload(
    "building",
    "the arrays of the microgrid's extensive form on 365 days",
    (Case("", _SIDES, same_costs),),
    time_limit=600,
    quick_time_limit=20,
)
