"""Up-looking L D L' factorisation of a sparse quasi-definite matrix, in a fixed pivot order."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Sparse
from gridhedge.kernels.base.jit import inner, kernel


class Pattern(NamedTuple):
    """Pivot k is the matrix's row `order[k]`. Its upper triangle is stored by columns, in pivots.

    Row k of L has the columns `row_column[row_start[k]:row_start[k + 1]]`, at `row_place` in L.
    """

    order: Ints
    start: Ints
    row: Ints
    l_start: Ints
    l_row: Ints
    row_start: Ints
    row_column: Ints
    row_place: Ints


def minimum_degree(size: int, i: Ints, j: Ints) -> Ints:
    """Return each row's place in a pivot order with little fill, for entries at (i, j), (j, i)."""
    from scipy.sparse.linalg import splu  # slow to import

    graph = sparse.csc_array((np.ones(len(i)), (i, j)), (size, size))
    dominant = sparse.csc_array(graph + graph.T + sparse.eye_array(size) * (2.0 * len(i) + 1))
    options = {"SymmetricMode": True}
    return np.asarray(splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c)


def analyse(size: int, i: Ints, j: Ints, pivot: Ints | None = None) -> tuple[Pattern, Ints]:
    """Return the symbolic factorisation for entries at (i, j) and (j, i), and their places."""
    pivot = minimum_degree(size, i, j) if pivot is None else pivot
    low, high = np.sort([pivot[i], pivot[j]], axis=0).astype(np.int64)
    keys, place = np.unique(high * size + low, return_inverse=True)
    start, row = np.searchsorted(keys, size * np.arange(size + 1)), keys % size
    row_start, row_column = _fill(start, row)
    L: Sparse = sparse.csr_array((np.ones(len(row_column)), row_column, row_start), (size, size))
    L.sort_indices()
    by_column = np.argsort(L.indices, kind="stable")
    l_start = np.searchsorted(L.indices[by_column], np.arange(size + 1))
    l_row = np.repeat(np.arange(size), np.diff(L.indptr))[by_column]
    order, row_place = np.argsort(pivot), np.argsort(by_column)
    parts = order, start, row, l_start, l_row, L.indptr, L.indices, row_place
    return Pattern(*(part.astype(np.uint32) for part in parts)), place


@kernel
def _fill(start: Ints, row: Ints) -> tuple[Ints, Ints]:
    """Each row of L is what its entries reach in the elimination tree. The first pass counts."""
    size = len(start) - 1
    row_start, column = np.zeros(size + 1, np.int64), np.zeros(0, np.int64)
    parent, seen = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for store in range(2):
        count = 0
        for k in range(size):
            parent[k], seen[k] = -1, k
            for p in range(start[k], start[k + 1]):
                j = row[p]
                while seen[j] != k:
                    if parent[j] < 0:
                        parent[j] = k
                    if store:
                        column[count] = j
                    seen[j], j, count = k, parent[j], count + 1
            row_start[k + 1] = count
        if not store:
            column = np.zeros(count, np.int64)
    return row_start, column


@inner
def factorise(
    pattern: Pattern,
    values: Floats,
    positive: int,
    least: Floats,
    L: Floats,
    D: Floats,
    work: Floats,
) -> None:
    """Rows before `positive` have positive pivots, and the rest negative ones. D holds inverses.

    `least[0]` and `least[1]` regularise the two kinds. `work` is zero on entry and on return.
    """
    for k in range(len(D)):
        for p in range(pattern.start[k], pattern.start[k + 1]):
            work[pattern.row[p]] = values[p]
        pivot, work[k] = work[k], 0.0
        size = abs(pivot)
        for q in range(pattern.row_start[k], pattern.row_start[k + 1]):
            j, place = pattern.row_column[q], pattern.row_place[q]
            value, work[j] = work[j], 0.0
            for p in range(pattern.l_start[j], place):
                work[pattern.l_row[p]] -= L[p] * value
            L[place] = value * D[j]
            pivot -= L[place] * value
            size += abs(L[place] * value)
        sign = 1.0 if pattern.order[k] < positive else -1.0
        D[k] = sign / (max(sign * pivot, 1e-15 * size) + least[int(sign < 0)])


@inner
def solve(pattern: Pattern, L: Floats, D: Floats, vector: Floats, work: Floats) -> None:
    """Replace `vector` by the solution. `work` is zero on return."""
    for k in range(len(D)):
        work[k] = vector[pattern.order[k]]
    for k in range(len(D)):
        value = work[k]
        for p in range(pattern.l_start[k], pattern.l_start[k + 1]):
            work[pattern.l_row[p]] -= L[p] * value
    for back in range(len(D) - 1, -1, -1):
        k = np.uint32(back)  # type: ignore[assignment]
        value = work[k] * D[k]
        for p in range(pattern.l_start[k], pattern.l_start[k + 1]):
            value -= L[p] * work[pattern.l_row[p]]
        work[k] = vector[pattern.order[k]] = value
    for k in range(len(D)):
        work[k] = 0.0
