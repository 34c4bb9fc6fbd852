"""The product form of the inverse of a sparse basis: a file of elementary column operations (etas).

Column and row singletons order a basis into two triangles around a nucleus. The triangles' etas are
the matrix's own columns, so a basis that is a tree has no fill. The nucleus gives the etas of an LU
factorisation, and each simplex pivot adds one more.
The variable at position i of the basis is the one that pivots on row i.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import inner, kernel
from gridhedge.kernels.base.tiers import tiered
from gridhedge.kernels.lp.markowitz_lu import (
    NONE,
    SPARE,
    Nucleus,
    choose_pivot,
    eliminate,
    enlist,
    join_row,
    new_nucleus,
)

DROP = 1e-14  # an eta entry below this is rounding noise, as the matrix is scaled to about 1
MAX_UPDATES = 60

# Slots of BasisFactor.counts.
ETAS, FRESH_ETAS, WORK, NUCLEUS = 0, 1, 2, 3


class Matrix(NamedTuple):
    """M = [A, I], by columns and by rows. Unsigned indices spare Numba its wrap-around test."""

    column_start: Ints
    column_row: Ints
    column_value: Floats
    row_start: Ints
    row_column: Ints
    row_value: Floats


class BasisFactor(NamedTuple):
    """Eta k pivots on `row[k]` and holds the entries `start[k]` to `start[k + 1]`."""

    counts: Ints
    row: Ints
    inverse_pivot: Floats
    start: Ints
    index: Ints  # type: ignore[assignment]
    value: Floats


class Ordering(NamedTuple):
    """Scratch space of `factorise`. A count is −1 once its row or column is placed."""

    row_count: Ints
    column_count: Ints
    stack: Ints
    last_rows: Ints
    variables: Ints  # of each column of the nucleus
    nucleus: Nucleus


@tiered
@kernel
def new_factor(matrix: Matrix) -> tuple[BasisFactor, Ordering]:
    """Allocate a factor for any basis of `matrix` whose fill is moderate."""
    rows, variables = len(matrix.row_start) - 1, len(matrix.column_start) - 1
    etas = 2 * rows + MAX_UPDATES + 1
    capacity = len(matrix.column_row) + rows * (min(rows, 200) + MAX_UPDATES + 1)
    factor = BasisFactor(
        np.zeros(4, np.int64),
        np.zeros(etas, np.uint32),
        np.zeros(etas),
        np.zeros(etas + 1, np.uint32),
        np.empty(capacity, np.uint32),
        np.empty(capacity),
    )
    ordering = Ordering(
        np.zeros(rows, np.int64),
        np.zeros(variables, np.int64),
        np.zeros(variables, np.uint32),
        np.zeros(rows, np.uint32),
        np.zeros(rows, np.uint32),
        new_nucleus(rows, capacity + 2 * len(matrix.column_row)),
    )
    return factor, ordering


@inner
def clear(vector: Floats) -> None:
    """Set every entry to 0."""
    for i in range(len(vector)):
        vector[i] = 0.0


@inner
def solve_forward(factor: BasisFactor, vector: Floats) -> None:
    """Replace `vector` by B⁻¹ vector (FTRAN)."""
    for k in range(factor.counts[ETAS]):
        row = factor.row[k]
        amount = vector[row]
        if amount != 0.0:
            amount *= factor.inverse_pivot[k]
            vector[row] = amount
            for p in range(factor.start[k], factor.start[k + 1]):
                vector[factor.index[p]] -= amount * factor.value[p]


@inner
def solve_backward(factor: BasisFactor, vector: Floats) -> None:
    """Replace `vector` by B⁻ᵀ vector (BTRAN)."""
    for back in range(factor.counts[ETAS] - 1, -1, -1):
        k = np.uint32(back)
        row = factor.row[k]
        amount = vector[row]
        for p in range(factor.start[k], factor.start[k + 1]):
            amount -= vector[factor.index[p]] * factor.value[p]
        vector[row] = amount * factor.inverse_pivot[k]


@inner
def has_room(factor: BasisFactor, rows: int) -> bool:
    """Say whether one more eta fits, however dense."""
    k = factor.counts[ETAS]
    return bool(k < len(factor.row) and factor.start[k] + rows <= len(factor.index))


@inner
def _close_eta(factor: BasisFactor, row: int, pivot: float, end: np.int64) -> None:
    k = factor.counts[ETAS]
    factor.row[k] = row
    factor.inverse_pivot[k] = 1.0 / pivot
    factor.start[k + 1] = end
    factor.counts[ETAS] = k + 1


@inner
def append_eta(factor: BasisFactor, column: Floats, row: int) -> None:
    """Pivot on `row` of a column that has been through `solve_forward`."""
    k = factor.counts[ETAS]
    pivot = column[row]
    column[row] = 0.0
    end = np.uint64(factor.start[k])
    for i in range(len(column)):
        factor.index[end] = i
        factor.value[end] = column[i]
        end += np.uint64(abs(column[i]) > DROP)
    column[row] = pivot
    _close_eta(factor, row, pivot, np.int64(end))


@inner
def load_column(matrix: Matrix, variable: int, column: Floats) -> None:
    """Write one column of M into the dense `column`."""
    clear(column)
    for p in range(matrix.column_start[variable], matrix.column_start[variable + 1]):
        column[matrix.column_row[p]] = matrix.column_value[p]


@inner
def _append_own_column(matrix: Matrix, factor: BasisFactor, variable: int, row: int) -> None:
    k = factor.counts[ETAS]
    end = np.int64(factor.start[k])
    pivot = 1.0
    for p in range(matrix.column_start[variable], matrix.column_start[variable + 1]):
        if matrix.column_row[p] == row:
            pivot = matrix.column_value[p]
        else:
            factor.index[end] = matrix.column_row[p]
            factor.value[end] = matrix.column_value[p]
            end += 1
    if pivot != 1.0 or end > factor.start[k]:
        _close_eta(factor, row, pivot, end)


@inner
def _column_singletons(matrix: Matrix, order: Ordering, basic: Ints) -> int:
    """Place each column that has one active row left. Returns how many, or −1 if B is singular."""
    top = 0
    for j in basic:
        order.column_count[j] = matrix.column_start[j + 1] - matrix.column_start[j]
        if order.column_count[j] <= 1:
            order.stack[top] = j
            top += 1
    placed = 0
    while top > 0:
        top -= 1
        j = order.stack[top]
        if order.column_count[j] == 0:
            return -1
        p = matrix.column_start[j]
        while order.row_count[matrix.column_row[p]] < 0:
            p += 1
        row = matrix.column_row[p]
        basic[row] = j
        order.last_rows[placed] = row
        placed += 1
        order.row_count[row] = -1
        order.column_count[j] = -1
        for q in range(matrix.row_start[row], matrix.row_start[row + 1]):
            other = matrix.row_column[q]
            if order.column_count[other] > 0:
                order.column_count[other] -= 1
                if order.column_count[other] == 1:
                    order.stack[top] = other
                    top += 1
    return placed


@inner
def _row_singletons(matrix: Matrix, factor: BasisFactor, order: Ordering, basic: Ints) -> None:
    """Place the column of each row that has one active column left. Such a pivot is forced."""
    top = 0
    for i in range(len(basic)):
        if order.row_count[i] == 0:
            for q in range(matrix.row_start[i], matrix.row_start[i + 1]):
                order.row_count[i] += order.column_count[matrix.row_column[q]] > 0
            if order.row_count[i] == 1:
                order.stack[top] = i
                top += 1
    while top > 0:
        top -= 1
        row = np.int64(order.stack[top])
        if order.row_count[row] != 1:
            continue
        q = matrix.row_start[row]
        while order.column_count[matrix.row_column[q]] <= 0:
            q += 1
        j = matrix.row_column[q]
        order.column_count[j] = order.row_count[row] = -1
        for p in range(matrix.column_start[j], matrix.column_start[j + 1]):
            i = matrix.column_row[p]
            if order.row_count[i] > 0:
                order.row_count[i] -= 1
                if order.row_count[i] == 1:
                    order.stack[top] = i
                    top += 1
        basic[row] = j
        _append_own_column(matrix, factor, j, int(row))


@inner
def _load_nucleus(matrix: Matrix, order: Ordering) -> int:
    """Copy the active columns. Returns their number, or −1 if there is no room."""
    lu, count = order.nucleus, 0
    lu.used[0] = lu.used[1] = 0
    for i in range(len(lu.head)):
        lu.head[i] = NONE
        lu.row_start[i] = lu.row_end[i] = lu.row_limit[i] = lu.degree[i] = 0
    for j in range(len(order.column_count)):
        if order.column_count[j] > 0:
            first = lu.used[0]
            split, end = first, first + matrix.column_start[j + 1] - matrix.column_start[j]
            lu.start[count], lu.end[count], lu.limit[count] = first, end, end + SPARE
            lu.used[0] = end + SPARE
            for p in range(matrix.column_start[j], matrix.column_start[j + 1]):
                row = np.int64(matrix.column_row[p])
                if order.row_count[row] < 0:
                    k, split = split, split + 1
                elif join_row(lu, int(row), count):
                    k = end = end - 1
                else:
                    return -1
                lu.row[k], lu.value[k] = row, matrix.column_value[p]
            lu.split[count], order.variables[count] = split, j
            enlist(lu, count)
            count += 1
    return count


@inner
def _append_part(
    factor: BasisFactor, lu: Nucleus, first: int, last: int, row: int, pivot: float
) -> bool:
    """Make an eta of some of the nucleus's entries. False if it leaves too little room."""
    start = end = np.int64(factor.start[factor.counts[ETAS]])
    for p in range(first, last):
        if abs(lu.value[p]) > DROP:
            factor.index[end], factor.value[end] = lu.row[p], lu.value[p]
            end += 1
    if pivot != 1.0 or end > start:
        _close_eta(factor, row, pivot, end)
    return has_room(factor, 3 * len(lu.head))


