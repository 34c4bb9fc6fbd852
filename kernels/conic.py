"""The recourse kernel's counterpart for rows in second-order cones, on Clarabel.

An interior point cannot settle a program on the very edge of feasibility. So a point that is not
cleanly solved gets a second program, for the least violation of its rows: the duals of that are
the ray, and a violation within the tolerance is forgiven.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.kernels.arrays import Floats, Ints, Mask, Sparse
from gridhedge.kernels.batch import Terms
from gridhedge.kernels.jit import run_each
from gridhedge.kernels.recourse import Batch, Sums
from gridhedge.kernels.row_cones import RowCones
from gridhedge.kernels.solvers import Cones, Program, SolverError

FORGIVEN = 1e-7  # of the size of the right-hand side
ACCURATE = 1e-7  # the residuals and the gap of an answer that counts, where 1e-9 was asked for
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"equilibrate_enable": False},
    {"static_regularization_constant": 1e-11},
)


class _Answer(NamedTuple):
    """If there is no recourse, the cost is inf and the duals are a ray that gains `violation`."""

    cost: float
    violation: float
    y: Floats
    duals: Floats


class ConicRecourse:
    """Like `RecourseLP`. Clarabel's form is  b − A y ∈ K,  where b = offset − `gather` r."""

    def __init__(
        self,
        F: Sparse,
        equality: Mask,
        y_bounds: tuple[Floats, Floats],
        terms: Terms,
        sizes: tuple[int, int],
        cones: RowCones,
    ) -> None:
        (m, n), (lower, upper) = F.shape, y_bounds
        self.terms, self.sizes, self.work = terms, sizes, 3000 * F.nnz
        largest, fallback = abs(F).max(axis=1).toarray().ravel() if n else np.zeros(m), np.zeros(m)
        np.maximum.at(fallback, terms.row, np.abs(terms.value))
        size = cones.levelled(largest, fallback)
        rows = sparse.diags_array(1 / np.where(size > 0, size, 1.0), format="csr")
        plain = np.setdiff1d(np.flatnonzero(~equality), cones.rows)
        fixed = lower == upper
        low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        eye, none = sparse.eye_array(n, format="csr"), sparse.csr_array((n, m))
        parts = [rows[equality], none[fixed], rows[plain], none[low], none[high], rows[cones.rows]]
        on_y = [part @ F for part in parts]
        on_y[1], on_y[3], on_y[4] = eye[fixed], eye[low], -eye[high]
        offsets = [np.zeros(part.shape[0]) for part in parts]
        offsets[1], offsets[3], offsets[4] = -lower[fixed], -lower[low], upper[high]
        self.gather, self.A = sparse.vstack(parts, format="csr"), -sparse.vstack(on_y, format="csc")
        self.offset, self.cones = np.concatenate(offsets), cones
        self.equal, self.linear = (
            int(equality.sum() + fixed.sum()),
            self.A.shape[0] - len(cones.rows),
        )
        # Adding this to a slack moves it inside every cone but that of the equalities.
        self.inward = 1.0 * (np.diff(self.gather.indptr) > 0)
        self.inward[: self.equal] = self.inward[self.linear :] = 0.0
        self.inward[self.linear + cones.starts] = 1.0
        self._workers: dict[int, _Worker] = {}

    def solve(
        self,
        x: Floats,
        points: Floats,
        variants: Ints,
        *,
        threads: int = 1,
        slot: int = 0,
        sums: Sums | None = None,
        **wanted: bool,
    ) -> Batch:
        """`slot` has no bearing, since an interior point has no warm start."""
        count, threads = len(points), max(min(threads, len(points)), 1)
        widths = {"gradients": self.sizes[0], "slopes": self.sizes[1]}
        widths |= {"duals": self.gather.shape[1], "recourse": self.A.shape[1]}
        out = {name: np.zeros((count * wanted.get(name, False), n)) for name, n in widths.items()}
        cost, violation = np.zeros((2, count))

        def work(thread: int) -> Floats:
            summed = np.zeros((sums.count if sums else 0, self.sizes[0]))
            for k in range(thread, count, threads):
                found, own = self._one(self._workers[thread], x, points[k], int(variants[k]))
                cost[k], violation[k] = found.cost, found.violation
                for name, table in out.items():
                    table[k : k + 1] = own[name]
                if sums and np.isfinite(found.cost):
                    summed[sums.group[k]] += sums.share[k] * own["gradients"]
            return summed

        for thread in set(range(threads)) - self._workers.keys():
            self._workers[thread] = _Worker(self)
        return Batch(cost, violation, sums=np.sum(run_each(work, range(threads)), axis=0), **out)

    def _one(
        self, worker: "_Worker", x: Floats, point: Floats, variant: int
    ) -> tuple[_Answer, dict[str, Floats]]:
        terms, (x_size, width) = self.terms, self.sizes
        own = np.concatenate([np.arange(*span) for span in terms.spans[variant].astype(int)])
        row, j, k, value = (a[own] for a in (terms.row, terms.x_index, terms.xi_index, terms.value))
        at_x, at_xi = np.append(x, 1.0)[j], np.append(point, 1.0)[k]
        r = np.bincount(row, value * at_x * at_xi, self.gather.shape[1])
        own, weight = np.arange(*terms.price_spans[variant].astype(int)), terms.weight[variant]
        column, priced, price = terms.price_column[own], terms.price_xi[own], terms.price_value[own]
        d = terms.costs[terms.cost_of[variant]] + np.bincount(
            column, price * point[priced], self.A.shape[1]
        )
        found = worker.solve(weight * d, self.offset - self.gather @ r)
        duals = self.gather.T @ found.duals
        slopes = np.bincount(k, duals[row] * value * at_x, width + 1)[:-1]
        if np.isfinite(found.cost):
            slopes = slopes + np.bincount(priced, weight * price * found.y[column], width)
        gradients = np.bincount(j, duals[row] * value * at_xi, x_size + 1)[:-1]
        answers = slopes, gradients, duals, found.y
        names = "slopes", "gradients", "duals", "recourse"
        return found, {name: np.asarray(a, float) for name, a in zip(names, answers, strict=True)}


