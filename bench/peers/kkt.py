"""The method of Melgar-Dominguez et al. (2018), (40)-(55), on HiGHS, with proven big-Ms.

A MILP master holds a copy of the recourse for each point found. The subproblem maximises the cost
over the budget set and the recourse's KKT conditions, with a binary for each complementary pair.
Unlike in the paper, the bounds include c'x, and a point without recourse joins the master too.

Dual big-Ms. One slack t ≥ 0, at a price π, eases every inequality. Their multipliers then sum to at
most π, and an LP over the dual finds each one's greatest. π is twice what the known points need.

Primal big-Ms. Each is the greatest slack of its row, by an LP over the set and all recourse with
t ≤ `SLACK` and a cost of at most C, a little above the dearest known point.

Why that cuts nothing off. The set is convex and holds a known point with t < `SLACK` and a cost
below C. The optimal cost is continuous, and the optimal t cannot jump over a value without taking
it. So if some point passed either limit, some point would meet it exactly, and the KKT system holds
that one. An upper bound therefore counts only if it is below C, and if a second MILP, run once the
gap has closed, finds no KKT point with t = `SLACK`. Every scaled row then holds within `SLACK`.

In the method's favour: parts that share no budget or row have their own subproblems, whatever the
plan fixes is substituted, rows that are never tight get no binary, a local ascent supplies a
cutoff, and the subproblem proves no more than the gap needs.
"""

import itertools
import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridhedge.bench.peers.points_master import Part, PointsMaster
from gridhedge.bench.peers.raw_highs import RawHighs
from gridhedge.formulations.model.blocks import BlockLP
from gridhedge.formulations.model.program_builder import Assembly
from gridhedge.formulations.model.scenario_blocks import (
    largest_in_rows,
    power_of_two,
)
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.polyhedral import Budget
from gridhedge.kernels.base.arrays import Floats, Mask, Sparse

SLACK = 1e-5
HEADROOM = 0.01  # of C over the cutoff
ABSOLUTE_GAP = 1e-6
DOUBLINGS = 40


class Bounds(NamedTuple):
    """`closed_after` is the time, in seconds, until the gap closed, without the last check."""

    status: str
    lower: float = -math.inf
    upper: float = math.inf
    x: Floats | None = None
    iterations: int = 0
    binaries: int = 0  # of the largest subproblem
    master_seconds: float = 0.0
    closed_after: float | None = None


def solve_kkt(
    problem: TwoStage, budget: Budget, gap: float, time_limit: float = math.inf, threads: int = 0
) -> Bounds:
    """Bound the robust optimum. The status is "optimal", "infeasible" or "stopped"."""
    if problem.has_nonanticipativity or any(period.D.nnz for period in problem.periods):
        raise ValueError("the KKT subproblem takes neither stages nor uncertain prices")
    start = time.perf_counter()
    solver, found = RawHighs(start + time_limit, threads), Bounds("stopped")
    master = PointsMaster(problem, budget, solver)
    try:
        while True:
            before = time.perf_counter()
            try:
                x = master.solve(gap / 2)
            finally:
                spent = found.master_seconds + time.perf_counter() - before
                found = found._replace(lower=master.lower, master_seconds=spent)
            if x is None:
                return found._replace(status="infeasible", lower=math.inf)
            found = found._replace(iterations=found.iterations + 1, closed_after=None)
            subs = [_Subproblem(*own, solver) for own in master.under(x)]
            size, invested = master.size(), float(problem.first_stage.c @ x)
            while all(sub.ascend() for sub in subs):
                known = invested + sum(sub.known for sub in subs)
                allowed = max(gap * min(abs(known), abs(found.lower)), ABSOLUTE_GAP)
                spare = max(0.99 * allowed - (known - found.lower), allowed / 4) / len(subs)
                upper = float(invested + sum(sub.worst(spare) for sub in subs))
                found = found._replace(binaries=max(found.binaries, *(s.binaries for s in subs)))
                if upper - found.lower > allowed:
                    break
                found = found._replace(closed_after=time.perf_counter() - start)
                if all(sub.needs_no_slack() for sub in subs):
                    return found._replace(status="optimal", upper=upper, x=x)
                found = found._replace(closed_after=None)
            for points, sub in zip(master.points, subs, strict=True):
                if not any(np.allclose(sub.point, other, atol=1e-9) for other in points):
                    points.append(sub.point)
            if master.size() == size:  # the solver's tolerances leave nothing to learn
                return found
    except TimeoutError:
        return found


