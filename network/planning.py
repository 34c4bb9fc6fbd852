"""Plan a study, and gather what a planner needs to know of the result."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gridhedge.formulations.record import Callback
from gridhedge.formulations.result import Result, Status
from gridhedge.formulations.solve import solve
from gridhedge.kernels.arrays import Floats
from gridhedge.kernels.jit import thread_count
from gridhedge.network.diagnosis import explain
from gridhedge.network.formulate import formulate
from gridhedge.network.model import Model
from gridhedge.network.operation import Operation, Operator
from gridhedge.network.study import Study, about

FORMAT = 1  # of `Plan.to_dict`


@dataclass(frozen=True)
class Investment:
    """`count` units of an asset at one place, which together add `size` and cost `cost`."""

    asset: str
    place: str
    count: float
    size: float
    unit: str
    cost: float


@dataclass(frozen=True, eq=False)
class Plan:
    """What to build, what is proven about it, and how it runs.

    Every cost and energy is for the time `basis`. `worst_case` is the operation under the result's
    worst distribution, whose costs and the investments add up to the objective; `training` is that
    on the training days. Either is None without a plan, or if the plan cannot serve all its days.
    """

    study: str
    uncertainty: str
    basis: str
    result: Result
    investments: tuple[Investment, ...] = ()
    worst_case: Operation | None = None
    training: Operation | None = None

    def to_dict(self) -> dict[str, Any]:
        """The plan as data for JSON, with None for an infinite number."""
        result = self.result
        values = {
            name: getattr(result, name) for name in ("objective", "lower_bound", "upper_bound")
        }
        return {
            "format": FORMAT,
            "study": self.study,
            "uncertainty": self.uncertainty,
            "basis": self.basis,
            "status": str(result.status),
            "message": result.message,
            **{name: value if math.isfinite(value) else None for name, value in values.items()},
            "investments": [asdict(investment) for investment in self.investments],
            "worst_case": self.worst_case and asdict(self.worst_case),
            "training": self.training and asdict(self.training),
            "method": result.method,
            "solver": result.solver,
            "seconds": dict(result.seconds),
        }


def plan(study: Study, callback: Callback | None = None) -> Plan:
    """Solve a study with the settings of its [solver] table. `callback` is that of `solve`."""
    if not isinstance(study, Study):
        raise ValueError(f"study must be what read_study returns, not {type(study).__name__}")
    formulation, settings = formulate(study), study._file.solver
    with about(f"{study._path}: solver"):
        result = solve(
            formulation.problem,
            formulation.uncertainty,
            settings.method,
            settings.solver,
            settings.gap,
            settings.time_limit_s,
            settings.threads,
            callback=callback,
        )
    found = Plan(study.name, formulation.description, "a day", result)
    if result.status == Status.INFEASIBLE and result.worst_case:
        message = explain(formulation, result.worst_case.points)
        return replace(found, result=replace(result, message=message))
    if result.x is None or result.worst_case is None:
        return found
    operator = Operator(study, formulation, result.x, thread_count(settings.threads))
    worst = training = operator.run(formulation.samples, formulation.weights)
    points, weights = result.worst_case.points, result.worst_case.weights
    if not (
        np.array_equal(points, formulation.samples) and np.allclose(weights, formulation.weights)
    ):
        worst = operator.run(points, weights)
    built = _investments(formulation.grid.model, result.x)
    return replace(found, investments=built, worst_case=worst, training=training)


def _investments(model: Model, x: Floats) -> tuple[Investment, ...]:
    return tuple(
        Investment(
            own.asset,
            own.places[i],
            count,
            float(count * own.size[i]),
            own.unit,
            float(count * own.cost[i]),
        )
        for own in model.candidates
        for i in np.flatnonzero(x[own.columns] > 1e-9)
        for count in [float(x[own.columns[i]])]
    )
