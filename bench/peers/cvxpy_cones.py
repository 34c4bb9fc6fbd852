"""A mixed-integer second-order cone program in CVXPY, solved by SCIP."""

import math

import numpy as np

from gridhedge.kernels.solvers import Program


def scip_bounds(program: Program, gap: float, seconds: float) -> tuple[float, float, bool]:
    """The bounds on the optimum, and whether they are within the gap. All cones are of one size."""
    import cvxpy as cp
    import pyscipopt  # noqa: F401  (so that its absence is reported as such)

    assert program.cones is not None
    assert program.integer is not None
    z = cp.Variable(
        len(program.cost),
        integer=[np.flatnonzero(program.integer)],
        bounds=[program.lower, program.upper],
    )
    A, lower, upper, cones = program.A, program.row_lower, program.row_upper, program.cones
    equal, (size,) = lower == upper, set(cones.second_order)
    floored, capped = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    slack = cp.reshape(cones.A @ z + cones.b, (size, len(cones.second_order)), order="F")
    rows = [
        A[equal] @ z == lower[equal],
        A[floored] @ z >= lower[floored],
        cp.SOC(slack[0], slack[1:]),
    ]
    rows += [A[capped] @ z <= upper[capped]] if capped.any() else []
    problem = cp.Problem(cp.Minimize(program.cost @ z), rows)
    data, chain, _ = problem.get_problem_data(cp.SCIP)
    options = {"scip_params": {"limits/gap": gap, "limits/time": seconds}}
    model = chain.solve_via_data(problem, data, solver_opts=options)["model"]
    low, high = (
        b if abs(b) < 1e19 else math.copysign(math.inf, b)
        for b in (model.getDualbound(), model.getPrimalbound())
    )
    return low, high, model.getStatus() in ("optimal", "gaplimit")
