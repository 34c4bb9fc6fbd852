"""The worst perturbation of ξ, by MILPs on the recourse dual whose big-M values are verified.

By LP duality the cost after a perturbation δ is  max π'r + π'H δ  over the dual polyhedron. δ is a
binary choice z of steps, which adds Σ z_i g_i with g_i the slope of π along step i. Or it is the
best point of a polytope A δ ≤ b, which by the KKT conditions adds b'ν, where A'ν = H'π and ν is
positive only on rows that bind.

Linearising either needs bounds, on g or on ν. Where the recourse is complete along a step, an LP
proves them. Elsewhere a cap (a big-M) is imposed, and a second MILP proves that the cap cut off
nothing better: a dual point or ray beyond it can be scaled down until it touches the cap, and
scaling keeps the sign of its excess over the best known cost.
"""

import time
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.formulations.model.blocks import BlockLP
from gridhedge.formulations.model.program_builder import Assembly
from gridhedge.formulations.model.scenario_blocks import largest_in_rows, power_of_two
from gridhedge.formulations.model.transforms import recession_in_xi
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.recourse.evaluator import Recourse
from gridhedge.kernels.base.arrays import Floats, Ints, Sparse
from gridhedge.kernels.solvers import Outcome, Program, Session, Solution, SolverError, tolerances
from gridhedge.kernels.solvers.checks import HUGE_ENTRY
from gridhedge.kernels.solvers.choice import capable_solver
from gridhedge.kernels.solvers.search import UNSURE

HEADROOM = 4.0  # the cap, over the steepest slope seen
WIDEST = 1e6  # a proven slope over the least cap; with more, the solver overlooks that step
SPREAD = 32.0  # the greatest cap of a step, over the least
EXCESS = 1e-8  # of the cap: like a feasibility tolerance, it is this share of a step in ξ
ROUNDING = 3e-7  # of a scaled cost: what the tolerances of any solve may lose
ZOOM = 16.0  # on the objective, so that the gain which a MIP solver ignores is far below EXCESS
FAR = 128.0  # times what the rows force: a limit beyond would be a huge cost of the dual
MISS = 1e-9  # a solution that violates a constraint by more may owe its excess to that
# HiGHS has cut off optima at this tolerance, but only with presolve.
STRICT = {"mip_feasibility_tolerance": MISS, "presolve": "off"}


class Faces(NamedTuple):
    """The coordinates `axes` vary within A δ ≤ b, where no row has more slack than `slack`."""

    axes: Ints
    A: Sparse
    b: Floats
    slack: Floats
    extent: Floats


class Steps(NamedTuple):
    """Step i adds `deltas[i]` to ξ, and costs `penalties[i]`. A choice z of them has A z ≤ b.

    Cost changes along step i by between `least[i]` and `most[i]`, which are proven or infinite.
    `seen` is the greatest change met so far, for all steps or for each. It sets the caps, which
    have no bearing on the proof.
    """

    deltas: Floats
    penalties: Floats
    A: Sparse
    b: Floats
    least: Floats
    most: Floats
    seen: float | Floats
    faces: tuple[Faces, ...] = ()
    stretch: float = 1.0  # a factor on every cap


class Rates:
    """Proven bounds on the change of cost along a perturbation, from the recession problem."""

    def __init__(self, problem: TwoStage, recourse: Recourse) -> None:
        self.problem, self.recourse = problem, recourse

    def along(self, x: Floats, block: Ints, deltas: Floats) -> tuple[Floats, Floats]:
        count = len(block)
        if self.recourse.blocks.has_cones:  # rates are invalid for an inner approximation
            return np.full(count, -np.inf), np.full(count, np.inf)
        cost = self._recession.solve(x, np.tile(block, 2), np.concatenate([-deltas, deltas])).cost
        cost[np.tile(self.recourse.blocks.in_costs()[block].any(axis=1), 2)] = np.inf
        return -cost[:count], cost[count:]

    @cached_property
    def _recession(self) -> Recourse:
        return self.recourse.for_problem(recession_in_xi(self.problem))