class _Worker:
    """One thread's solvers, which keep their symbolic factors from point to point."""

    def __init__(self, owner: ConicRecourse) -> None:
        import clarabel

        self.owner, A, equal = owner, owner.A, owner.equal
        conic = [clarabel.SecondOrderConeT(int(size)) for size in owner.cones.sizes]
        zero, positive = clarabel.ZeroConeT, clarabel.NonnegativeConeT
        # For the least violation t: each equality twice, and then t ≥ 0 and the other rows.
        give = np.concatenate([np.ones(2 * equal + 1), owner.inward[equal:]])
        rows = sparse.vstack([A[:equal], -A[:equal], 0 * A[:1], A[equal:]])
        self._forms = {
            False: (A, [zero(equal), positive(owner.linear - equal), *conic]),
            True: (
                sparse.hstack([rows, sparse.csc_array(-give[:, None])], format="csc"),
                [positive(owner.linear + equal + 1), *conic],
            ),
        }
        self._solvers: dict[tuple[bool, int], Any] = {}

    def solve(self, d: Floats, b: Floats) -> _Answer:
        owner, money, equal = self.owner, _typical(d), self.owner.equal
        unit = _typical(np.where(owner.inward > 0, np.minimum(b, 0.0), b))
        d, b, nothing = d / money, b / unit, np.full(len(d), np.nan)
        found = self._run(False, d, b, 1)
        if not _is_solved(found):
            sides = np.concatenate([b[:equal], -b[:equal], [0.0], b[equal:]])
            least = self._run(True, np.append(0 * d, 1.0), sides, len(ATTEMPTS))
            if not _is_solved(least):
                raise self._failure(least, d, b)
            if least.obj_val_dual > FORGIVEN:
                z = np.array(least.z)
                ray = np.append(z[:equal] - z[equal : 2 * equal], z[2 * equal + 1 :])
                return _Answer(np.inf, unit * least.obj_val_dual, nothing, ray)
            if str(found.status) == "DualInfeasible":
                return _Answer(-np.inf, 0.0, nothing, 0 * b)
            found = self._run(False, d, b, len(ATTEMPTS))
            if not _is_solved(found):  # move the rows to a point that is just inside them
                slack = b - owner.A @ np.array(least.x)[:-1]
                eased = b + (least.obj_val + FORGIVEN) * owner.inward
                eased[:equal] -= slack[:equal]
                found = self._run(False, d, eased, len(ATTEMPTS))
            if not _is_solved(found):
                raise self._failure(found, d, b)
        y, z = np.array(found.x), np.array(found.z)
        return _Answer(-money * unit * float(b @ z), 0.0, unit * y, money * z)

    def _run(self, elastic: bool, d: Floats, b: Floats, attempts: int) -> Any:
        import clarabel

        for attempt in range(attempts):
            if (solver := self._solvers.get((elastic, attempt))) is None:
                settings, (A, cones) = clarabel.DefaultSettings(), self._forms[elastic]
                options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
                options |= {"verbose": False, "presolve_enable": False, "max_threads": 1}
                for name, value in (options | ATTEMPTS[attempt]).items():
                    setattr(settings, name, value)
                P = sparse.csc_array((len(d), len(d)))
                solver = clarabel.DefaultSolver(P, d, A, b, cones, settings)
                self._solvers[elastic, attempt] = solver
            else:
                solver.update(q=d, b=b)
            if _is_solved(found := solver.solve()):
                break
        return found

    def _failure(self, found: Any, d: Floats, b: Floats) -> SolverError:
        own, free = self.owner, np.full(len(d), np.inf)
        A, linear = own.A.tocsr(), own.linear
        lower = np.where(np.arange(linear) < own.equal, b[:linear], -np.inf)
        cones = Cones(-A[linear:], b[linear:], tuple(own.cones.sizes.tolist()))
        return SolverError(
            f"Clarabel could not settle a recourse problem (its status is {found.status}); the"
            " likely cause is coefficients of very different sizes.",
            Program(d, A[:linear], lower, b[:linear], -free, free, cones=cones),
        )


def _is_solved(found: Any) -> bool:
    gap = abs(found.obj_val - found.obj_val_dual) / max(abs(found.obj_val), 1.0)
    status = str(found.status)
    return status == "Solved" or (
        status == "AlmostSolved" and max(gap, found.r_prim, found.r_dual) <= ACCURATE
    )


def _typical(values: Floats) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes[sizes >= 1e-4 * sizes.max()])) if len(sizes) else 1.0