@inner
def _place_nucleus(matrix: Matrix, factor: BasisFactor, order: Ordering, basic: Ints) -> bool:
    lu, count = order.nucleus, _load_nucleus(matrix, order)
    factor.counts[NUCLEUS] = count
    for step in range(count):
        c = choose_pivot(lu)
        if c == NONE or not eliminate(lu, c):
            return False
        last, order.stack[step] = lu.end[c] - 1, c
        basic[lu.row[last]] = order.variables[c]
        if not _append_part(factor, lu, lu.split[c], last, lu.row[last], 1.0):
            return False
    for step in range(count - 1, -1, -1):
        c = order.stack[step]
        last = lu.end[c] - 1
        if not _append_part(factor, lu, lu.start[c], lu.split[c], lu.row[last], lu.value[last]):
            return False
    return count >= 0 and has_room(factor, 2 * len(basic) + len(matrix.column_row))


@inner
def factorise(matrix: Matrix, factor: BasisFactor, order: Ordering, basic: Ints) -> bool:
    """Factor the columns `basic`, and reorder them in place by pivot row.

    Returns False, with `basic` spoiled, if they are singular or their fill does not fit.
    """
    rows = len(basic)
    factor.counts[ETAS] = 0
    for i in range(rows):
        order.row_count[i] = 0
    for j in range(len(order.column_count)):
        order.column_count[j] = -1
    last = _column_singletons(matrix, order, basic)
    if last < 0:
        return False
    _row_singletons(matrix, factor, order, basic)
    if not _place_nucleus(matrix, factor, order, basic):
        return False
    for k in range(last - 1, -1, -1):
        _append_own_column(matrix, factor, basic[order.last_rows[k]], order.last_rows[k])
    factor.counts[FRESH_ETAS] = factor.counts[ETAS]
    factor.counts[WORK] = 0
    return True


@inner
def is_stale(factor: BasisFactor, rows: int) -> bool:
    """Count one use of the factor, and say whether its updates have now cost a refactorisation."""
    fresh, etas = factor.counts[FRESH_ETAS], factor.counts[ETAS]
    factor.counts[WORK] += factor.start[etas] - factor.start[fresh] + 4 * (etas - fresh)
    return bool(
        etas - fresh >= MAX_UPDATES
        or factor.counts[WORK] > 12 * (rows + factor.start[fresh]) + 150 * factor.counts[NUCLEUS]
        or not has_room(factor, rows)
    )
