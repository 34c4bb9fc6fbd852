"""The rows  A₀ x = b₀  and  A v + T x = b  of an extensive form, as a linear operator.

A vector of columns holds the v of all scenarios, tile by tile, and then x. A vector of rows holds
each tile's rows and a scratch entry for each x that has a column in T, and then the rows of A₀.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Sparse
from gridhedge.kernels.base.jit import run_each
from gridhedge.kernels.conic.ldl import Pattern, analyse, minimum_degree
from gridhedge.kernels.interior import normal_equations
from gridhedge.kernels.interior.lanes import aligned_zeros
from gridhedge.kernels.interior.normal_equations import Shared, add_product, subtract_links

WIDTH = 8  # scenarios in a tile
MOST_PRODUCTS = 2e7  # of pairs of entries in A Θ A'
MOST_WORK = 3e9  # multiplications in a factorisation, which the ordering cannot be spared
WORK_PER_THREAD = 2e6  # multiplications below which a thread costs more than it saves


class Symbolic(NamedTuple):
    """Pivot k is row `rows[k]`. T has the columns `linked`, and entry p of it is `entries[p]`.

    `work` counts the multiplications that factorise one scenario.
    """

    shared: Shared
    pattern: Pattern
    rows: Ints
    linked: Ints
    entries: Ints
    work: float


def symbolic(A: Sparse, link_row: Ints, link_column: Ints) -> Symbolic | None:
    """Order the rows, given the places of the entries of T. None if the factor may be dense."""
    m, products = A.shape[0], float((np.bincount(A.indices) ** 2).sum())
    if products > MOST_PRODUCTS:
        return None
    linked, column, counts = np.unique(link_column, return_inverse=True, return_counts=True)
    size, normal = m + len(linked), abs(A) @ abs(A).T
    if m**3 / 3 > MOST_WORK and _envelope_work(normal) > MOST_WORK:
        return None
    normal = sparse.triu(normal).tocoo()
    i, j = np.append(normal.row, link_row), np.append(normal.col, m + column)
    # x goes last. As a clique it still tells the ordering which rows should go late.
    is_sparse = np.append(np.ones(m, bool), counts <= 10 * np.sqrt(m))
    clique = m + np.array(np.triu_indices(len(linked)))
    seen = np.hstack([np.array([i, j])[:, is_sparse[j]], clique])
    rows = np.argsort(minimum_degree(size, *seen)[:m])
    pivot = np.append(np.argsort(rows), np.arange(m, size))
    pattern = analyse(size, i, j, pivot)[0]
    by_rows, entries = A[rows], np.argsort(column, kind="stable")
    by_columns = by_rows.tocsc()
    by_columns.sort_indices()
    parts = [(own.indptr, own.indices, own.data) for own in (by_rows, by_columns)]
    flat = *parts[0], *parts[1], np.append(0, np.cumsum(counts)), pivot[link_row[entries]]
    shared = Shared._make(own if own.dtype == float else own.astype(np.uint32) for own in flat)
    fill = np.diff(pattern.l_start[: m + 1]).astype(float)
    return Symbolic(shared, pattern, rows, linked, entries, (fill @ fill + products) / 2)


def _envelope_work(normal: Sparse) -> float:
    """A cheap bound on the work under a good ordering: that of a banded one."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    place, entries = np.argsort(reverse_cuthill_mckee(normal, True)), normal.tocoo()
    width = np.zeros(len(place))
    np.maximum.at(width, entries.row, 1.0 * (place[entries.row] - place[entries.col]))
    return float(width @ width)


