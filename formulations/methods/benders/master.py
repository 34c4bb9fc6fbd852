"""The Benders master LP: the first stage, the oracle's auxiliary variables, and its cuts."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.formulations.model.program_builder import Assembly, typical_size
from gridhedge.formulations.model.scenario_blocks import power_of_two
from gridhedge.formulations.model.two_stage import FirstStage
from gridhedge.formulations.oracles.base import Cuts, SetOracle
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.kernels.base.arrays import Floats, Mask, Sparse
from gridhedge.kernels.lp.cut_pool import TOLERANCE, tighten
from gridhedge.kernels.lp.cut_pool_lp import Basis, LPAnswer, PooledLP
from gridhedge.kernels.solvers import Outcome, Program, SolverError
from gridhedge.kernels.solvers.certificates import cost_unit

FARTHEST = 1e13  # the widest search box
NOISE = 1e-13  # of a cut's largest entry, or of a variable's usual size
SCALES = 2.0**-8, 2.0**22  # of a cost in a scaled problem, however small or large its optimum


class Relaxed(NamedTuple):
    """An LP's solution. `bound` is inf if it is infeasible, and −inf if it proves nothing."""

    bound: float
    x: Floats
    aux: Floats
    basis: Basis
    reduced: Floats | None = None  # the reduced costs that the bound rests on