class _Rows(NamedTuple):
    """F y ≥ R (z, 1) for free y, at a cost of d'y + offset'(z, 1)."""

    F: Sparse
    R: Sparse
    equality: Mask
    d: Floats
    offset: Floats

    def keep(self, rows: Any) -> "_Rows":
        return self._replace(F=self.F[rows], R=self.R[rows], equality=self.equality[rows])


def _presolve(lp: BlockLP, moves: Sparse) -> _Rows:
    """Make bounds rows, and substitute each y that an equality or two opposite rows fix."""
    low, high = (np.flatnonzero(np.isfinite(side)) for side in lp.y_bounds)
    identity = sparse.eye_array(len(lp.d), format="csr")
    F = sparse.vstack([lp.F, identity[low], -identity[high]], format="csr")
    F.eliminate_zeros()
    H = sparse.vstack([lp.H @ moves, sparse.csr_array((len(low) + len(high), moves.shape[1]))])
    r = np.concatenate([lp.r, lp.y_bounds[0][low], -lp.y_bounds[1][high]])
    R = sparse.hstack([H, sparse.csr_array(r[:, None])], format="csr")
    equality = np.append(lp.equality, np.zeros(len(low) + len(high), bool))
    rows = _Rows(F, R, equality, lp.d, np.zeros(R.shape[1]))
    while True:
        rows = _merge_repeats(rows)
        single = np.flatnonzero(rows.equality & (np.diff(rows.F.indptr) == 1))
        fixed, first = np.unique(rows.F[single].indices, return_index=True)
        if not len(fixed):
            break
        values = sparse.diags_array(1 / rows.F[single[first]].data) @ rows.R[single[first]]
        free = np.setdiff1d(np.arange(len(rows.d)), fixed)
        R, offset = rows.R - rows.F[:, fixed] @ values, rows.offset + rows.d[fixed] @ values
        rows = _Rows(rows.F[:, free], R, rows.equality, rows.d[free], offset)
    # An equality that depends on the others can fail, so it becomes two rows that t eases.
    equal = np.flatnonzero(rows.equality)
    if len(equal) and len(rows.d):
        triangle, order = linalg.qr(rows.F[equal].T.toarray(), mode="r", pivoting=True)
        equal = equal[order[np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9) :]]
    rows.equality[equal] = False
    F, R = (sparse.vstack([M, -M[equal]], format="csr") for M in (rows.F, rows.R))
    return rows._replace(F=F, R=R, equality=np.append(rows.equality, np.zeros(len(equal), bool)))


def _merge_repeats(rows: _Rows) -> _Rows:
    """Scale the rows, drop empty and repeated ones, and make opposite ones an equality."""
    largest, other = largest_in_rows(rows.F), largest_in_rows(rows.R)
    scale = sparse.diags_array(1 / np.where(largest > 0, largest, np.maximum(other, 1.0)))
    rows = rows._replace(F=scale @ rows.F, R=scale @ rows.R, equality=rows.equality.copy())
    both = sparse.hstack([rows.F, rows.R], format="csr")
    both.data = both.data.round(12)
    both.eliminate_zeros()
    both.sort_indices()
    seen: dict[tuple[bytes, bytes], tuple[int, float]] = {}
    for i in np.flatnonzero(np.diff(both.indptr)):
        own = slice(both.indptr[i], both.indptr[i + 1])
        sign = np.sign(both.data[own.start])
        key = both.indices[own].tobytes(), (sign * both.data[own]).tobytes()
        first, first_sign = seen.setdefault(key, (int(i), sign))
        rows.equality[first] |= rows.equality[i] or sign != first_sign
    return rows.keep(np.array([i for i, _ in seen.values()], int))


