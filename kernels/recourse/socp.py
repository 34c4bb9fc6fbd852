"""Evaluate an SOCP recourse function on a batch of scenarios.

Where the solution of the LP relaxation satisfies the cones, that vertex is optimal. Elsewhere the
interior-point kernel gives a dual value, which is a lower bound, and a primal value, which is an
upper bound.

An interior-point method is unreliable on a program that is barely feasible. So a scenario that is
not solved accurately gets an elastic relaxation, which minimises the violation of its rows. The
duals of that are the Farkas ray, and a violation within tolerance counts as feasible. Clarabel
takes the programs on which the kernel fails.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse, kernel_array
from gridhedge.kernels.base.cone_rows import RowCones
from gridhedge.kernels.base.jit import each_of
from gridhedge.kernels.conic.ipm import Conic, prepare, solve_each
from gridhedge.kernels.conic.ldl import Pattern
from gridhedge.kernels.lp.standard_form import equilibrate
from gridhedge.kernels.recourse.loading import Terms
from gridhedge.kernels.recourse.lp import Batch, RecourseLP, Sums
from gridhedge.kernels.solvers import Cones, Outcome, Program, SolverError, solve_program
from gridhedge.kernels.solvers.certificates import cost_unit

TOLERANCE = 1e-7  # on feasibility, relative to the terms that a Farkas ray sums
ACCURATE = 1e-7  # the largest relative residual of a solution that is accepted
GAP = 1e-6  # the largest duality gap, relative to the terms of the cost
FAR = 1e5  # times the typical right-hand side
HOPELESS = 1e-2  # a residual that no other regularisation will fix, as in an infeasible program
REGULARISATIONS = (1e-12, 1e-6), (1e-11, 1e-8), (1e-12, 3e-5)  # static, for each attempt
CLARABEL_OPTIONS = {"tol_gap_abs": 1e-10, "tol_feas": 1e-9}
VALUES_AT_ONCE = 1 << 20
FAILURE = (
    "Clarabel could not solve a recourse problem with cones; the likely cause is coefficients of"
    " very different sizes, or cones with no strictly feasible point."
)


class _ConicForm:
    """min c'y over  b − A y ∈ K:  `equal` zeros, nonnegative rows, and then cones."""

    def __init__(self, A: Sparse, equal: int, sizes: Ints) -> None:
        self.A, self.equal, self.sizes = A, equal, sizes
        self.linear = A.shape[0] - int(sizes.sum())
        self.heads = self.linear + np.cumsum(sizes) - sizes

    @cached_property
    def _prepared(self) -> tuple[Conic, Pattern] | None:
        return prepare(self.A, self.equal, self.sizes)

    def solve(self, C: Floats, B: Floats) -> tuple[Floats, Floats, Mask]:
        """y and the duals for each row of C and B, and whether they are accurate."""
        Y, Z, errors = np.zeros(C.shape), np.zeros(B.shape), np.full(len(C), np.inf)
        for regularisation in REGULARISATIONS if self._prepared else ():
            if not len(todo := np.flatnonzero(errors > ACCURATE)):
                break
            assert self._prepared is not None
            c, b, y, z = (kernel_array(table[todo]) for table in (C, B, Y, Z))
            error = solve_each(*self._prepared, c, b, y, z, np.array(regularisation))
            Y[todo], Z[todo], errors[todo] = y, z, error
            errors[todo[error > HOPELESS]] = -np.inf
        return Y, Z, np.abs(errors) <= ACCURATE

    def without_opposed_duals(self, Z: Floats) -> Floats:
        """Subtract the common part from the duals of a variable's lower and upper bounds.

        On a fixed variable (l = u), such as the output of a unit that is not built, an
        interior-point method makes both duals huge, and the cut useless. A'z stays as it is, and
        the dual value cannot fall.
        """
        up, down = self._singletons
        above, below = Z @ up, Z @ down
        both = np.minimum(above, below)
        for side, push in ((up, above), (down, below)):
            Z = Z * (1 - np.divide(both, push, out=0 * both, where=both > 0) @ side.sign().T)
        return Z

    @cached_property
    def _singletons(self) -> tuple[Sparse, Sparse]:
        """The sizes of the positive and of the negative entries, in singleton inequalities."""
        single = np.diff(self.A.indptr) == 1
        single[: self.equal] = single[self.linear :] = False
        own = sparse.diags_array(single.astype(float), format="csr") @ self.A
        return own.maximum(0), (-own).maximum(0)

    def with_near_bounds(self, B: Floats) -> Floats:
        """Tighten the inequalities and cones with a vast slack at y = 0. This is a restriction."""
        is_bound = np.zeros(B.shape[1], bool)
        is_bound[self.equal : self.linear] = is_bound[self.heads] = True
        return np.where(is_bound & (B > FAR), FAR, B)

    def violations(self, B: Floats, Y: Floats) -> Floats:
        """Return the violation of each row. That of a cone is in its first row."""
        slack = B - (self.A @ Y.T).T
        squares = slack**2
        squares[:, self.heads] = 0.0
        slack[:, : self.equal] = -np.abs(slack[:, : self.equal])
        heads = slack[:, self.heads] - np.sqrt(np.add.reduceat(squares, self.heads, axis=1))
        slack[:, self.linear :], slack[:, self.heads] = 0.0, heads
        return np.asarray(np.maximum(-slack, 0.0))

    def program(self, c: Floats, b: Floats) -> Program:
        A, linear, free = self.A, self.linear, np.full(len(c), np.inf)
        lower = np.where(np.arange(linear) < self.equal, b[:linear], -np.inf)
        cones = Cones(-A[linear:], b[linear:], tuple(self.sizes.tolist()))
        return Program(c, A[:linear], lower, b[:linear], -free, free, cones=cones)

    def by_kernel(self, c: Floats, b: Floats) -> tuple[Floats, Floats] | None:
        near = self.with_near_bounds(b[None])
        Y, Z, solved = self.solve(c[None], near)
        far = near[0] < b
        is_slack = Z[0, far].max(initial=0.0) * FAR <= 10 * ACCURATE
        return (Y[0], self.without_far_duals(Z, far[None])[0]) if solved[0] and is_slack else None

    def without_far_duals(self, Z: Floats, far: Mask) -> Floats:
        """The duals without those of the `far` inequalities and cones."""
        far = far.copy()
        far[:, self.linear :] = far[:, self.heads].repeat(self.sizes, axis=1)
        return np.where(far, 0.0, Z)

    def by_solver(self, c: Floats, b: Floats) -> tuple[Floats, Floats] | Outcome:
        cost_scale = cost_unit(c)
        try:
            solution = solve_program(
                self.program(c / cost_scale, b), "clarabel", threads=1, options=CLARABEL_OPTIONS
            ).unless_interrupted()
        except SolverError:
            return Outcome.INACCURATE
        if solution.z is None or solution.row_duals is None or solution.cone_duals is None:
            return solution.outcome
        if solution.bound == -np.inf:
            return Outcome.INACCURATE
        return solution.z, cost_scale * np.append(-solution.row_duals, solution.cone_duals)


