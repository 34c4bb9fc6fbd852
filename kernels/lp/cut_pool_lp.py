"""An LP over a large cut pool, solved by row generation: the simplex kernel sees a working set.

Branch and cut re-solves such an LP thousands of times after small changes, where a general solver
spends far longer setting up than pivoting. If the kernel fails, that solver gets the full LP.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse
from gridhedge.kernels.base.tiers import is_worth_compiling, without_kernels
from gridhedge.kernels.lp.cut_pool import TOLERANCE, Pool, solve_rows, violations
from gridhedge.kernels.lp.simplex_state import AT_ZERO, BASIC, INFEASIBLE, OPTIMAL, UNBOUNDED
from gridhedge.kernels.solvers import Outcome, Program, SolverError, solve_program, tolerances
from gridhedge.kernels.solvers.certificates import cost_unit

POOL_ENTRIES = 1 << 19  # beyond which the cuts that have been inactive longest are purged
ROWS_PER_PASS = 64
MAX_PASSES = 500
FAR = 1e3  # times a column's scale: the box in which an unbounded LP looks for cuts
CALL_WORK = 1e6  # of the Python around a solve and its cuts, in nanoseconds
FIRST_CUT = 1 << 32  # the id of the first cut; a fixed row's id is its index


class Basis(NamedTuple):
    """The ids of the working set, and the basis status of each column and then of each such row."""

    rows: Ints
    side: Ints


class LPAnswer(NamedTuple):
    """`bound` is a lower bound that rests on verified duals, or −inf.

    It rises by `reduced[j]` for each unit that z[j] lies from the bound which that sign selects.
    """

    outcome: Outcome
    z: Floats
    bound: float = -math.inf
    reduced: Floats | None = None


class PooledLP:
    """min cost'z over a program's rows and a growing pool of cuts, dense in `leading` columns.

    These may be changed between solves: `lower` and `upper`; `scale`, the typical size of each
    entry of z; the bounds in `pool` of the `fixed` rows, which come first; and `basis`.
    """

    def __init__(self, program: Program, leading: int, solver: str, threads: int) -> None:
        self.cost, self.lower, self.upper = program.cost, program.lower.copy(), program.upper.copy()
        self.solver, self.threads = solver, threads
        self.scale = np.ones(len(self.cost))
        self.fixed = 0
        self.work = 0.0  # of the last solve, in about nanoseconds
        index, none, dense = np.zeros(1, np.uint32), np.zeros(0), np.zeros((0, leading))
        self.pool = Pool(index, index[:0], none, dense, dense.T.copy(), none, none, none)
        self.basis = Basis(np.zeros(0, int), np.full(len(self.cost), AT_ZERO, np.int8))
        self._ids = np.zeros(0, int)  # ascending; a row keeps its id when others are purged
        self._last_use = none  # the last solve in which each row was active
        self._solves, self._next_id = 0, FIRST_CUT
        self.add_rows(program.A)
        self.pool.lower[:], self.pool.upper[:] = program.row_lower, program.row_upper
        self._add_to_working_set(self._ids)
        self._latest = self.basis

    def cuts(self) -> Floats:
        """The dense part of the cuts, one in each row."""
        return self.pool.by_rows[: len(self._ids) - self.fixed]

    def fixed_rows(self) -> Sparse:
        return self._sparse()[: self.fixed]

    def add_rows(self, A: Sparse) -> None:
        """Add fixed rows, without bounds as yet, after the other fixed rows."""
        pool, places, rows = self.pool, np.full(A.shape[0], self.fixed), self._sparse()
        self._store(sparse.vstack([rows[: self.fixed], A, rows[self.fixed :]], format="csr"))
        self.pool = self.pool._replace(
            lower=np.insert(pool.lower, places, -np.inf),
            upper=np.insert(pool.upper, places, np.inf),
            margin=np.insert(pool.margin, places, TOLERANCE),
        )
        self._ids = np.insert(self._ids, places, self.fixed + np.arange(len(places)))
        self._last_use = np.insert(self._last_use, places, np.inf)
        self.fixed += len(places)

    def add_cuts(
        self, rows: Floats, lower: Floats, margin: Floats, permanent: Mask, to_working_set: bool
    ) -> None:
        """Pool the cuts rows z ≥ lower, and with `to_working_set` add them to that too.

        Those that are `permanent` are never purged, and keep their margin.
        """
        if len(self.cuts()) + len(rows) > len(self.pool.by_rows):
            self._make_room(len(rows))
        pool, leading = self.pool, len(self.pool.by_columns)
        new = slice(len(self.cuts()), len(self.cuts()) + len(rows))
        pool.by_rows[new], pool.by_columns[:, new] = rows[:, :leading], rows[:, :leading].T
        row, column = np.nonzero(rows[:, leading:])
        ends = pool.start[-1] + np.cumsum(np.bincount(row, minlength=len(rows)))

        def extended(values: Any, more: Any) -> Any:
            more = np.full(len(rows), more) if np.isscalar(more) else more
            return np.concatenate([values, more], dtype=values.dtype, casting="unsafe")

        self.pool = pool._replace(
            start=extended(pool.start, ends),
            column=extended(pool.column, column + leading),
            value=extended(pool.value, rows[row, column + leading]),
            lower=extended(pool.lower, lower),
            upper=extended(pool.upper, np.inf),
            margin=extended(pool.margin, margin),
        )
        ids = self._next_id + np.arange(len(rows))
        self._next_id += len(rows)
        self._ids = extended(self._ids, ids)
        self._last_use = extended(self._last_use, np.where(permanent, np.inf, self._solves))
        if to_working_set:
            self._add_to_working_set(ids)

    def set_margins(self, margin: float) -> None:
        """Let the cuts that are not permanent be violated by this much."""
        self.pool.margin[np.isfinite(self._last_use)] = margin

    def solve(self, cutoff: float = math.inf, time_limit: float | None = None) -> LPAnswer:
        """Solve from `basis`. Once the bound reaches `cutoff`, z need not meet every row."""
        self._solves, self.work = self._solves + 1, CALL_WORK
        if not is_worth_compiling(solve_rows):
            with without_kernels():
                return self._solve_full(time_limit)
        n, reached, reduced = len(self.cost), -math.inf, np.zeros(len(self.cost))
        cold = self._ids[:0], self.basis.side[:n]
        rows, side = self._find(self.basis) or self._find(self._latest) or cold
        for _ in range(MAX_PASSES):
            status, z, value, found = self._solve_rows(rows, side, math.inf, reduced)
            if status == INFEASIBLE:
                return LPAnswer(Outcome.INFEASIBLE, z)
            if status == UNBOUNDED:  # perhaps only for want of some cuts, which a far point shows
                status, z, _, side = self._solve_rows(rows, side, FAR, reduced)
                new = (
                    violations(self.pool, self.fixed, rows, z)[0] if status == OPTIMAL else side[:0]
                )
                if not len(new):
                    break
                rows, side = (
                    np.append(rows, new),
                    np.append(side, np.full(len(new), BASIC, np.int8)),
                )
                continue
            if status != OPTIMAL:
                break
            side = found
            new = rows[:0]
            if value < cutoff:
                new, ratio = violations(self.pool, self.fixed, rows, z)
                if len(new) > (most := max(ROWS_PER_PASS, len(rows))):
                    new = new[np.argsort(-ratio)[:most]]
            # Slack rows may leave only while the bound rises, or the passes could cycle.
            if not len(new) or value > reached + 1e-9 * (abs(value) + self.scale[-1]):
                tight = side != BASIC
                tight[:n] = True
                rows, side, reached = rows[tight[n:]], side[tight], value
            if not len(new):
                self._last_use[rows] = np.maximum(self._last_use[rows], self._solves)
                self.basis = self._latest = Basis(self._ids[rows], side)
                return LPAnswer(Outcome.OPTIMAL, z, value, reduced)
            rows = np.concatenate([rows, new])
            side = np.concatenate([side, np.full(len(new), BASIC, np.int8)])
        return self._solve_full(time_limit)

    def _solve_rows(
        self, rows: Ints, side: Ints, reach: float, reduced: Floats
    ) -> tuple[int, Floats, float, Ints]:
        """With each infinite bound moved in to `reach` times the column's scale."""
        lower, upper = self.lower, self.upper
        if reach < math.inf:
            near, far = np.clip(0.0, lower, upper), reach * self.scale
            lower = np.where(lower > -np.inf, lower, near - far)
            upper = np.where(upper < np.inf, upper, near + far)
        status, z, value, side, work = solve_rows(
            self.pool, self.fixed, rows, side, self.cost, lower, upper, self.scale, reduced
        )
        self.work += work
        return status, z, value, side

    def program(self, most_cuts: int | None = None) -> Program:
        """The LP with z divided by `scale`: whole, or relaxed to the cuts that were last in use."""
        pool, leading, rows = self.pool, len(self.pool.by_columns), np.arange(len(self._ids))
        if most_cuts is not None:
            of_cuts = self._last_use[self.fixed :]
            least = np.sort(of_cuts[np.isfinite(of_cuts)])[-most_cuts:].min(initial=np.inf)
            rows = np.append(rows[: self.fixed], rows[self.fixed :][of_cuts >= least])
        is_used = ((self.lower != 0) | (self.upper != 0))[:leading]
        dense = sparse.csr_array(self.cuts()[rows[self.fixed :] - self.fixed] * is_used)
        dense.resize((dense.shape[0], len(self.cost)))
        A = self._sparse()[rows]
        A = A + sparse.vstack([sparse.csr_array((self.fixed, len(self.cost))), dense])
        A = A.multiply(self.scale).tocoo()
        largest = np.zeros(A.shape[0])
        np.maximum.at(largest, A.row, np.abs(A.data))
        size = np.clip(pool.margin[rows] / TOLERANCE, 1e-6 * largest, largest)
        size[largest == 0] = 1.0
        cost = self.cost * self.scale
        return Program(
            cost / cost_unit(cost),
            A.multiply(1 / size[:, None]).tocsr(),
            pool.lower[rows] / size,
            pool.upper[rows] / size,
            self.lower / self.scale,
            self.upper / self.scale,
        )

    def interior(self, time_limit: float | None) -> Floats | None:
        """Return a point in the relative interior of the fixed rows and the permanent cuts."""
        full, rows = self.program(), np.isinf(self._last_use)
        bounds = full.row_lower[rows], full.row_upper[rows]
        program = Program(0 * full.cost, full.A[rows], *bounds, full.lower, full.upper)
        options = {"solver": "ipm", "run_crossover": "off", "presolve": "off"}
        try:
            solution = solve_program(
                program, "highs", time_limit=time_limit, threads=1, options=options
            )
        except SolverError:
            return None
        solution.unless_interrupted()
        return None if solution.z is None else solution.z * self.scale

    def _sparse(self) -> Sparse:
        parts = self.pool.value, self.pool.column.astype(int), self.pool.start.astype(int)
        return sparse.csr_array(parts, (len(self._ids), len(self.cost)))

    def _store(self, A: Sparse) -> None:
        start, column = A.indptr.astype(np.uint32), A.indices.astype(np.uint32)
        self.pool = self.pool._replace(start=start, column=column, value=A.data)

    def _add_to_working_set(self, ids: Ints) -> None:
        slack = np.full(len(ids), BASIC, np.int8)
        self.basis = Basis(np.append(self.basis.rows, ids), np.append(self.basis.side, slack))

    def _find(self, basis: Basis) -> tuple[Ints, Ints] | None:
        """Return the indices and statuses of a basis, or None if a row of it has been purged."""
        rows = np.minimum(np.searchsorted(self._ids, basis.rows), len(self._ids) - 1)
        return (rows, basis.side) if np.array_equal(self._ids[rows], basis.rows) else None

    def _solve_full(self, time_limit: float | None) -> LPAnswer:
        """Solve the full LP on `solver`, and make its active rows the next working set."""
        program = self.program()
        options = tolerances(TOLERANCE, self.solver)
        solution = solve_program(
            program, self.solver, time_limit=time_limit, threads=self.threads, options=options
        ).unless_interrupted()
        if solution.z is None or solution.row_duals is None:
            return LPAnswer(solution.outcome, np.zeros(0))
        ids = self._ids[solution.row_duals != 0]
        side = np.full(len(self.cost) + len(ids), AT_ZERO, np.int8)
        self.basis = self._latest = Basis(ids, side)
        unit = cost_unit(self.cost * self.scale)
        return LPAnswer(Outcome.OPTIMAL, solution.z * self.scale, unit * solution.bound)

    def _make_room(self, extra: int) -> None:
        pool, cuts = self.pool, self.cuts()
        keep = np.ones(len(self._ids), bool)
        if cuts.size > POOL_ENTRIES and len(cuts) > 8 * len(self.cost):
            keep[np.argsort(-self._last_use, kind="stable")[self.fixed + len(cuts) // 2 :]] = False
            keep |= np.isinf(self._last_use)
            keep |= np.isin(self._ids, self.basis.rows)
        cuts = cuts[keep[self.fixed :]]
        by_rows = np.concatenate([cuts, np.zeros((max(len(cuts), 256) + extra, cuts.shape[1]))])
        self._store(self._sparse()[keep])
        self.pool = self.pool._replace(
            by_rows=by_rows,
            by_columns=by_rows.T.copy(),
            lower=pool.lower[keep],
            upper=pool.upper[keep],
            margin=pool.margin[keep],
        )
        self._ids, self._last_use = self._ids[keep], self._last_use[keep]