class _Subproblem:
    """(50)-(55) for one part under one plan. `point` is the worst z so far, at a cost `known`."""

    def __init__(self, lp: BlockLP, part: Part, points: list[Floats], solver: RawHighs) -> None:
        rows = _presolve(lp, part.moves)
        self.unit = float(power_of_two(np.abs(rows.d).max(initial=0.0)))
        self.rows = rows._replace(d=rows.d / self.unit, offset=rows.offset / self.unit)
        self.part, self.solver, self.starts = part, solver, list(points)
        self.point, self.known, self.binaries = points[0], -math.inf, 0
        self._enough = 1 / 16  # a price at which no known point uses slack
        assembly, self.z, self.t, self.y, self._cost = self._primal(self.rows, np.inf)
        self._program = assembly.program()
        self._lp = solver.load(self._program, presolve="off")

    def ascend(self) -> bool:
        """Climb from each new start, by dual and corner in turn. False if recourse fails."""
        while self.starts:
            z, last = self.starts.pop(), -math.inf
            while True:
                cost, slope = self._evaluate(z)
                if cost > self.known:
                    self.point, self.known = z, cost
                if cost == math.inf:
                    self.point = self._corner(slope)  # needs at least as much slack as z
                    return False
                if cost - last <= 1e-9 * abs(cost):
                    break
                z, last = self._corner(slope), cost
        return True

    def worst(self, spare: float) -> float:
        """Bound the cost with priced slack, to within `spare`. inf if some point reaches C."""
        cutoff = (self.known + spare) / self.unit - self.rows.offset[-1]
        self._cap = cutoff + HEADROOM * abs(self.known) / self.unit + spare / self.unit
        self._bound_slacks()
        highs = self._kkt(cutoff, 0.0, mip_rel_gap=0.0, mip_abs_gap=spare / self.unit / 2)
        if not self.solver.run(highs):
            return self.known + spare
        self.starts.append(np.array(highs.getSolution().col_value[self.z]).clip(0, 1))
        bound = -float(highs.getInfo().mip_dual_bound)
        if not self.ascend() or bound > self._cap - spare / self.unit / 4:
            return math.inf
        return float(bound + self.rows.offset[-1]) * self.unit

    def needs_no_slack(self) -> bool:
        """Prove that t stays below `SLACK`. Otherwise raise π, and note where it did not."""
        highs = self._kkt(-math.inf, SLACK, mip_rel_gap=math.inf, mip_abs_gap=math.inf)
        if not self.solver.run(highs):
            return True
        values = np.array(highs.getSolution().col_value)
        slope = (values[self._duals] @ self._tight.R + self.rows.offset)[:-1]
        self.starts += [values[self.z].clip(0, 1), self._corner(slope)]
        self._enough *= 2
        return False

    def _primal(self, rows: _Rows, most: float) -> tuple[Assembly, slice, slice, slice, Floats]:
        """Return the rows, the columns z, t and y, and the costs of those with t free of charge."""
        assembly = Assembly()
        z, t = assembly.columns(rows.R.shape[1] - 1, 0, 1), assembly.columns(1, 0, most)
        y, r = assembly.columns(len(rows.d), -np.inf), rows.R[:, [-1]].toarray()[:, 0]
        terms = [(z, -rows.R[:, :-1]), (t, 1.0 * ~rows.equality[:, None]), (y, rows.F)]
        assembly.rows(terms, r, np.where(rows.equality, r, np.inf))
        assembly.rows([(z, self.part.uses)], upper=self.part.room)
        return assembly, z, t, y, np.concatenate([rows.offset[:-1], [0.0], rows.d])

    def _minimise(self, highs: Any, cost: Floats) -> Floats | None:
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        return np.array(highs.getSolution().col_value) if self.solver.run(highs) else None

    def _evaluate(self, z: Floats) -> tuple[float, Floats]:
        """The cost at z and its slope; without recourse, inf and the slope of the least t."""
        self._lp.changeColsBounds(len(z), np.arange(len(z), dtype=np.int32), z, z)
        t = 1.0 * (np.arange(len(self._cost)) == self.t.start)
        for _ in range(DOUBLINGS):
            values = self._minimise(self._lp, self._cost + self._enough * t)
            if values is not None and values @ t < SLACK / 2:
                cost = (self._lp.getObjectiveValue() + self.rows.offset[-1]) * self.unit
                return cost, np.array(self._lp.getSolution().col_dual[self.z])
            if (values := self._minimise(self._lp, t)) is None:
                raise RuntimeError("HiGHS finds no recourse even with slack")
            if values @ t > SLACK / 4:
                return math.inf, np.array(self._lp.getSolution().col_dual[self.z])
            self._enough *= 2
        raise RuntimeError("no price makes the recourse do without slack")

    def _corner(self, slope: Floats) -> Floats:
        z = np.zeros(len(slope))
        for own, room in zip(self.part.uses.toarray() > 0, self.part.room, strict=True):
            best = np.flatnonzero(own & (slope > 0))
            z[best[np.argsort(-slope[best])]] = np.clip(room - np.arange(len(best)), 0, 1)
        return z

    def _bound_slacks(self) -> None:
        """Find each inequality's greatest slack, and drop those that are never tight."""
        rows, program = self.rows, self._program
        assembly = self._primal(rows, SLACK)[0]
        assembly.rows([(slice(0, self.y.stop), self._cost[None])], upper=self._cap)
        highs = self.solver.load(assembly.program(), presolve="off", simplex_strategy=4)
        A, r = program.A[: len(rows.equality)], program.row_lower[: len(rows.equality)]
        tight, most = rows.equality.copy(), np.zeros(len(r))
        for i in np.flatnonzero(~rows.equality):
            row = A[[i]].toarray()[0]
            if not tight[i] and (values := self._minimise(highs, row)) is not None:
                tight |= A @ values - r < SLACK / 10
            if tight[i]:
                if (values := self._minimise(highs, -row)) is None:
                    raise ValueError("a row's slack has no bound at a bounded cost, so no big-M")
                tight |= A @ values - r < SLACK / 10
                most[i] = row @ values - r[i] + SLACK / 10
        self._tight, self._most = rows.keep(np.flatnonzero(tight)), most[tight & ~rows.equality]
        self.binaries = len(self._most) + 1

    def _bound_duals(self, price: float) -> tuple[Floats, Floats]:
        """Find the least and the greatest multiplier of each inequality."""
        rows, assembly = self._tight, Assembly()
        duals = assembly.columns(len(rows.equality), np.where(rows.equality, -np.inf, 0.0))
        assembly.rows([(duals, rows.F.T)], rows.d, rows.d)
        assembly.rows([(duals, 1.0 * ~rows.equality[None])], upper=price)
        highs = self.solver.load(assembly.program(), presolve="off", simplex_strategy=4)
        low, high = np.full((2, assembly.width), price)
        for i, sign in itertools.product(np.flatnonzero(~rows.equality), (-1.0, 1.0)):
            if sign < 0 or low[i] > 0:
                values = self._minimise(highs, sign * (np.arange(assembly.width) == i))
                low = np.minimum(low, 0.0 if values is None else values)
                high[i] = values[i] + SLACK / 10 if values is not None and sign < 0 else high[i]
        return low[~rows.equality], high[~rows.equality]

    def _kkt(self, cutoff: float, least: float, **options: Any) -> Any:
        """Maximise the cost, from `cutoff` to C, over the KKT points with t ≥ `least`."""
        rows, price, cost = self._tight, 2 * self._enough, self._cost.copy()
        assembly, _, t, y, _ = self._primal(rows, SLACK)
        primal, cost[t], loose = slice(0, y.stop), price, np.flatnonzero(~rows.equality)
        assembly.rows([(primal, cost[None])], cutoff, self._cap)
        duals = assembly.columns(len(rows.equality), np.where(rows.equality, -np.inf, 0.0))
        assembly.rows([(duals, rows.F.T)], rows.d, rows.d)
        # w = 1 makes a row tight, and w = 0 its multiplier 0.
        low, high = self._bound_duals(price)
        w = assembly.columns(len(loose), low > SLACK / 10, 1, integer=True)
        identity = sparse.eye_array(len(rows.equality), format="csr")
        assembly.rows([(duals, identity[loose]), (w, -sparse.diags_array(high))], upper=0)
        so_far = assembly.program()
        terms = [(primal, so_far.A[loose][:, primal]), (w, sparse.diags_array(self._most))]
        assembly.rows(terms, upper=so_far.row_lower[loose] + self._most)
        # Likewise t > 0 only if the multipliers sum to π.
        eased, total = assembly.columns(1, least > 0, 1, integer=True), 1.0 * ~rows.equality[None]
        assembly.rows([(duals, total)], upper=price)
        assembly.rows([(duals, total), (eased, [[-price]])], lower=0.0)
        assembly.rows([(t, [[1 / SLACK]]), (eased, [[-1.0]])], 0.0 if least else -np.inf, 0.0)
        program, self._duals = assembly.program(), duals
        program = replace(program, cost=np.append(-cost, np.zeros(assembly.width - y.stop)))
        return self.solver.load(program, mip_feasibility_tolerance=SLACK / 100, **options)