def worst_steps(
    lp: BlockLP, steps: Steps, best: float, tolerance: float, solver: str, seconds: float | None
) -> tuple[Floats | None, float]:
    """Return a δ that may beat `best` or be infeasible, and a bound on cost minus penalties.

    Some point of the set must have feasible recourse. The bound is inf where nothing is proven.
    """
    start = time.perf_counter()
    lp = lp.within(FAR * steps.stretch * _forcing(lp, steps), _swing(lp, steps))
    least_seen = max(
        1e-3 * abs(best), 1e-3 * _gentlest(lp, steps), np.max(steps.seen, initial=0) / SPREAD
    )
    proven = np.abs(np.append(steps.least, steps.most))
    least_seen = max(least_seen, proven[proven < np.inf].max(initial=0.0) / WIDEST)
    seen = np.maximum(np.atleast_1d(steps.seen), max(least_seen, 1e-9) if least_seen else 1.0)
    unit = float(power_of_two(HEADROOM * steps.stretch * seen.min()))
    caps = np.broadcast_to(seen / seen.min(), len(steps.penalties))
    solver = capable_solver(solver, integer=True)

    def run(level: float, at_cap: bool, **goal: Any) -> tuple[Solution, Floats | None]:
        milp = _Excess(lp, steps, unit, caps, level, at_cap)
        program, options = milp.assembly.program(), tolerances(1e-9, solver)
        program = replace(program, cost=ZOOM * program.cost)
        if np.abs(np.append(program.cost, program.A.data)).max() >= HUGE_ENTRY:
            return UNSURE, None
        for changes in ({}, STRICT) if solver == "highs" else ({},):
            left = None if seconds is None else max(seconds - (time.perf_counter() - start), 0.0)
            with Session(program, solver, threads=1, options={**options, **changes}) as session:
                try:
                    solution = session.solve(gap=0.0, time_limit=left, **goal).unless_interrupted()
                except SolverError:  # which costs only this proof
                    return UNSURE, None
            if solution.z is None or _miss(program, solution.z) <= MISS:
                break
        return solution, None if solution.z is None else milp.delta(solution.z)

    capped, delta = run(best, False, absolute_gap=ZOOM * max(0.5 * tolerance / unit, 1e-10))
    if capped.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
        return delta, np.inf
    # The solver overlooks so small a share of a cap. Beside a penalty that is no rounding error.
    overlooked = max(EXCESS * unit - ROUNDING * (1 + abs(best)), 0.0)
    bound = best - capped.bound * unit / ZOOM + overlooked
    if np.isfinite(steps.least).all() and np.isfinite(steps.most).all() and not steps.faces:
        return delta, bound
    if capped.outcome != Outcome.OPTIMAL:
        return delta, np.inf
    bound = max(bound, best) + 0.5 * tolerance
    beyond, other = run(bound, True, cutoff=-ZOOM * EXCESS, target=-1e3 * ZOOM * EXCESS)
    if beyond.outcome == Outcome.INFEASIBLE:
        return delta, bound
    return delta if other is None else other, np.inf


def _miss(program: Program, z: Floats) -> float:
    """The greatest violation by z of a row, a bound or integrality."""
    rows = program.A @ z
    misses = [program.row_lower - rows, rows - program.row_upper]
    misses += [program.lower - z, z - program.upper]
    if program.integer is not None:
        misses.append(np.abs(z - np.round(z))[program.integer])
    return float(np.concatenate(misses).max(initial=0.0))


def _gentlest(lp: BlockLP, steps: Steps) -> float:
    """The longest step times the least cost: a size for the caps where no slope was seen."""
    return _in_y(lp, _swing(lp, steps)) * float(min(np.abs(lp.d[lp.d != 0]), default=0.0))


def _forcing(lp: BlockLP, steps: Steps) -> float:
    """How far the rows and the bounds can push y, and at least the unit of a scaled problem."""
    needs = (np.where(lp.equality, np.abs(lp.r), lp.r) + _swing(lp, steps)).clip(0.0)
    lower, upper = lp.y_bounds
    return float(max(_in_y(lp, needs), lower.max(initial=1.0), -upper.min(initial=0.0)))


def _swing(lp: BlockLP, steps: Steps) -> Floats:
    reach = np.abs(steps.deltas).max(axis=0, initial=0.0)
    for faces in steps.faces:
        reach[faces.axes] = faces.extent
    return np.asarray(abs(lp.H) @ reach)


def _in_y(lp: BlockLP, sides: Floats) -> float:
    largest = largest_in_rows(lp.F)
    return float((sides[largest > 0] / largest[largest > 0]).max(initial=0.0))