class ConicRecourse:
    """Like `RecourseLP`. In its form, b = offset − `gather` r, and y is in the units `unit`."""

    def __init__(
        self,
        F: Sparse,
        equality: Mask,
        y_bounds: tuple[Floats, Floats],
        terms: Terms,
        sizes: tuple[int, int],
        cones: RowCones,
    ) -> None:
        (m, n), self.terms, self.sizes, self.work = F.shape, terms, sizes, 1000 * F.nnz + 1
        self.linear = RecourseLP(F, equality, y_bounds, terms, sizes)
        self.linear.folding.sense[np.delete(cones.rows, cones.starts)] = 0  # they bound nothing
        self.order = self.linear.order
        self._backoff = self._calls = 0
        self.cones_are_inactive = False  # whether the LP relaxation solved all of the last call
        self.unit = equilibrate(F, np.zeros(n))[1]
        self.unit /= _typical(self.unit[None])[0]
        F = F @ sparse.diags_array(self.unit)
        lower, upper = (side / self.unit for side in y_bounds)
        largest, fallback, entries = np.zeros(m), np.zeros(m), sparse.coo_array(F)
        np.maximum.at(largest, entries.row, np.abs(entries.data))
        np.maximum.at(fallback, terms.row, np.abs(terms.value))
        size = cones.levelled(largest, fallback)
        rows = sparse.diags_array(1 / np.where(size > 0, size, 1.0), format="csr")
        plain, fixed = np.setdiff1d(np.flatnonzero(~equality), cones.rows), lower == upper
        low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        eye, none = sparse.eye_array(n, format="csr"), sparse.csr_array((n, m))
        parts = [rows[equality], none[fixed], rows[plain], none[low], none[high], rows[cones.rows]]
        on_y = [part @ F for part in parts]
        on_y[1], on_y[3], on_y[4] = eye[fixed], eye[low], -eye[high]
        offsets = [np.zeros(part.shape[0]) for part in parts]
        offsets[1], offsets[3], offsets[4] = -lower[fixed], -lower[low], upper[high]
        self.gather, self.offset = sparse.vstack(parts, format="csr"), np.concatenate(offsets)
        equal, linear = int(equality.sum() + fixed.sum()), len(self.offset) - len(cones.rows)
        self.form = _ConicForm(-sparse.vstack(on_y, format="csr"), equal, cones.sizes)
        # Adding this to a slack moves it inside every cone but that of the equalities.
        self.inward = np.ones(len(self.offset))
        self.inward[:equal] = self.inward[linear:] = 0.0
        self.inward[linear + cones.starts] = 1.0
        self.lower, self.upper = lower, upper
        self._on_rows = np.asarray(abs(self.gather).sum(axis=1) > 0)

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
        **wanted: bool,
    ) -> Batch:
        """Like `RecourseLP.solve`. `slot` is ignored, and `seconds` limits only the LPs."""
        linear = self._lp_relaxation(x, scenarios, variants, threads, seconds)
        self.cones_are_inactive = linear is not None
        count = len(scenarios)
        step = max(VALUES_AT_ONCE // (len(self.offset) + len(self.terms.row)), 1)
        step, chunks = max(min(step, -(-count // threads)), 1), []
        for variant in np.unique(variants):
            chunk = np.flatnonzero(variants == variant)
            chunks += np.split(chunk, np.arange(step, len(chunk), step))
        widths = {"gradients": self.sizes[0], "slopes": self.sizes[1]}
        widths |= {"duals": self.gather.shape[1], "recourse": len(self.unit)}
        out = {name: np.zeros((count * wanted.get(name, False), n)) for name, n in widths.items()}
        cost, violation, gap = np.zeros((3, count))
        sums_shape = sums.count if sums else 0, len(x)

        def work(chunk: Ints) -> Floats:
            vertices = linear and Batch(*(t[chunk] if len(t) else t for t in vars(linear).values()))
            found = self._at(np.append(x, 1.0), scenarios[chunk], int(variants[chunk[0]]), vertices)
            cost[chunk], violation[chunk], gap[chunk] = (
                found.cost,
                found.violation,
                found.duality_gap,
            )
            for name, table in out.items():
                if len(table):
                    table[chunk] = getattr(found, name)
            summed, feasible = np.zeros(sums_shape), np.isfinite(found.cost)
            if sums:
                shares = sums.share[chunk, None] * found.gradients
                np.add.at(summed, sums.group[chunk[feasible]], shares[feasible])
            return summed

        summed = sum(each_of(chunks, work, threads), np.zeros(sums_shape))
        return Batch(cost, violation, sums=summed, duality_gap=gap, **out)

    def _lp_relaxation(
        self, x: Floats, scenarios: Floats, variants: Ints, threads: int, seconds: float | None
    ) -> Batch | None:
        """Solve without the cones. Each call in which that solves no scenario doubles the wait."""
        self._calls += 1
        if self._calls < 1 << self._backoff:
            return None
        self._calls, self._backoff = 0, self._backoff + 1
        wanted: dict[str, Any] = {"threads": threads, "duals": True, "recourse": True}
        return self.linear.solve(x, scenarios, variants, seconds=seconds, **wanted)

    def _at(self, x: Floats, scenarios: Floats, variant: int, vertices: Batch | None) -> Batch:
        terms, xi = self.terms, np.column_stack([scenarios, np.ones(len(scenarios))])
        own = np.concatenate([np.arange(*span) for span in terms.spans[variant].astype(int)])
        row, j, k = (a[own].astype(int) for a in (terms.row, terms.x_index, terms.xi_index))
        value, in_D = terms.value[own], slice(*terms.D_spans[variant])
        H = sparse.csr_array((value * x[j], (row, k)), (self.gather.shape[1], xi.shape[1]))
        places = terms.D_xi[in_D].astype(int), terms.D_column[in_D].astype(int)
        D = sparse.csr_array((terms.D_value[in_D], places), (xi.shape[1], len(self.unit)))
        C = terms.weight[variant] * (terms.costs[terms.cost_of[variant]] + xi @ D) * self.unit
        B = self.offset - (self.gather @ (H @ xi.T)).T
        answers = np.zeros((3, len(C))), np.zeros(C.shape), np.zeros((len(C), H.shape[0]))
        (cost, violation, gap), Y, duals = answers
        rest = np.ones(len(C), bool)
        if vertices:
            cost[:], violation[:], duals[:] = vertices.cost, vertices.violation, vertices.duals
            Y[:], form = vertices.recourse / self.unit, self.form
            allowed = (abs(form.A[form.heads]) @ np.abs(Y.T)).T + np.abs(B[:, form.heads])
            holds = (form.violations(B, Y)[:, form.heads] <= 1e-3 * ACCURATE * allowed).all(axis=1)
            rest = ~holds & (cost < np.inf)
            self._backoff *= bool(rest.all())
        if rest.any():
            self.cones_are_inactive = False
            cost[rest], violation[rest], gap[rest], Y[rest], duals[rest] = self._interior(
                C[rest], B[rest]
            )
        Y, feasible = Y * self.unit, np.isfinite(cost)
        slopes = duals @ H + terms.weight[variant] * np.where(feasible[:, None], Y, 0.0) @ D.T
        by_entry = sparse.csr_array((value, (np.arange(len(j)), j)), (len(j), len(x)))
        gradients = ((duals[:, row] * xi[:, k]) @ by_entry)[:, :-1]
        return Batch(cost, violation, slopes[:, :-1], duals, Y, gradients, gradients[:0], gap)

    def _interior(self, C: Floats, B: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The cost, the violation, the duality gap, y and the duals of the rows."""
        form = self.form
        # A bound with a large slack says nothing of the size of y, and nor does y ≥ 1e-15.
        forcing = np.where(self.inward > 0, np.minimum(B, 0.0), B)
        cost_scale, size = _typical(C), np.maximum(_typical(forcing, 10 / FAR), 10 / FAR)
        C, B = C / cost_scale[:, None], B / size[:, None]
        near = form.with_near_bounds(B)
        Y, Z, solved = form.solve(C, near)
        Z, status = form.without_far_duals(Z, near < B), np.zeros(len(C))
        lower, upper, terms = self._bounds(C, B, Y, Z, size)
        # At a cost of 0 no relative residual is small, but the bounds of a feasible y can meet.
        is_closed = np.abs(upper - lower) <= 0.1 * GAP * terms
        solved |= is_closed & (form.violations(B, Y).max(axis=1) <= 1e-3 * ACCURATE)
        for i in np.flatnonzero(~(solved & (upper - lower <= GAP * terms))):
            status[i], Y[i], Z[i] = self._fallback(C[i], B[i], bool(solved[i]))
        feasible = status == 0
        Z[feasible] = form.without_opposed_duals(Z[feasible])
        own = C[feasible], B[feasible], Y[feasible], Z[feasible], size[feasible]
        lower, upper = status.copy(), status.copy()
        lower[feasible], upper[feasible], _ = self._bounds(*own)
        if np.any(lower[feasible] == -np.inf):
            i = np.flatnonzero(feasible & (lower == -np.inf))[0]
            raise SolverError(FAILURE, form.program(C[i], B[i]))
        gap = np.maximum(np.subtract(upper, lower, out=0 * size, where=feasible), 0.0)
        violation = np.where(status == np.inf, -size * (B * Z).sum(axis=1), 0.0)
        duals = np.where(feasible, cost_scale, 1.0)[:, None] * (Z @ self.gather)
        Y = np.clip(Y * size[:, None], self.lower, self.upper)
        return cost_scale * size * lower, violation, cost_scale * size * gap, Y, duals

    def _bounds(
        self, C: Floats, B: Floats, Y: Floats, Z: Floats, size: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the dual value, the primal value, and the size of the cost's terms.

        The first takes each reduced cost at the bound that its sign selects, clipped to about |y|
        from y if it is next to 0. The second adds each row's violation, times the size of its dual.
        """
        lower, upper = (side / size[:, None] for side in (self.lower, self.upper))
        Y, Z = np.clip(Y, lower, upper), Z * self._on_rows
        reduced, least = C + Z @ self.form.A, np.abs(C).min(axis=1, where=C != 0, initial=1.0)
        noise = 100 * ACCURATE * (np.abs(Z) @ abs(self.form.A) + np.abs(C) + 1.0)
        ends, reach = np.where(reduced > 0, lower, upper), np.abs(Y) + 1.0
        ends = np.where(np.abs(reduced) <= noise, np.clip(ends, Y - reach, Y + reach), ends)
        return (
            (reduced * ends).sum(axis=1) - (B * Z).sum(axis=1),
            (C * Y).sum(axis=1) + (np.abs(Z) * self.form.violations(B, Y)).sum(axis=1),
            np.abs(C * Y).sum(axis=1) + 0.1 * least,
        )

    def _fallback(self, c: Floats, b: Floats, is_feasible: bool) -> tuple[float, Floats, Floats]:
        """Return 0 with y and its duals, inf with a Farkas ray, or −inf if unbounded below."""
        form, equal, nothing = self.form, self.form.equal, np.full(len(c), np.nan)
        if is_feasible and not isinstance(found := form.by_solver(c, b), Outcome):
            return 0.0, *found
        sides = np.concatenate([b[:equal], -b[:equal], [0.0], b[equal:]])
        elastic = np.append(0 * c, 1.0), sides
        least = self._elastic.by_kernel(*elastic) or self._elastic.by_solver(*elastic)
        if not isinstance(least, Outcome):
            y, z = least
            is_ray = z[2 * equal] < 0.5  # else t ≥ 0 is what binds, and the other duals are noise
            if is_ray and -sides @ z > TOLERANCE * (np.abs(sides) @ np.abs(z) + 0.1):
                ray = np.append(z[:equal] - z[equal : 2 * equal], z[2 * equal + 1 :])
                return np.inf, nothing, ray
            relaxed = b + (max(y[-1], 0.0) + 0.1 * TOLERANCE) * self.inward  # y is interior
            relaxed[:equal] = (form.A @ y[:-1])[:equal]
            for rhs, is_relaxed in ((b, False), (relaxed, True)):
                found = (is_relaxed and form.by_kernel(c, rhs)) or form.by_solver(c, rhs)
                if found is Outcome.UNBOUNDED:
                    return -np.inf, nothing, 0 * b
                if not isinstance(found, Outcome):
                    return 0.0, *found
        raise SolverError(FAILURE, form.program(c, b))

    @cached_property
    def _elastic(self) -> _ConicForm:
        """The elastic relaxation, min t: each equality twice, t ≥ 0, and the other rows."""
        A, equal = self.form.A, self.form.equal
        give = np.concatenate([np.ones(2 * equal + 1), self.inward[equal:]])
        rows = sparse.vstack([A[:equal], -A[:equal], sparse.csr_array((1, A.shape[1])), A[equal:]])
        return _ConicForm(
            sparse.hstack([rows, sparse.csr_array(-give[:, None])], "csr"), 0, self.form.sizes
        )


def _typical(rows: Floats, least: float = 1e-9) -> Floats:
    """The geometric mean of the sizes in each row, of those from `least` times the largest."""
    sizes = np.abs(rows)
    counts = sizes > least * sizes.max(axis=1, initial=0.0)[:, None]
    logs = np.log(np.where(counts, sizes, 1.0)).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return np.asarray(np.exp(logs))
