"""Turns a back end's claim into an outcome that means the same on every solver."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from gridhedge.kernels.arrays import Floats
from gridhedge.kernels.solvers.model import Model
from gridhedge.kernels.solvers.program import Outcome, Solution, SolverError
from gridhedge.kernels.solvers.search import NO_POINT, NOTHING_YET, UNSURE, Backend, Search
from gridhedge.kernels.solvers.triangles import contains

_TOLERANCE = 1e-7  # HiGHS's default for a row, so that an empty row is judged alike everywhere


def settle(
    model: Model, backend: Backend, build: Callable[[Model], Backend], search: Search
) -> tuple[Solution, Backend | None]:
    """Solve, and return the solution and the back end, if any, that proved there is no point.

    `build` makes a back end of the same kind for a side problem.
    """
    if search.is_over():
        return NOTHING_YET, None
    solution = backend.solve(search) if model.width else _without_columns(model)
    if solution.outcome is Outcome.UNBOUNDED:
        backend = build(Model(replace(model.program(), cost=np.zeros(model.width))))
        solution = _unbounded_if_feasible(model, backend.solve(search.for_any_point()))
    witness = backend if solution.outcome is Outcome.INFEASIBLE else None
    if solution.outcome is Outcome.UNBOUNDED:
        return solution, None
    if model.integer is not None:
        if solution.outcome is Outcome.OPTIMAL and solution.bound < search.cutoff:
            solution = _decide_cutoff(solution, backend, search)
        if solution.z is not None:
            search.found(solution.z, solution.objective)  # presolve finds some without a callback
    return _apply_cutoff(solution, search.cutoff), witness


def empty_row_ray(model: Model) -> Floats | None:
    """Return the Farkas multipliers of a row with no entries whose bounds exclude 0."""
    filled = np.concatenate(([0], np.cumsum(model.rows.data != 0)))[model.rows.indptr]
    side = (model.row_lower > _TOLERANCE) * 1.0 - (model.row_upper < -_TOLERANCE)
    violated = np.flatnonzero((np.diff(filled) == 0) & (side != 0))
    if not len(violated):
        return None
    ray = np.zeros(len(side))
    ray[violated[0]] = side[violated[0]]
    return ray


def _without_columns(model: Model) -> Solution:
    """HiGHS calls such a program empty, and does not look at its rows."""
    cones = model.cones
    if (model.row_lower > _TOLERANCE).any() or (model.row_upper < -_TOLERANCE).any():
        return NO_POINT
    if cones is not None and not contains(cones, cones.b, _TOLERANCE):
        return NO_POINT
    return Solution(
        Outcome.OPTIMAL,
        np.zeros(0),
        model.offset,
        model.offset,
        row_duals=np.zeros(model.rows.height),
        cone_duals=None if cones is None else np.zeros(len(cones.b)),
        reduced_costs=np.zeros(0),
    )


def _unbounded_if_feasible(model: Model, free: Solution) -> Solution:
    """Resolve "unbounded or infeasible", given the solution of the program at zero cost."""
    if free.outcome is Outcome.INFEASIBLE:
        return NO_POINT
    if free.outcome is Outcome.INACCURATE:
        return UNSURE
    if free.outcome is Outcome.UNBOUNDED or (free.z is not None and model.cost_has_floor()):
        raise SolverError(
            "The solver called a program unbounded whose cost has a floor."
            " The usual cause is entries or bounds of very different sizes.",
            model.program(),
        )
    if free.z is None:
        return NOTHING_YET
    return Solution(Outcome.UNBOUNDED, free.z, model.value(free.z), -inf)


def _decide_cutoff(solution: Solution, backend: Backend, search: Search) -> Solution:
    """Search on if the gap closed around the cutoff, leaving open whether anything is below it."""
    if solution.objective < search.cutoff:
        return solution
    exact = backend.solve(
        replace(search, gap=0.0, absolute_gap=0.0, start=solution.z, target=search.cutoff)
    )
    bound = min(max(solution.bound, exact.bound), exact.objective)
    # A point below the cutoff is within the gap, because the worse one before it was.
    outcome = Outcome.OPTIMAL if exact.objective < search.cutoff else exact.outcome
    return replace(exact, outcome=outcome, bound=bound)


def _apply_cutoff(solution: Solution, cutoff: float) -> Solution:
    if cutoff == inf or solution.objective < cutoff:
        return solution
    if solution.outcome is Outcome.INACCURATE:
        return UNSURE
    if solution.outcome is Outcome.STOPPED and solution.bound < cutoff:
        return Solution(Outcome.STOPPED, None, inf, solution.bound)
    return Solution(Outcome.INFEASIBLE, None, inf, min(solution.bound, cutoff))
