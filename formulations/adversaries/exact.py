"""The costliest choice among steps in ξ, by MILPs that trust no guessed big-M.

By LP duality the cost at a choice z is  max π'r + Σ z_i g_i  over the dual polyhedron, where g_i is
the slope of π along step i. Multiplying out z_i g_i needs bounds on g_i. Where the recourse is
complete along a step, an LP proves them. Elsewhere a cap is imposed, and a second MILP proves that
the cap hid nothing: a dual point or ray beyond it can be scaled down until it touches the cap, and
scaling keeps the sign of its excess over the best known cost.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.formulations.assembly import Assembly
from gridhedge.formulations.blocks import BlockLP
from gridhedge.formulations.copies import power_of_two, row_scales
from gridhedge.kernels.arrays import Floats, Sparse
from gridhedge.kernels.solvers import Outcome, Program, Session, Solution, choose_solver

HEADROOM = 4.0  # the cap, over the steepest slope seen
EXCESS = 1e-8  # of the cap: like a feasibility tolerance, it is this share of a step in ξ


class Steps(NamedTuple):
    """Step i adds `moves[i]` to ξ at the price `tolls[i]`. A choice z of them has A z ≤ b.

    Cost changes along step i by between `least[i]` and `most[i]`, which are proven or infinite.
    `seen` is the greatest change met so far, the one at the starting point included.
    """

    moves: Floats
    tolls: Floats
    A: Sparse
    b: Floats
    least: Floats
    most: Floats
    seen: float


def worst_steps(
    lp: BlockLP, steps: Steps, best: float, tolerance: float, solver: str, seconds: float | None
) -> tuple[Floats | None, float]:
    """Return a choice that may beat `best` or lack recourse, and a bound on cost minus tolls.

    The starting point must have recourse. The bound is inf where nothing is proven.
    """
    start = time.perf_counter()
    unit = float(power_of_two(HEADROOM * max(steps.seen, 1e-3 * abs(best))))
    solver = choose_solver("auto" if solver == "clarabel" else solver, integer=True)

    def run(program: Program, **goal: float) -> Solution:
        left = None if seconds is None else max(seconds - (time.perf_counter() - start), 0.0)
        options = {"mip_feasibility_tolerance": 1e-9} if solver == "highs" else None
        with Session(program, solver, threads=1, options=options) as session:
            solution = session.solve(gap=0.0, time_limit=left, **goal)  # type: ignore[arg-type]
        if solution.interrupted:
            raise KeyboardInterrupt
        return solution

    def choice(solution: Solution) -> Floats | None:
        return None if solution.z is None else np.round(solution.z[: len(steps.tolls)])

    capped = run(
        _program(lp, steps, unit, best, at_cap=False),
        absolute_gap=max(0.5 * tolerance / unit, 1e-10),
    )
    if capped.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
        return None, np.inf
    bound = best - capped.bound * unit
    if np.isfinite(steps.least).all() and np.isfinite(steps.most).all():
        return choice(capped), bound
    if capped.outcome != Outcome.OPTIMAL:
        return choice(capped), np.inf
    bound = max(bound, best) + 0.5 * tolerance
    beyond = run(
        _program(lp, steps, unit, bound, at_cap=True), cutoff=-EXCESS, target=-1e3 * EXCESS
    )
    if beyond.outcome == Outcome.INFEASIBLE:
        return choice(capped), bound
    return choice(capped if beyond.z is None else beyond), np.inf


def _program(lp: BlockLP, steps: Steps, unit: float, level: float, *, at_cap: bool) -> Program:
    """Minimise the negated excess over `level`, in units of the cap. z comes first."""
    family, count = lp.family, len(steps.tolls)
    scale = row_scales(family)
    lower, upper = family.y_bounds
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    # Duals are kept near 1, where a solver's absolute tolerances suit them.
    dual = float(
        power_of_two(
            np.abs(lp.d).max(initial=0.0) ** 0.5
            * np.abs(lp.d[lp.d != 0]).min(initial=np.inf) ** 0.5
            if lp.d.any()
            else unit
        )
    )
    worth, tolls = dual / unit, steps.tolls / unit
    least = np.where(np.isfinite(steps.least), steps.least / unit, -1.0)
    most = np.where(np.isfinite(steps.most), steps.most / unit, 1.0)
    if at_cap:
        least, most = np.minimum(least, 0.0), np.maximum(most, 0.0)

    program, eye = Assembly(), sparse.eye_array(count, format="csr")
    z = program.columns(count, 0, 1, integer=True)
    pi = program.columns(
        len(scale), np.where(family.equality, -np.inf, 0), cost=-worth * scale * lp.r
    )
    on_lower = program.columns(len(below), cost=-worth * lower[below])
    on_upper = program.columns(len(above), cost=worth * upper[above])
    share = program.columns(
        1, 0 if at_cap else 1, 1, cost=level / unit
    )  # by which π is scaled down
    g = program.columns(count, least, most)
    gain = program.columns(count, -np.inf, cost=-1.0)  # z (g − share × toll)
    y_eye = sparse.eye_array(len(lp.d), format="csc")
    F = family.F.multiply(scale[:, None])
    program.rows(
        [
            (pi, F.T),
            (on_lower, y_eye[:, below]),
            (on_upper, -y_eye[:, above]),
            (share, -lp.d[:, None] / dual),
        ],
        0,
        0,
    )
    program.rows(
        [(pi, (sparse.csr_array(steps.moves) @ lp.H.T).multiply(worth * scale)), (g, -eye)], 0, 0
    )
    program.rows([(z, steps.A)], upper=steps.b)
    top, bottom = most - tolls * (not at_cap), least - tolls
    program.rows([(gain, eye), (z, -sparse.diags_array(top))], upper=0)
    program.rows(
        [(gain, eye), (g, -eye), (share, tolls[:, None]), (z, -sparse.diags_array(bottom))],
        upper=-bottom,
    )
    if at_cap:
        touches = []
        for sign, proven, far in ((1, steps.most, least), (-1, steps.least, -most)):
            capped = np.flatnonzero(np.isinf(proven))
            touch = program.columns(len(capped), 0, 1, integer=True)
            program.rows(
                [(g, sign * eye[capped]), (touch, -sparse.diags_array(1 - far[capped]))],
                far[capped],
            )
            touches.append((touch, np.ones((1, len(capped)))))
        program.rows(touches, 1, 1)
    return program.program()
