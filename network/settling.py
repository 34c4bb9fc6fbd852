"""Solve a study, moving the operating point of its losses until the plan agrees with it.

The model changes with the point, so bounds hold only for the point they were found at, and each round
starts them afresh. The last plan is kept if it is still within the gap, which is what lets it settle.
"""

from dataclasses import dataclass

import numpy as np

from gridhedge.formulations.clock import Clock
from gridhedge.formulations.record import Callback
from gridhedge.formulations.result import Result, Status
from gridhedge.formulations.solve import solve_from
from gridhedge.kernels.jit import thread_count
from gridhedge.network.dispatch import Dispatcher
from gridhedge.network.formulate import Formulation, formulate
from gridhedge.network.points import point_of
from gridhedge.network.study import Study, about

ROUNDS = 10
FIRST_GAP = 0.02  # the first plan serves only to move the point
LOSS_ERROR = 0.01
VOLTAGE_ERROR = 5e-4  # p.u.


@dataclass(frozen=True)
class Linearisation:
    """How well the final operating point fits the plan, at mean loads and output.

    The errors against the AC power flow are the greatest in any period: that of the losses relative
    to them, and that of any voltage in p.u. They are None if the power flow has no solution.
    """

    rounds: int
    settled: bool
    loss_error: float | None
    voltage_error_pu: float | None


@dataclass(frozen=True, eq=False)
class Solved:
    formulation: Formulation
    result: Result
    dispatcher: Dispatcher | None = None
    linearisation: Linearisation | None = None


def solve_study(study: Study, callback: Callback | None) -> Solved:
    settings, clock = study._file.solver, Clock(study._file.solver.time_limit_s)
    formulation, start = formulate(study), None
    for number in range(1, ROUNDS + 1):
        gap = max(settings.gap, FIRST_GAP) if formulation.point and number == 1 else settings.gap
        with about(f"{study._path}: solver"):
            problem, risk, limit = formulation.problem, formulation.uncertainty, clock.left()
            result = solve_from(
                start,
                problem,
                risk,
                settings.method,
                settings.solver,
                gap,
                limit,
                settings.threads,
                callback,
            )
        if result.x is None:
            return Solved(formulation, result)
        dispatcher = Dispatcher(study, formulation.point, result.x, thread_count(settings.threads))
        if formulation.point is None:
            return Solved(formulation, result, dispatcher)
        grid = dispatcher.grid
        run = dispatcher.run(grid.factors.pick(grid.timeline.mean).reshape(1, -1))
        fit, point = Linearisation(number, False, None, None), formulation.point
        if run and run.flow.converged.all():
            true, modelled = run.flow.loss_mw, run.value(grid.losses).ravel()
            loss = float(
                np.max(np.abs(modelled - true) / np.maximum(true, 0.05 * true.max() + 1e-12))
            )
            voltage = float(np.abs(np.sqrt(run.value(grid.voltage)[0]) - run.flow.voltage_pu).max())
            fit = Linearisation(
                number, loss <= LOSS_ERROR and voltage <= VOLTAGE_ERROR, loss, voltage
            )
            point = point_of(dispatcher.feeder, run.flow, run.ratio)
        done = gap == settings.gap and (fit.settled or point is formulation.point)
        if done or result.status == Status.STOPPED or number == ROUNDS:
            break
        formulation, start = formulate(study, point), result.x
    return Solved(formulation, result, dispatcher, fit)
