"""Kernels of a cut pool: separate violated rows, and solve the LP over a working set of rows.

Cuts are dense in the leading columns and sparse in the rest. The dense part is stored twice: by
columns, so that a scan reads only those in which a solution is not zero, and by rows.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.kernels.base.jit import kernel
from gridhedge.kernels.base.tiers import tiered
from gridhedge.kernels.lp.basis_factor import Matrix, new_factor
from gridhedge.kernels.lp.simplex import solve_lp
from gridhedge.kernels.lp.simplex_checks import dual_value, ray_violation
from gridhedge.kernels.lp.simplex_state import (
    BASIC,
    INFEASIBLE,
    OPTIMAL,
    PIVOTS,
    UNSOLVED,
    new_simplex,
    start_from,
)

TOLERANCE = 1e-9  # the feasibility tolerance of a fixed row, and of the fallback solver


class Pool(NamedTuple):
    """Rows lower ≤ A z ≤ upper. Each is its sparse part plus, if it is a cut, its dense part.

    The cuts are the last rows. Row i counts as violated beyond `margin[i]`.
    """

    start: Ints
    column: Ints
    value: Floats
    by_rows: Floats  # (capacity for cuts, leading columns)
    by_columns: Floats
    lower: Floats
    upper: Floats
    margin: Floats


@kernel
def violations(pool: Pool, fixed: int, working: Ints, z: Floats) -> tuple[Ints, Floats]:
    """Return the rows that z violates, apart from `working`, and each violation over its margin.

    Of the cuts that share their first sparse column, only the most violated is returned.
    """
    count = len(pool.lower)
    activity = np.zeros(count)
    of_cuts = activity[fixed:]
    for j in range(len(pool.by_columns)):
        if z[j] != 0.0:
            column, amount = pool.by_columns[j], z[j]
            for k in range(len(of_cuts)):
                of_cuts[k] += column[k] * amount
    for i in working:
        activity[i] = np.nan
    found, ratio, total = np.empty(count, np.int64), np.empty(count), 0
    place = np.full(len(z), -1)
    for i in range(count):
        amount = activity[i]
        for p in range(pool.start[i], pool.start[i + 1]):
            amount += pool.value[p] * z[pool.column[p]]
        violation = max(pool.lower[i] - amount, amount - pool.upper[i]) / pool.margin[i]
        if violation > 1.0:
            k = total
            if i >= fixed and pool.start[i] < pool.start[i + 1]:
                group = pool.column[pool.start[i]]
                place[group] = k = total if place[group] < 0 else place[group]
            if k == total or violation > ratio[k]:
                found[k], ratio[k] = i, violation
                total += k == total
    return found[:total], ratio[:total]


@kernel
def assemble(
    pool: Pool, fixed: int, rows: Ints, scale: Floats, is_used: Mask
) -> tuple[Matrix, Floats]:
    """Return M = [A, I] for some rows, with z scaled by `scale`, and each row's own scale.

    A cut has no entry in a column that is not used.
    """
    m, n, leading = len(rows), len(scale), len(pool.by_columns)
    nnz = m
    for i in rows:
        nnz += pool.start[i + 1] - pool.start[i] + leading * (i >= fixed)
    row_start, column_start = np.zeros(m + 1, np.uint32), np.zeros(n + m + 1, np.uint32)
    row_column, row_value = np.empty(nnz, np.uint32), np.empty(nnz)
    row_scale, end = np.ones(m), np.uint64(0)
    for r in range(m):
        i, begin, largest = rows[r], end, 0.0
        if i >= fixed:
            dense = pool.by_rows[i - fixed]
            for j in range(leading):
                row_column[end], row_value[end] = j, dense[j] * scale[j]
                largest = max(largest, abs(dense[j] * scale[j]))
                end += np.uint64((dense[j] != 0.0) & is_used[j])
        for p in range(pool.start[i], pool.start[i + 1]):
            row_column[end], row_value[end] = pool.column[p], pool.value[p] * scale[pool.column[p]]
            end += np.uint64(1)
        for p in range(begin, end):
            largest = max(largest, abs(row_value[p]))
            column_start[row_column[p] + 1] += 1
        row_scale[r] = factor = 1.0 / largest if largest > 0.0 else 1.0
        for p in range(begin, end):
            row_value[p] *= factor
        row_column[end], row_value[end], column_start[n + r + 1] = n + r, 1.0, 1
        end += np.uint64(1)
        row_start[r + 1] = end
    for j in range(n + m):
        column_start[j + 1] += column_start[j]
    place, column_row, column_value = (column_start.copy(), np.empty(nnz, np.uint32), np.empty(nnz))
    for r in range(m):
        for p in range(row_start[r], row_start[r + 1]):
            k = row_column[p]
            column_row[place[k]], column_value[place[k]] = r, row_value[p]
            place[k] += 1
    matrix = Matrix(column_start, column_row, column_value, row_start, row_column, row_value)
    return matrix, row_scale


@kernel
def solve_rows(
    pool: Pool, fixed: int, rows: Ints, side: Ints, cost: Floats, lower: Floats, upper: Floats,
    scale: Floats, reduced: Floats,
) -> tuple[int, Floats, float, Ints, float]:  # fmt: skip
    """Solve over some rows from the basis `side`: a status, z, a lower bound, a basis, the work.

    `reduced` gets the reduced costs that the bound rests on.
    """
    is_used = np.empty(len(cost), np.bool_)
    for j in range(len(cost)):
        is_used[j] = side[j] == BASIC or lower[j] != 0.0 or upper[j] != 0.0
    matrix, row_scale = assemble(pool, fixed, rows, scale, is_used)
    lp, n = new_simplex(matrix), len(cost)
    for j in range(n):
        lp.cost[j] = cost[j] * scale[j]
        lp.lower[j], lp.upper[j] = lower[j] / scale[j], upper[j] / scale[j]
    for r in range(len(rows)):
        lp.lower[n + r] = -row_scale[r] * pool.upper[rows[r]]
        lp.upper[n + r] = -row_scale[r] * pool.lower[rows[r]]
    start_from(lp, side)
    factor, ordering = new_factor(matrix)
    status, bound, z = solve_lp(matrix, factor, ordering, lp), -np.inf, np.empty(n)
    value, size, largest = 0.0, scale[-1], 0.0
    for j in range(n):
        z[j] = lp.z[j] * scale[j]
        value, size = value + cost[j] * z[j], size + abs(cost[j] * z[j])
    for weight in lp.row:
        largest = max(largest, abs(weight))
    if status == INFEASIBLE and ray_violation(lp) < 10 * TOLERANCE * largest:
        status = UNSOLVED  # too nearly feasible to prune a node on
    if status == OPTIMAL:
        bound = dual_value(matrix, lp, lp.reduced, 1.0)
        status = UNSOLVED if value - bound > 10 * TOLERANCE * size else status
        for j in range(n):
            reduced[j] = lp.reduced[j] / scale[j]
    return status, z, bound, lp.side, (lp.scalars[PIVOTS] + 10) * len(matrix.row_value)


@tiered
@kernel
def tighten(pool: Pool, fixed: int, integer: Ints, lower: Floats, upper: Floats) -> bool:
    """Propagate the fixed rows to the bounds of the `integer` columns. False if infeasible.

    This is activity-based bound tightening. Once a budget is nearly spent, it fixes in one step
    all the columns that no longer fit.
    """
    for _ in range(8):
        changed = False
        for i in range(fixed):
            for sign in (1.0, -1.0):
                slack, size = pool.upper[i] if sign > 0 else -pool.lower[i], 1.0
                if slack == np.inf:
                    continue
                for p in range(pool.start[i], pool.start[i + 1]):
                    value, j = sign * pool.value[p], pool.column[p]
                    least = value * (lower[j] if value > 0.0 else upper[j]) if value else 0.0
                    slack, size = slack - least, size + abs(least)
                slack += 1e-7 * size
                if slack < 0.0:
                    return False
                for p in range(pool.start[i], pool.start[i + 1]):
                    value, j = sign * pool.value[p], pool.column[p]
                    if integer[j] and abs(value) * (upper[j] - lower[j]) > slack:
                        steps, changed = np.floor(slack / abs(value)), True
                        if value > 0.0:
                            upper[j] = lower[j] + steps
                        else:
                            lower[j] = upper[j] - steps
        if not changed:
            break
    return True
