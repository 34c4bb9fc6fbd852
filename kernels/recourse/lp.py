"""Evaluate a linear recourse function Q(x, ξ) on a batch of scenarios.

The results are costs, dual vertices, subgradients for optimality cuts, and Farkas rays for
feasibility cuts. The simplex kernel solves most scenarios, and HiGHS solves the rest.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse, kernel_array
from gridhedge.kernels.base.jit import run_each
from gridhedge.kernels.base.tiers import is_worth_compiling, now, without_kernels
from gridhedge.kernels.lp.basis_factor import Matrix, new_factor
from gridhedge.kernels.lp.reduced_tableau import OVERHEAD, REDUCE_FROM, ReducedLP, crash
from gridhedge.kernels.lp.simplex_checks import dual_value
from gridhedge.kernels.lp.simplex_state import (
    COLD,
    INFEASIBLE,
    OPTIMAL,
    PIVOT_LIMIT,
    PIVOTS,
    PRIMAL,
    STATE,
    UNBOUNDED,
    UNFACTORED,
    UNSOLVED,
    new_simplex,
    start_from,
)
from gridhedge.kernels.lp.sparse_simplex import SPARSE_FROM, SparsePivots
from gridhedge.kernels.lp.standard_form import fold
from gridhedge.kernels.recourse.batch import Answers, record_one, solve_scenarios
from gridhedge.kernels.recourse.bunching import MAX_DIMENSION, new_region
from gridhedge.kernels.recourse.integer import branch_and_bound
from gridhedge.kernels.recourse.loading import Terms, load_one, new_loaded, relax_row
from gridhedge.kernels.recourse.ordering import follow_nearest, neighbour_order
from gridhedge.kernels.recourse.varying import FIXED, fold_varying, load_entries, solve_varying
from gridhedge.kernels.solvers import Outcome, Program, Session, Solution, SolverError, tolerances
from gridhedge.kernels.solvers.certificates import cost_unit
from gridhedge.kernels.solvers.checks import widened

LARGE = 20_000  # rows from which HiGHS's sparser pivots beat the kernel's dense ones
VAST = 200_000  # rows from which its presolve beats the kernel's sparse pivots too
VARIABLES_PER_COORDINATE = 8  # from which a search for the nearest scenario costs under a pivot
SPARSE_TRIES = 3
FEW_VIOLATIONS = 50  # of bounds, which dense pivots can finish
ONE = np.ones(1)
MAX_WORK = 5e7  # pivots × variables of one solve, which cannot be interrupted
MAX_RELAXATIONS = 20  # of rows that are violated within tolerance, for one scenario on HiGHS
ZOOM = 2.0**16  # on the residual, in iterative refinement
TIGHT = tolerances(1e-9)
WORK_PER_THREAD = 150_000  # scenarios × variables below which a thread costs more than it saves


@dataclass(frozen=True, eq=False)
class Sums:
    """Ask for Σ share[k] × (subgradient in x at scenario k) within each of `count` groups.

    Only scenarios with feasible recourse are summed.
    """

    group: Ints
    share: Floats
    count: int


@dataclass(frozen=True, eq=False)
class Batch:
    """The results for a batch of scenarios. What was not asked for has no rows.

    `slopes` and `gradients` are derivatives in ξ and in x; `sums` adds gradients as `Sums` asks.
    `cost` is inf where the recourse is infeasible and −inf where it is unbounded below. Where it is
    inf, `duals` is a Farkas ray, `violation` is the ray's positive value, and the derivatives are
    those of the violation. `cost` is a dual objective value, `duality_gap` below the primal.
    """

    cost: Floats
    violation: Floats
    slopes: Floats
    duals: Floats
    recourse: Floats
    gradients: Floats
    sums: Floats
    duality_gap: Floats


class RecourseLP:
    """min weight (d + Dξ)'y over F y ≥ r(x, ξ), which keeps a warm basis for each thread.

    Only one caller at a time may use an object.
    """

    def __init__(
        self,
        F: Sparse,
        equality: Mask,
        y_bounds: tuple[Floats, Floats],
        terms: Terms,
        sizes: tuple[int, int],
        Fxi: tuple[Ints, Ints, Ints, Floats] | None = None,
    ) -> None:
        """`sizes` holds the lengths of x and of ξ, and `Fxi` the terms of F in ξ."""
        typical = np.abs(terms.costs).max(axis=0, initial=0.0)
        np.maximum.at(typical, terms.D_column, np.abs(terms.D_value))
        if Fxi is None:
            (self.matrix, self.folding), self.varying = fold(F, equality, *y_bounds, typical), FIXED
        else:
            self.matrix, self.folding, self.varying = fold_varying(
                F, Fxi, equality, y_bounds, typical
            )
        self._idle: list[_Worker] = []  # for `solve_integer`
        self.terms, self.sizes = terms, sizes
        self.work = len(self.matrix.row_start) ** 2  # for one scenario, at O(rows) pivots
        self._workers: dict[tuple[int, int], _Worker] = {}
        self.variables = len(self.folding.lower)

    @property
    def pivots(self) -> float:
        """The work of all solves so far, in pivots of the full LP."""
        return sum(own.lp.scalars[PIVOTS] + own.other_work for own in self._workers.values())

    def start_like(self, other: "RecourseLP", slot: int) -> None:
        """Before the first solve, take the basis of an LP of the same shape, such as another hour.

        Any basis is a valid start, and a singular one is replaced.
        """
        if self._workers or (theirs := other._workers.get((slot, 0))) is None:
            return
        shapes = {(own.variables, len(own.matrix.row_start)) for own in (self, other)}
        if len(shapes) == 1 and theirs.lp.scalars[STATE] != COLD:
            own = self._workers[slot, 0] = _Worker(self)
            start_from(own.lp, theirs.lp.side)

    def solve(
        self,
        x: Floats,
        scenarios: Floats,
        variants: Ints,
        *,
        threads: int = 1,
        slot: int = 0,
        seconds: float | None = None,
        sums: Sums | None = None,
        bases: Ints | None = None,
        slopes: bool = False,
        duals: bool = False,
        recourse: bool = False,
        gradients: bool = False,
    ) -> Batch:
        """Solve at each row of `scenarios`, for the variant at the same place in `variants`.

        Each `slot` has its own bases, so that a scenario that recurs is warm-started from its last.
        `bases` does so with a row for each scenario, which is overwritten.
        Raises `TimeoutError` if a scenario that needs HiGHS is not done within `seconds`.
        """
        count, deadline = len(scenarios), np.inf if seconds is None else now() + seconds
        scenarios, variants = kernel_array(scenarios), kernel_array(variants, np.int64)
        extended = np.concatenate((x, ONE))
        threads = max(1, min(threads, count, count * len(self.folding.lower) // WORK_PER_THREAD))
        for thread in range(threads):
            if (slot, thread) not in self._workers:
                self._workers[slot, thread] = _Worker(self)
        shared = Answers(
            status=np.full(count, UNSOLVED, np.int8),
            value=np.zeros(count),
            slopes=np.zeros((count * slopes, self.sizes[1])),
            duals=np.zeros((count * duals, len(self.folding.variable))),
            recourse=np.full((count * recourse, len(self.folding.scale)), np.nan),
            gradients=np.zeros((count * gradients, self.sizes[0])),
            sums=np.zeros((sums.count if sums else 0, self.sizes[0])),
            group=kernel_array(sums.group if sums else [], np.int64),
            share=kernel_array(sums.share if sums else []),
            bases=np.zeros((0, 0), np.int8) if bases is None else bases,
        )
        # The order means nothing to a scenario that has a basis of its own.
        order = self.order(scenarios, variants, nearest=bases is None or not bases[:1].any())

        def work(thread: int) -> Floats:
            out = shared._replace(sums=np.zeros(shared.sums.shape)) if thread else shared
            mine = order[count * thread // threads : count * (thread + 1) // threads]
            self._workers[slot, thread].deadline = deadline
            self._workers[slot, thread].solve(extended, scenarios, variants, mine, out)
            return out.sums

        summed, *others = run_each(work, range(threads))
        summed = sum(others, summed)
        cost, violation = shared.value, np.zeros(count)
        if np.count_nonzero(shared.status):  # that is, if any is not OPTIMAL
            infeasible = shared.status == INFEASIBLE
            violation[infeasible], cost[infeasible] = cost[infeasible], np.inf
            cost[shared.status == UNBOUNDED] = -np.inf
        tables = shared.slopes, shared.duals, shared.recourse, shared.gradients
        return Batch(cost, violation, *tables, summed, np.zeros(count))

    def order(self, scenarios: Floats, variants: Ints, nearest: bool = True) -> Ints:
        """An order in which neighbours are alike. On a large LP, it pays to find the `nearest`."""
        if len(scenarios) <= 2:
            return np.arange(len(scenarios))
        order, width = neighbour_order(scenarios, variants), scenarios.shape[1]
        is_worth = nearest and MAX_DIMENSION < width < self.variables / VARIABLES_PER_COORDINATE
        if is_worth and is_worth_compiling(solve_scenarios):
            follow_nearest(scenarios, variants, order)
        return order

    def solve_integer(
        self,
        x: Floats,
        scenarios: Floats,
        variants: Ints,
        integer: Mask,
        gap: float,
        nodes: int,
        keep_y: bool,
    ) -> tuple[Floats, Floats]:
        """Two bounds for each scenario, and perhaps y. Several threads may call it at once.

        The lower bound is −inf where more than `nodes` nodes would be needed.
        """
        count, n = len(scenarios), len(integer)
        bounds, y = np.full((count, 2), -np.inf), np.full((count * keep_y, n), np.nan)
        try:
            own = self._idle.pop()
        except IndexError:
            own = _Worker(self)
        if not own.is_large:
            branch_and_bound(
                own.matrix, own.folding, own.terms, own.factor, own.ordering, own.lp, own.now,
                own.varying, np.flatnonzero(integer), np.append(x, 1.0), kernel_array(scenarios),
                kernel_array(variants, np.int64), gap, nodes, bounds, y,
            )  # fmt: skip
        self._idle.append(own)
        return bounds, y.reshape(count, n * keep_y)


class _Worker:
    """One thread's basis, and its warm HiGHS for the scenarios on which the kernel fails."""

    def __init__(self, owner: RecourseLP) -> None:
        self.matrix, self.folding, self.terms = owner.matrix, owner.folding, owner.terms
        self.varying, self.varies = owner.varying, len(owner.varying.base) > 0
        if self.varies:
            self.matrix = Matrix._make(own.copy() for own in self.matrix)
        self.factor, self.ordering = new_factor(self.matrix)
        self.lp = new_simplex(self.matrix)
        self.now = new_loaded(self.folding, self.terms, *owner.sizes)
        self.region = new_region(self.folding, owner.sizes[1])
        rows = len(self.lp.basic)
        reduces = rows >= REDUCE_FROM and not self.varies
        self.reduced_lp = ReducedLP(self.matrix, self.lp) if reduces else None
        self.lp.scalars[PIVOT_LIMIT] = min(self.lp.scalars[PIVOT_LIMIT], MAX_WORK / len(self.lp.z))
        self.is_large = rows >= LARGE
        self._from_neighbour = np.inf  # the usual sparse pivots from another scenario's basis
        self.sparse: SparsePivots | None = None
        if SPARSE_FROM <= rows < VAST and not (self.varies or len(self.region.members)):
            self.sparse = SparsePivots(self.matrix, self.factor, self.ordering, self.lp)
        self.session: Session | None = None
        self.deadline = np.inf
        self._each = 0.0  # seconds for a scenario, while the kernels are not compiled
        self.other_work = 0.0  # that of the reduced LP, in pivots of the full one

    def solve(self, x: Floats, xi: Floats, variants: Ints, order: Ints, out: Answers) -> None:
        while len(order) and not is_worth_compiling(solve_scenarios, len(order) * self._each):
            with without_kernels():
                start = now()
                self._by_solver(x, xi, variants, order[:1], out)
            order, self._each = order[1:], min(self._each or np.inf, now() - start)
        rest = self._by_sparse(x, xi, variants, order, out)
        if len(rest) and not self.is_large:
            reduces = self.reduced_lp and not out.bases[rest[:1] if len(out.bases) else []].any()
            (self._by_reduced if reduces else self._by_full)(x, xi, variants, rest, out)
        self._by_solver(x, xi, variants, order[out.status[order] == UNSOLVED], out)

    def _by_solver(self, x: Floats, xi: Floats, variants: Ints, order: Ints, out: Answers) -> None:
        for k in order:
            if self.varies:
                load_entries(self.matrix, self.varying, self.lp, xi[k])
                self.session = None
            lp = self.lp._replace(  # the kernel's own basis keeps its values and reduced costs
                z=self.lp.z.copy(), reduced=self.lp.reduced.copy(), basic=self.lp.basic[:0]
            )
            state, status = (self.folding, self.terms, self.now, lp, x), INFEASIBLE
            if load_one(*state, xi[k], variants[k]):
                status = self._by_highs(lp.z, lp.reduced)
                for _ in range(MAX_RELAXATIONS):
                    if status != INFEASIBLE or not relax_row(*state, variants[k]):
                        break
                    status = self._by_highs(lp.z, lp.reduced)
            out.status[k] = status
            record_one(*state, variants[k], out, k)

    def _by_full(self, x: Floats, xi: Floats, variants: Ints, order: Ints, out: Answers) -> None:
        data = self.matrix, self.folding, self.terms, self.factor, self.ordering, self.lp, self.now
        if self.varies:
            solve_varying(*data, x, xi, variants, order, self.region, out, self.varying)
        else:
            solve_scenarios(*data, x, xi, variants, order, self.region, out)

    def _by_sparse(self, x: Floats, xi: Floats, variants: Ints, order: Ints, out: Answers) -> Ints:
        """Solve for as long as sparse pivots pay, and return the scenarios that are left."""
        lp, without_bases, is_near = self.lp, out._replace(bases=out.bases[:0]), True
        while len(order) and self.sparse and self.sparse.is_worthwhile:
            k = order[0]
            if load_one(self.folding, self.terms, self.now, lp, x, xi[k], variants[k]):
                is_cold, before = lp.scalars[STATE] == COLD, lp.scalars[PIVOTS]
                if from_own := bool((is_near or is_cold) and len(out.bases) and out.bases[k].any()):
                    start_from(lp, out.bases[k])
                    lp.weight[:] = 1.0
                elif is_cold:
                    crash(self.matrix, self.folding, lp)
                for _ in range(SPARSE_TRIES):  # a poor basis on the way can look infeasible
                    self.sparse.approach(self.deadline)
                    violations = np.maximum(lp.lower - lp.z, lp.z - lp.upper) > lp.scalars[PRIMAL]
                    if np.count_nonzero(violations) <= FEW_VIOLATIONS:
                        break
                    lp.weight[:], lp.scalars[STATE] = 1.0, UNFACTORED
                pivots = lp.scalars[PIVOTS] - before
                if from_own:  # after a long step in x, the scenario before is the better start
                    is_near = pivots <= 1.5 * self._from_neighbour
                elif not is_cold:
                    self._from_neighbour = 0.5 * (pivots + min(self._from_neighbour, 4 * pivots))
                if not self.sparse.is_worthwhile:
                    break
            self._by_full(x, xi, variants, order[:1], without_bases)
            if len(out.bases) and out.status[k] == OPTIMAL:
                out.bases[k] = lp.side
            order = order[1:]
        return order

    def _by_reduced(self, x: Floats, xi: Floats, variants: Ints, order: Ints, out: Answers) -> None:
        small, lp, data = self.reduced_lp, self.lp, (self.folding, self.terms, self.now)
        assert small is not None
        lifted = lp._replace(basic=lp.basic[:0])
        while len(order):
            k, is_cold = order[0], lp.scalars[STATE] == COLD
            if (small.is_ready or is_cold) and load_one(*data, lp, x, xi[k], variants[k]):
                if not small.is_ready:
                    crash(self.matrix, self.folding, lp)
                elif small.solve():
                    out.status[k] = OPTIMAL
                    record_one(*data, lifted, x, variants[k], out, k)
                    if len(out.bases):
                        out.bases[k] = small.full_basis()
                    order = order[1:]
                    self.other_work += 2 * OVERHEAD
                    continue
            size = 1 if small.is_watching else len(self.region.members) or 8
            chunk, order = np.split(order, [size])
            limit = lp.scalars[PIVOTS] + lp.scalars[PIVOT_LIMIT]
            self._by_full(x, xi, variants, chunk, out)
            if np.all(out.status[chunk] == OPTIMAL):
                small.observe(self.factor, len(chunk))
            elif lp.scalars[PIVOTS] > limit and np.any(out.status[chunk] == UNSOLVED):
                self.is_large = True  # as along a year of storage, where presolve does far better
                return

    def _by_highs(self, z: Floats, reduced: Floats) -> int:
        lp, matrix = self.lp, self.matrix
        parts = matrix.row_value, matrix.row_column.astype(int), matrix.row_start.astype(int)
        M = sparse.csr_array(parts, shape=(len(lp.basic), len(z)))
        # HiGHS's tolerances are absolute, so bring the costs and the bounds to order 1.
        cost_scale, unit = cost_unit(lp.cost), _size_of(lp.lower, lp.upper)
        cost, (lower, upper) = lp.cost / cost_scale, widened(lp.lower / unit, lp.upper / unit)
        if self.session is None:
            zero = np.zeros(len(lp.basic))
            self.session = Session(
                Program(cost, M, zero, zero, lower, upper), "highs", threads=1, options=TIGHT
            )
        self.session.set_cost(np.arange(len(z)), cost)
        self.session.set_bounds(np.arange(len(z)), lower, upper)
        solution = self._in_time(self.session)
        if solution.outcome == Outcome.UNBOUNDED:
            return UNBOUNDED
        if solution.outcome == Outcome.OPTIMAL:
            solution = self._refined(self.session, solution, M, cost, (lower, upper))
            assert solution.z is not None
            assert solution.reduced_costs is not None
            z[:], reduced[:] = solution.z * unit, solution.reduced_costs * cost_scale
            return OPTIMAL
        if solution.outcome in (Outcome.INFEASIBLE, Outcome.INACCURATE):
            farkas = self.session.ray()
            # The duals of the elastic relaxation are a well conditioned Farkas ray.
            program, eye = self.session.program(), sparse.eye_array(M.shape[0])
            more = np.ones(2 * M.shape[0])
            elastic = replace(
                program,
                cost=np.append(0 * cost, more),
                A=sparse.hstack([M, eye, -eye], format="csr"),
                lower=np.append(lower, 0 * more),
                upper=np.append(upper, np.inf * more),
            )
            with Session(elastic, "highs", threads=1, options=TIGHT) as session:
                if self._take_ray(self._in_time(session).row_duals) or self._take_ray(farkas):
                    return INFEASIBLE
        raise SolverError(
            f"HiGHS could not solve a recourse problem (it ended {solution.outcome});"
            " the likely cause is coefficients of very different sizes.",
            self.session.program(),
        )

    def _refined(
        self,
        session: Session,
        found: Solution,
        M: Sparse,
        cost: Floats,
        bounds: tuple[Floats, Floats],
    ) -> Solution:
        """One step of iterative refinement, if a penalty on the residual would change the cost."""
        z = cast(Floats, found.z)
        residual, rows = M @ z, np.arange(M.shape[0])
        if np.abs(residual).sum() * np.abs(cost).max(initial=0.0) <= 1e-9 * np.abs(cost * z).sum():
            return found
        session.set_bounds(np.arange(len(z)), *(ZOOM * (side - z) for side in bounds))
        session.set_row_bounds(rows, -ZOOM * residual, -ZOOM * residual)
        step = self._in_time(session)
        session.set_row_bounds(rows, 0.0, 0.0)
        if step.outcome != Outcome.OPTIMAL or step.z is None:  # it is feasible only to a tolerance
            return found
        return replace(step, z=z + step.z / ZOOM)

    def _in_time(self, session: Session) -> Solution:
        left = max(self.deadline - now(), 0.0) if self.deadline < np.inf else None
        solution = session.solve(time_limit=left).unless_interrupted()
        if solution.outcome == Outcome.STOPPED and left is not None:
            raise TimeoutError
        return solution

    def _take_ray(self, ray: Floats | None) -> bool:
        """Keep a solver's multipliers of the rows of M if they prove infeasibility."""
        if ray is None or not ray.any():
            return False
        self.lp.row[-len(ray) :] = -ray / np.abs(ray).max()
        return bool(dual_value(self.matrix, self.lp, self.lp.row, 0.0) > 0)


def _size_of(lower: Floats, upper: Floats) -> float:
    """Return the typical size of the forcing bounds, or else of the bound nearest to 0."""
    if len(forcing := np.append(lower[lower > 0], -upper[upper < 0])):
        return float(max(np.sqrt(np.median(forcing) * forcing.max()), 1e-3 * forcing.max()))
    sizes = np.abs(np.append(lower, upper))
    return float(min(sizes[(sizes > 0) & (sizes < np.inf)], default=1.0))
