"""A mixed-integer SOCP in CVXPY with Clarabel: relax, round and solve again."""

import math

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.solvers import Program


def rounded_bounds(program: Program, gap: float, seconds: float) -> tuple[float, float]:
    """The relaxation's optimum, and the cost of its rounding. All cones are of one size."""
    assert program.integer is not None
    lower, z = _relaxed(program, program.lower, program.upper, seconds)
    upper = math.inf
    for rounded in () if z is None else (np.round(z), np.ceil(z - 1e-6)):
        if not lower >= upper - gap * abs(upper):
            sides = (np.where(program.integer, rounded, s) for s in (program.lower, program.upper))
            value, found = _relaxed(program, next(sides), next(sides), seconds)
            upper = upper if found is None else min(upper, value)
    return lower, upper


def _relaxed(
    program: Program, least: Floats, most: Floats, seconds: float
) -> tuple[float, Floats | None]:
    import cvxpy as cp

    assert program.cones is not None
    z = cp.Variable(len(program.cost))
    A, lower, upper, cones = program.A, program.row_lower, program.row_upper, program.cones
    (size,) = set(cones.second_order)
    slack = cp.reshape(cones.A @ z + cones.b, (size, len(cones.second_order)), order="F")
    rows = [cp.SOC(slack[0], slack[1:])]
    for values, low, high in ((A @ z, lower, upper), (z, least, most)):
        equal = low == high
        floored, capped = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        rows += [values[equal] == low[equal]] if equal.any() else []
        rows += [values[floored] >= low[floored]] if floored.any() else []
        rows += [values[capped] <= high[capped]] if capped.any() else []
    problem = cp.Problem(cp.Minimize(program.cost @ z), rows)
    problem.solve(cp.CLARABEL, time_limit=seconds, tol_gap_rel=1e-5, tol_feas=1e-6, max_threads=1)
    return (float(problem.value), z.value) if problem.status == cp.OPTIMAL else (-math.inf, None)