class _Excess:
    """The MILP that minimises the negated excess of cost over `level`, in units of the least cap.

    With `at_cap`, π may be scaled down, and one capped slope or multiplier must touch its cap.
    """

    def __init__(
        self, lp: BlockLP, steps: Steps, unit: float, caps: Floats, level: float, at_cap: bool
    ) -> None:
        self.steps, self.at_cap, self.assembly = steps, at_cap, Assembly()
        self._touches: list[tuple[slice, Floats]] = []
        self._add_duals(lp, unit, level)
        self._z = self._add_steps(unit, caps)
        self._within = [self._add_faces(faces) for faces in steps.faces]
        if at_cap:
            self.assembly.rows(self._touches, 1, 1)

    def delta(self, solution: Floats) -> Floats:
        delta: Floats = np.round(solution[self._z]) @ self.steps.deltas
        for faces, zeta in zip(self.steps.faces, self._within, strict=True):
            delta[faces.axes] = solution[zeta] * faces.extent
        return delta

    def _add_duals(self, lp: BlockLP, unit: float, level: float) -> None:
        program, (lower, upper) = self.assembly, lp.y_bounds
        largest = largest_in_rows(lp.F)
        scale = 1 / power_of_two(
            np.where(largest > 0, largest, np.abs(lp.r) + largest_in_rows(lp.H))
        )
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        # Duals are kept near 1, where a solver's absolute tolerances suit them.
        costs = np.abs(lp.d[lp.d != 0])
        dual = float(power_of_two(np.sqrt(costs.min() * costs.max()) if len(costs) else unit))
        worth, eye = dual / unit, sparse.eye_array(len(lp.d), format="csc")
        self._pi = program.columns(
            len(scale), np.where(lp.equality, -np.inf, 0), cost=-worth * scale * lp.r
        )
        on_lower = program.columns(len(below), cost=-worth * lower[below])
        on_upper = program.columns(len(above), cost=worth * upper[above])
        self._scale = program.columns(1, 0 if self.at_cap else 1, 1, cost=level / unit)
        terms = [(self._pi, lp.F.multiply(scale[:, None]).T), (self._scale, -lp.d[:, None] / dual)]
        program.rows([*terms, (on_lower, eye[:, below]), (on_upper, -eye[:, above])], 0, 0)
        self._slopes = lp.H.T.multiply(worth * scale).tocsr()

    def _add_steps(self, unit: float, caps: Floats) -> slice:
        program, steps, diagonal = self.assembly, self.steps, sparse.diags_array
        count, penalties = len(steps.penalties), steps.penalties / unit
        least = np.where(np.isfinite(steps.least), steps.least / unit, -caps)
        most = np.where(np.isfinite(steps.most), steps.most / unit, caps)
        least, most = np.sort([least, most], axis=0)  # they cross on a step of rounding size
        if self.at_cap:
            least, most = np.minimum(least, 0.0), np.maximum(most, 0.0)
        eye = sparse.eye_array(count, format="csr")
        z, g = program.columns(count, 0, 1, integer=True), program.columns(count, least, most)
        gain = program.columns(count, -np.inf, cost=-1.0)  # z (g − scale × penalty)
        program.rows([(self._pi, sparse.csr_array(steps.deltas) @ self._slopes), (g, -eye)], 0, 0)
        program.rows([(z, steps.A)], upper=steps.b)
        top, bottom = most - penalties * (not self.at_cap), least - penalties
        program.rows([(gain, eye), (z, -diagonal(top))], upper=0)
        terms = [(gain, eye), (g, -eye), (self._scale, penalties[:, None]), (z, -diagonal(bottom))]
        program.rows(terms, upper=-bottom)
        for sign, proven, far in ((1, steps.most, least), (-1, steps.least, -most)):
            capped = np.flatnonzero(np.isinf(proven))
            self._may_touch(g, diagonal(sign / caps).tocsr()[capped], (far / caps)[capped])
        return z

    def _add_faces(self, faces: Faces) -> slice:
        """Measure δ relative to the extent, and scale each row to a slack of at most 1."""
        program, A = self.assembly, faces.A.multiply(faces.extent).tocsr()
        size = np.maximum(faces.slack, largest_in_rows(A))
        size[size == 0] = 1.0
        A, b, room = A.multiply(1 / size[:, None]).tocsr(), faces.b / size, faces.slack / size
        eye = sparse.eye_array(len(b), format="csr")
        zeta = program.columns(len(faces.axes), -1, 1)
        nu = program.columns(len(b), 0, 1, cost=-b)
        binds = program.columns(len(b), 0, 1, integer=True)
        program.rows(
            [(self._pi, self._slopes[faces.axes].multiply(faces.extent[:, None])), (nu, -A.T)], 0, 0
        )
        program.rows([(zeta, A)], upper=b)
        program.rows([(zeta, A), (binds, -sparse.diags_array(room))], b - room)
        program.rows([(nu, eye), (binds, -eye)], upper=0)
        self._may_touch(nu, eye, np.zeros(len(b)))
        return zeta

    def _may_touch(self, columns: slice, rows: Sparse, least: Floats) -> None:
        """Add rows, each between `least` and 1, to the candidates of which one must be 1."""
        if self.at_cap:
            touch = self.assembly.columns(len(least), 0, 1, integer=True)
            self.assembly.rows([(columns, rows), (touch, -sparse.diags_array(1 - least))], least)
            self._touches.append((touch, np.ones((1, len(least)))))