class BlockAngular:
    """`links` has a row of the entries of T for each scenario: one, or a multiple of WIDTH."""

    def __init__(self, first: Floats, own: Symbolic, links: Floats, threads: int) -> None:
        self.first, self.own, self.shared = first, own, own.shared
        self.lanes = (0,) * min(len(links), WIDTH)
        self.tiles, width = len(links) // len(self.lanes), len(self.lanes)
        self.m, self.size = len(own.rows), len(own.pattern.order)
        self.n = len(own.shared.column_start) - 1
        self.x = slice(len(links) * self.n, len(links) * self.n + first.shape[1])
        self.first_rows = slice(len(links) * self.size, len(links) * self.size + len(first))
        self._links = aligned_zeros(self.tiles, links.shape[1] * width)
        self._links[:] = self._tiled(links[:, own.entries]).reshape(self._links.shape)
        self._factors = aligned_zeros(self.tiles, int(own.pattern.l_start[self.m]) * width)
        self._pivots = aligned_zeros(self.tiles, self.m * width)
        threads = max(1, min(threads, self.tiles, int(len(links) * own.work / WORK_PER_THREAD)))
        ends = self.tiles * np.arange(threads + 1) // threads
        self._shares = list(map(slice, ends, ends[1:]))

    def columns(self, v: Floats | None = None, x: Floats | float = 0.0) -> Floats:
        """A vector of columns, from a row of v for each scenario."""
        vector = aligned_zeros(self.x.stop)
        vector[: self.x.start], vector[self.x] = 0.0 if v is None else self._tiled(v).ravel(), x
        return vector

    def rows(self, b: Floats | None = None, first: Floats | float = 0.0) -> Floats:
        """A vector of rows, from a row of b for each scenario."""
        vector = aligned_zeros(self.first_rows.stop)
        if b is not None:
            self._by_rows(vector)[:, : self.m] = self._tiled(b[:, self.own.rows])
        vector[self.first_rows] = first
        return vector

    def scenario_columns(self, vector: Floats) -> Floats:
        """Undo `columns`, apart from x."""
        tiled = vector[: self.x.start].reshape(self.tiles, self.n, -1)
        return tiled.transpose(0, 2, 1).reshape(-1, self.n)

    def scenario_rows(self, vector: Floats) -> Floats:
        """Undo `rows`, apart from those of the first stage."""
        tiled = self._by_rows(vector)[:, np.argsort(self.own.rows)]
        return tiled.transpose(0, 2, 1).reshape(-1, self.m)

    def subtract_product(self, columns: Floats, out: Floats) -> None:
        """out −= M columns."""
        A, v, rows = self.shared, self._of_columns(columns), self._of_rows(out)
        self._by_rows(out)[:, self.m :] = columns[self.x][self.own.linked, None]

        def work(own: slice) -> None:
            add_product(self.lanes, *A[3:6], -1.0, v[own], rows[own])
            subtract_links(self.lanes, A, self._links[own], rows[own], False)

        self._shared_out(work)
        self._by_rows(out)[:, self.m :] = 0.0
        out[self.first_rows] -= self.first @ columns[self.x]

    def subtract_transposed(self, rows: Floats, out: Floats) -> None:
        """out −= M' rows."""
        A, v, duals = self.shared, self._of_columns(out), self._of_rows(rows)

        def work(own: slice) -> None:
            add_product(self.lanes, *A[:3], -1.0, duals[own], v[own])
            subtract_links(self.lanes, A, self._links[own], duals[own], True)

        self._shared_out(work)
        out[self.x] += self._taken(rows) - rows[self.first_rows] @ self.first

    def factorise(self, theta: Floats) -> None:
        """Prepare `solve` for the scaling Θ."""
        thetas, linked, count = self._of_columns(theta), self.own.linked, self.first.shape[1]

        def work(own: slice) -> Floats:
            schur = np.zeros((len(linked),) * 2)
            normal_equations.factorise(
                self.lanes, self.shared, self.own.pattern, self._links[own], thetas[own],
                self._factors[own], self._pivots[own],
                aligned_zeros((self.size + 2) * len(self.lanes)), schur,
            )  # fmt: skip
            return schur

        schur = sum(run_each(work, self._shares))
        H = np.diag(1 / theta[self.x])
        H[np.ix_(linked, linked)] += schur + np.tril(schur, -1).T
        H[np.diag_indices(count)] *= 1 + 1e-14
        least = 1e-14 * (self.first**2) @ (1 / H.diagonal()) + 1e-300  # for dependent rows
        system = np.block([[-H, self.first.T], [self.first, np.diag(least)]])
        self._theta, self._scale = theta, np.append(H.diagonal(), 1e14 * least) ** -0.5
        with warnings.catch_warnings(action="ignore"):  # a singular system gives no finite step
            scaled = system * self._scale * self._scale[:, None]
            self._dense = linalg.lu_factor(scaled, check_finite=False)

    def solve(self, weighted: Floats, rows: Floats, step: Floats) -> None:
        """Solve  M dv = rows  and  M'dπ − Θ⁻¹ dv = Θ⁻¹ weighted.

        dπ replaces `rows`. `step` gets dv on x; the rest follows from the second equation.
        """
        pattern, v, duals = self.own.pattern, self._of_columns(weighted), self._of_rows(rows)

        def down(own: slice) -> None:
            add_product(self.lanes, *self.shared[3:6], 1.0, v[own], duals[own])
            normal_equations.forward(self.lanes, pattern, self._factors[own], duals[own], self.m)

        def up(own: slice) -> None:
            factors = self._factors[own], self._pivots[own]
            normal_equations.backward(self.lanes, pattern, *factors, duals[own], self.m)

        self._shared_out(down)
        on_x = weighted[self.x] / self._theta[self.x] + self._taken(rows)
        right = self._scale * np.append(on_x, rows[self.first_rows])
        found = self._scale * linalg.lu_solve(self._dense, right, check_finite=False)
        step[self.x], rows[self.first_rows] = np.split(found, [len(on_x)])
        self._by_rows(rows)[:, self.m :] = step[self.x][self.own.linked, None]
        self._shared_out(up)
        self._by_rows(rows)[:, self.m :] = 0.0

    def _taken(self, rows: Floats) -> Floats:
        """Sum the scratch entries over the scenarios, as a vector like x, and clear them."""
        scratch, total = self._by_rows(rows)[:, self.m :], np.zeros(self.first.shape[1])
        total[self.own.linked] = scratch.sum(axis=0).sum(axis=1)
        scratch[:] = 0.0
        return total

    def _shared_out(self, work: Callable[[slice], None]) -> None:
        run_each(work, self._shares)

    def _tiled(self, table: Floats) -> Floats:
        return table.reshape(self.tiles, len(self.lanes), -1).transpose(0, 2, 1)

    def _of_columns(self, vector: Floats) -> Floats:
        return vector[: self.x.start].reshape(self.tiles, -1)

    def _of_rows(self, vector: Floats) -> Floats:
        return vector[: self.first_rows.start].reshape(self.tiles, -1)

    def _by_rows(self, vector: Floats) -> Floats:
        return vector[: self.first_rows.start].reshape(self.tiles, self.size, -1)