class Master:
    """Branching bounds the integer entries of x, and after them some sums of those."""

    def __init__(
        self, first: FirstStage, oracle: SetOracle, solver: str, threads: int, clock: Clock
    ) -> None:
        self.first, self.oracle, self.clock = first, oracle, clock
        self.n, self.integers = len(first.c), np.flatnonzero(first.integer)
        self.radius = 0.0  # of the box in which an unbounded LP is searched
        self.gain = 0.0  # the total violation of the last optimality cuts
        self._precision = 0.0  # in cost: cuts that together gain less stay in the pool
        self._covered = np.isfinite(oracle.lower)  # the auxiliary variables that are bounded below
        # If violated cuts do not change the solution, rounding error has been reached.
        self._last, self._expects_change, self._unmoved = np.zeros(0), False, 0
        self._steepest, self._is_empty = np.abs(first.c), False
        self._is_integer = np.append(first.integer, np.zeros(len(oracle.cost))).astype(np.int64)
        self._lp = self._new_lp(solver, threads)
        self._rows, self._of_gates = first.A, sparse.coo_array((0, self.n))

    def cuts(self) -> Floats:
        """The cuts' coefficients on the integer entries of x."""
        return self._lp.cuts()[:, self.integers]

    def calibrate(self, objective: float, precision: float) -> None:
        """Scale the auxiliary variables for an objective of this size."""
        self._precision = precision
        if objective > 0:
            self._lp.scale[self.n :] = np.clip(power_of_two(objective / 8), *SCALES)
        self._lp.set_margins(self._margin())

    def branch_on(self, sums: Sparse) -> None:
        """Add rows for sums of the integer entries."""
        on_x = (sums.data, self.integers[sums.indices], sums.indptr)
        self._lp.add_rows(sparse.csr_array(on_x, (sums.shape[0], len(self._lp.cost))))
        self._rows = self._lp.fixed_rows()[:, : self.n]
        self._of_gates = self._rows.multiply(self.gates()).tocoo()
        self._of_gates.eliminate_zeros()

    def gates(self) -> Mask:
        """The integers that cost nothing and are in no cut. They only allow or forbid others."""
        return np.asarray(self.first.integer & (self._steepest == 0) & ~self.first.schedule)

    def with_gates_rounded(self, x: Floats) -> Floats:
        """An equally good solution of the last LP, with less to branch on.

        The LP leaves a gate anywhere that the rows allow. Each is lowered as far as it can be, and
        then rounded up if that is feasible too.
        """
        lp, entries = self._lp, self._of_gates
        if not entries.nnz or not np.any(x[gates := self.gates()] % 1):
            return x
        sides = lp.pool.lower[: lp.fixed] - TOLERANCE, lp.pool.upper[: lp.fixed] + TOLERANCE
        side = np.where(entries.data > 0, sides[0][entries.row], sides[1][entries.row])
        least = np.where(gates, lp.lower[: self.n], x)
        room = ((self._rows @ x)[entries.row] - side) / entries.data - TOLERANCE / np.abs(
            entries.data
        )
        np.maximum.at(least, entries.col, x[entries.col] - room.clip(0.0))
        for own in (np.where(gates, np.ceil(least - 1e-7), x), least):
            if np.isfinite(own).all():
                activity = self._rows @ own
                if np.all((sides[0] <= activity) & (activity <= sides[1])):
                    return np.asarray(own)
        return x

    def restrict(self, lower: Floats, upper: Floats, basis: Basis | None) -> None:
        lp, count = self._lp, len(self.integers)
        lp.lower[self.integers], lp.upper[self.integers] = lower[:count], upper[:count]
        sums = slice(lp.fixed - len(lower) + count, lp.fixed)
        lp.pool.lower[sums], lp.pool.upper[sums] = lower[count:], upper[count:]
        lp.basis = basis or lp.basis
        self._is_empty = not tighten(lp.pool, lp.fixed, self._is_integer, lp.lower, lp.upper)

    def add(self, cuts: Cuts, at: Relaxed | None) -> bool:
        """Pool the cuts, and say whether any of them cuts off `at`."""
        rows, bounds = self._tidy(cuts)
        is_optimality = np.asarray(cuts.on_aux.any(axis=1))
        margin = np.where(is_optimality, self._margin(), TOLERANCE)
        first = ~self._covered & cuts.on_aux.any(axis=0)
        self._covered |= first
        self._lp.lower[self.n :][first], self._lp.upper[self.n :][first] = -np.inf, np.inf
        self._lp.add_cuts(
            rows, bounds, margin, permanent=~is_optimality, to_working_set=bool(first.any())
        )
        if at is None:
            return False
        terms = rows * np.concatenate([at.x, at.aux])
        short = bounds - terms.sum(axis=1) - 1e-10 * np.abs(terms).sum(axis=1)
        self.gain = float(short.clip(0.0) @ (cuts.on_aux @ self.oracle.cost > 0))
        self._expects_change = bool(first.any() or np.any(short > 1.01 * margin))
        return self._expects_change and self._unmoved < 3

    def solve(self, cutoff: float = math.inf) -> Relaxed:
        """Solve over the entire pool, or until the bound reaches `cutoff`."""
        lp = self._lp
        with self.clock.phase("master"):
            proven = bool(self._covered[self.oracle.cost > 0].all())
            outcome, z, bound, reduced = self._run(cutoff if proven else math.inf)
            if outcome in (Outcome.UNBOUNDED, Outcome.INACCURATE):
                proven, (outcome, z, bound, reduced) = False, self._within_box()
        if outcome == Outcome.INFEASIBLE:
            return Relaxed(math.inf, z[:0], z[:0], lp.basis)
        bound = bound if proven else -math.inf
        z = np.clip(np.where(np.abs(z) < NOISE * lp.scale, 0.0, z), lp.lower, lp.upper)
        self._unmoved = (self._unmoved + self._expects_change) * np.array_equal(z, self._last)
        self._last, self._expects_change = z, False
        return Relaxed(bound, z[: self.n], z[self.n :], lp.basis, reduced)

    def solve_near(self, x: Floats, radius: float) -> Relaxed:
        """Solve within a box around x. The bound holds only there."""
        lp, own = self._lp, slice(self.n)
        lower, upper = lp.lower[own].copy(), lp.upper[own].copy()
        lp.lower[own], lp.upper[own] = np.maximum(lower, x - radius), np.minimum(upper, x + radius)
        try:
            return self.solve()
        finally:
            lp.lower[own], lp.upper[own] = lower, upper

    def fixed_by_reduced_costs(self, last: Relaxed, cutoff: float) -> tuple[Floats, Floats, float]:
        """Bounds on the integers, beyond which the last LP reaches `cutoff`; and its cost there."""
        lower, upper = self._lp.lower[self.integers], self._lp.upper[self.integers]
        if last.reduced is None or not 0 < (room := cutoff - last.bound) < math.inf:
            return lower, upper, math.inf
        reduced = last.reduced[self.integers]
        rate = np.maximum(np.abs(reduced), 1e-6 * room)
        steps = np.ceil(room / rate) - 1
        is_fixed = (steps < upper - lower) & (rate > 1e-6 * room)
        least = last.bound + float((rate * (steps + 1)).min(where=is_fixed, initial=math.inf))
        with np.errstate(invalid="ignore"):
            raised = np.where(is_fixed & (reduced < 0), upper - steps, lower)
            return raised, np.where(is_fixed & (reduced > 0), lower + steps, upper), least

    def program(self, most_cuts: int | None = None) -> tuple[Program, float] | None:
        """The LP and the unit of its objective, once every cost has a cut."""
        lp = self._lp
        is_covered = self._covered[self.oracle.cost > 0].all()
        return (lp.program(most_cuts), cost_unit(lp.cost * lp.scale)) if is_covered else None

    def interior(self) -> Floats | None:
        """A plan well inside the constraints and the feasibility cuts, if one is easily found."""
        with self.clock.phase("master"):
            self.clock.check()
            z = self._lp.interior(self.clock.left())
        return None if z is None else np.clip(z[: self.n], self.first.lower, self.first.upper)

    def widen(self) -> bool:
        """Widen the search box. False if it is as wide as numbers allow."""
        self.radius *= 10
        return self.radius <= FARTHEST

    def _margin(self) -> float:
        return float(max(self._precision / len(self._covered), 1e-11 * self._lp.scale[-1]))

    def _new_lp(self, solver: str, threads: int) -> PooledLP:
        assembly = Assembly()
        assembly.first_stage(self.first)
        lower = np.where(self._covered, self.oracle.lower, 0.0)
        assembly.columns(len(lower), lower, np.where(self._covered, np.inf, 0.0), self.oracle.cost)
        lp = PooledLP(assembly.program(), self.n, solver, threads)
        lp.scale[self.n :] = typical_size(self.first.c)
        return lp

    def _tidy(self, cuts: Cuts) -> tuple[Floats, Floats]:
        """Clear rounding noise, and scale feasibility cuts so that their terms are about 1."""
        sizes = np.abs(cuts.on_x)
        largest = sizes.max(axis=1, initial=0.0)
        reach = np.maximum(np.abs(self.first.lower), np.abs(self.first.upper))
        # Without a bound on x to make up for it, an entry must be noise within its column too.
        self._steepest = np.maximum(self._steepest, sizes.max(axis=0, initial=0.0))
        small = sizes <= NOISE * largest[:, None]
        small &= np.isfinite(reach) | (sizes <= NOISE * self._steepest)
        lost = (sizes * small * np.where(np.isfinite(reach), reach, 0.0)).sum(axis=1)
        rows = np.hstack([np.where(small, 0.0, cuts.on_x), cuts.on_aux])
        size = np.where(
            largest > 0, np.clip(np.abs(cuts.bound), 1e-3 * largest, largest), np.abs(cuts.bound)
        )
        scale = np.where(cuts.on_aux.any(axis=1), 1.0, 1 / power_of_two(size))
        return scale[:, None] * rows, scale * (cuts.bound - lost)

    def _within_box(self) -> LPAnswer:
        lp, x = self._lp, slice(self.n)
        lower, upper = lp.lower[x].copy(), lp.upper[x].copy()
        near = np.clip(0.0, lower, upper)
        self.radius = max(self.radius, 1.0)
        while True:
            lp.lower[x] = np.where(np.isfinite(lower), lower, near - self.radius)
            lp.upper[x] = np.where(np.isfinite(upper), upper, near + self.radius)
            answer = self._run(math.inf)
            lp.lower[x], lp.upper[x] = lower, upper
            if answer.outcome == Outcome.OPTIMAL:
                return answer
            if not self.widen():
                raise SolverError(
                    "the master LP has no solution within floating-point range.", lp.program()
                )

    def _run(self, cutoff: float) -> LPAnswer:
        self.clock.check()
        if self._is_empty:
            return LPAnswer(Outcome.INFEASIBLE, np.zeros(0))
        answer = self._lp.solve(cutoff, self.clock.left())
        self.clock.work += self._lp.work
        if answer.outcome == Outcome.STOPPED:
            raise OutOfTime
        return answer
