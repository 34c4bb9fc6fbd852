"""A problem with its periods laid out in one matrix, for SciPy's solvers and for Clarabel."""

from typing import Any

import numpy as np
import scipy  # which loads its optimisers only once they are used
from scipy import sparse

from gridhedge.formulations.problem import TwoStage
from gridhedge.kernels.arrays import Floats, Sparse

ENTRIES_AT_ONCE = 3000  # of F, over the points that share one LP
TIGHT = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-9}


class Undecided(RuntimeError):
    """A solver gave no verdict."""


class Flat:
    """min (d + Dξ)'y  over  on_x(ξ) x + F y ≥ G ξ − e."""

    def __init__(self, problem: TwoStage) -> None:
        periods, link, self.first = problem._periods, problem._linking, problem._first
        (m, k), count = periods[0].G.shape, len(periods)

        def stacked(name: str, join: Any) -> Sparse:
            own = join([getattr(period, name) for period in periods])
            return sparse.vstack([own, *([getattr(link, name)] if link else [])], format="csr")

        self.F, self.G = (stacked(name, sparse.block_diag) for name in "FG")
        self.E = stacked("E", sparse.vstack)
        self.e = np.concatenate([*(p.e for p in periods), link.e if link else []])
        self.equal = np.append(np.tile(problem._equality, count), link.equality if link else []) > 0
        self.d = np.concatenate([p.weight * p.d for p in periods])
        self.D = sparse.block_diag([p.weight * p.D for p in periods], format="csr")
        self.lower, self.upper = (np.tile(side, count) for side in problem._y_bounds)
        each = (
            (p.Gx.row + t * m, p.Gx.x_index, p.Gx.xi_index + t * k, p.Gx.value)
            for t, p in enumerate(periods)
        )
        self._products = [np.concatenate(own) for own in zip(*each, strict=True)]
        self.cones, self.sizes = problem._cones.repeated(count, m)

    def on_x(self, xi: Floats) -> Sparse:
        row, j, k, value = self._products
        return self.E - sparse.csr_array((value * xi[k], (row, j)), self.E.shape)

    def needs(self, x: Floats, xi: Floats) -> Floats:
        """What F y must reach."""
        row, j, k, value = self._products
        products = np.bincount(row, value * x[j] * xi[k], len(self.e))
        return np.asarray(self.G @ xi + products - self.e - self.E @ x)

    def costs(self, x: Floats, points: Floats) -> Floats:
        """Q(x, ξ) for each row. Small LPs are solved many at a time."""
        if len(self.sizes):
            return np.array([self._conic_cost(x, xi) for xi in points])
        step = max(ENTRIES_AT_ONCE // (self.F.nnz + 1), 1)
        parts = (self._costs(x, points[k : k + step]) for k in range(0, len(points), step))
        return np.concatenate([np.zeros(0), *parts])

    def _costs(self, x: Floats, points: Floats) -> Floats:
        count, prices = len(points), self.d + points @ self.D.T
        F, equal = sparse.block_diag([self.F] * count, format="csr"), np.tile(self.equal, count)
        needs = np.concatenate([self.needs(x, xi) for xi in points])
        size = np.maximum(abs(F).max(axis=1).toarray().ravel(), 0.0)
        scale = 1 / np.where(size > 0, size, 1.0)
        F, needs, money = sparse.diags_array(scale) @ F, scale * needs, _middle(prices)
        bounds = np.tile([self.lower, self.upper], count).T
        data = -F[~equal], -needs[~equal], F[equal], needs[equal], bounds
        for presolve in (True, False):  # presolve cannot tell unbounded from infeasible
            found = scipy.optimize.linprog(
                prices.ravel() / money, *data, options=TIGHT | {"presolve": presolve}
            )
            if found.status == 0:
                return np.asarray((prices * found.x.reshape(count, -1)).sum(axis=1))
            if count > 1:
                return np.concatenate([self._costs(x, half) for half in np.array_split(points, 2)])
        if found.status not in (2, 3):
            raise Undecided(found.message)
        has_point = found.status == 3 or scipy.optimize.linprog(0 * self.d, *data).status == 0
        return np.array([-np.inf if has_point else np.inf])

    def _conic_cost(self, x: Floats, xi: Floats) -> float:
        import clarabel

        prices, needs = self.d + self.D @ xi, self.needs(x, xi)
        plain, eye = (
            np.setdiff1d(np.flatnonzero(~self.equal), self.cones),
            sparse.eye_array(len(prices), format="csr"),
        )
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        A = [self.F[self.equal], self.F[plain], eye[low], -eye[high], self.F[self.cones]]
        b = [needs[self.equal], needs[plain], self.lower[low], -self.upper[high], needs[self.cones]]
        cones = [clarabel.ZeroConeT(len(b[0])), clarabel.NonnegativeConeT(sum(map(len, b[1:4])))]
        cones += [clarabel.SecondOrderConeT(int(size)) for size in self.sizes]
        settings, none = clarabel.DefaultSettings(), sparse.csc_array((len(prices),) * 2)
        settings.verbose, settings.max_threads = False, 1
        data = prices / _middle(prices), -sparse.vstack(A, format="csc"), -np.concatenate(b)
        found = clarabel.DefaultSolver(none, *data, cones, settings).solve()
        status = str(found.status)
        if status == "Solved" or (
            status == "AlmostSolved" and max(found.r_prim, found.r_dual) < 1e-6
        ):
            return float(prices @ found.x)
        if status not in ("PrimalInfeasible", "DualInfeasible"):
            raise Undecided(f"Clarabel ended as {status}")
        return np.inf if status == "PrimalInfeasible" else -np.inf

    def least(
        self, points: Floats, on_more: Floats, on_costs: Floats, more: tuple[Floats, Floats]
    ) -> tuple[float, Floats]:
        """min c'x + cost't  over  on_more t ≥ on_costs (the cost at each point),  and its x.

        `more` holds the cost and the lower bound of each t. There must be no cones.
        """
        first, count, (cost, floor) = self.first, len(points), more
        prices = sparse.block_diag([row[None] for row in self.d + points @ self.D.T])
        blocks = [
            [first.A, sparse.csr_array((first.A.shape[0], len(cost))), None],
            [
                sparse.vstack(list(map(self.on_x, points))),
                None,
                sparse.block_diag([self.F] * count),
            ],
            [None, sparse.csr_array(on_more), -sparse.csr_array(on_costs) @ prices],
        ]
        needs, none = (points @ self.G.T - self.e).ravel(), np.zeros(len(on_more))
        tops = np.where(np.tile(self.equal, count), needs, np.inf)
        rows = scipy.optimize.LinearConstraint(
            sparse.block_array(blocks, format="csr"),
            np.concatenate([first.row_lower, needs, none]),
            np.concatenate([first.row_upper, tops, none + np.inf]),
        )
        lower = np.concatenate([first.lower, floor, np.tile(self.lower, count)])
        upper = np.concatenate([first.upper, cost + np.inf, np.tile(self.upper, count)])
        objective, whole = np.zeros((2, len(lower)))
        objective[: len(first.c) + len(cost)], whole[: len(first.c)] = (
            np.append(first.c, cost),
            first.integer,
        )

        def run(objective: Floats) -> Any:
            options = {"mip_rel_gap": 1e-9, "presolve": False}
            return scipy.optimize.milp(
                objective,
                integrality=whole,
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=rows,
                options=options,
            )

        if (found := run(objective)).status == 0:
            return float(found.fun), found.x[: len(first.c)]
        if (status := run(0 * objective).status) not in (0, 2):
            raise Undecided(found.message)
        return (np.inf if status else -np.inf), none[:0]


def _middle(values: Floats) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0
