"""Kernels for the normal equations of  A v + T x = b,  in scenarios that share A.

Each scenario's matrix A Θ A' is bordered by its T. Eliminating the scenario's rows leaves its part
of the Schur complement on x, as in Birge and Qi (1988). All scenarios have one sparsity pattern, so
a tile of them is factorised at once, each in a SIMD lane. Every array has a row for each tile.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import lean
from gridhedge.kernels.conic.ldl import Pattern
from gridhedge.kernels.interior.lanes import (
    Lanes,
    move,
    set_product,
    subtract_multiple,
    subtract_product,
)

REGULARISATION = 1e-15, 1e-10  # added to each pivot: times its diagonal entry, and as it is


class Shared(NamedTuple):
    """A by rows and by columns, with its rows in pivot order; and the pattern of T by columns."""

    row_start: Ints
    row_column: Ints
    row_value: Floats
    column_start: Ints
    column_row: Ints
    column_value: Floats
    link_start: Ints
    link_row: Ints


@lean
def factorise(
    lanes: Lanes, A: Shared, pattern: Pattern, links: Floats, thetas: Floats, factors: Floats,
    pivots: Floats, work: Floats, schur: Floats,
) -> None:  # fmt: skip
    """Up-looking L D L'. `pivots` get inverses, and the lower triangle of `schur` gains T'M⁻¹T.

    `work` has an entry for each row of the bordered matrix and two more. It is zero, and stays so.
    """
    width, m, size = len(lanes), len(A.row_start) - 1, len(pattern.order)
    relative, absolute = REGULARISATION
    for tile in range(len(links)):
        T, theta, L, D = links[tile], thetas[tile], factors[tile], pivots[tile]
        for k in range(size):
            if k < m:
                for p in range(A.row_start[k], A.row_start[k + 1]):
                    j, value = A.row_column[p], -A.row_value[p]
                    for q in range(A.column_start[j], A.column_start[j + 1]):
                        row = A.column_row[q]
                        if row > k:
                            break
                        subtract_multiple(lanes, work, row, theta, j, value * A.column_value[q])
                for lane in range(width):
                    D[k * width + lane] = relative * work[k * width + lane] + absolute
            else:
                for p in range(A.link_start[k - m], A.link_start[k - m + 1]):
                    subtract_multiple(lanes, work, A.link_row[p], T, p, -1.0)
            for q in range(pattern.row_start[k], pattern.row_start[k + 1]):
                j, place = pattern.row_column[q], pattern.row_place[q]
                if j >= m:
                    break
                move(lanes, work, size, work, j)
                set_product(lanes, L, place, work, size, D, j)
                for p in range(pattern.l_start[j], place + np.uint32(1)):
                    subtract_product(lanes, work, pattern.l_row[p], L, p, work, size)
            for i in range(min(k, m), k + 1):
                move(lanes, work, size, work, i)
                for lane in range(width):
                    left = work[size * width + lane]
                    if k >= m:
                        schur[k - m, i - m] -= left
                    else:
                        D[k * width + lane] = 1.0 / (abs(left) + D[k * width + lane])
        move(lanes, work, size, work, size + 1)


@lean
def forward(lanes: Lanes, pattern: Pattern, factors: Floats, vectors: Floats, rows: int) -> None:
    """Solve with L in place. The entries after `rows`, which are those of x, lose T'M⁻¹ vector."""
    for tile in range(len(factors)):
        L, vector = factors[tile], vectors[tile]
        for k in range(rows):
            for p in range(pattern.l_start[k], pattern.l_start[k + 1]):
                subtract_product(lanes, vector, pattern.l_row[p], L, p, vector, k)


@lean
def backward(
    lanes: Lanes, pattern: Pattern, factors: Floats, pivots: Floats, vectors: Floats, rows: int
) -> None:
    """Solve with D L' in place, given x in the entries after `rows`."""
    for tile in range(len(factors)):
        L, D, vector = factors[tile], pivots[tile], vectors[tile]
        for k in range(rows - 1, -1, -1):
            set_product(lanes, vector, k, vector, k, D, k)
            for p in range(pattern.l_start[k], pattern.l_start[k + 1]):
                subtract_product(lanes, vector, k, L, p, vector, pattern.l_row[p])


@lean
def add_product(
    lanes: Lanes, start: Ints, index: Ints, value: Floats, sign: float, vectors: Floats, out: Floats
) -> None:
    """out += sign × matrix × vector, for a matrix that is given by columns."""
    for tile in range(len(vectors)):
        vector, target = vectors[tile], out[tile]
        for j in range(len(start) - 1):
            for p in range(start[j], start[j + 1]):
                subtract_multiple(lanes, target, index[p], vector, j, -sign * value[p])


@lean
def subtract_links(lanes: Lanes, A: Shared, links: Floats, vectors: Floats, back: bool) -> None:
    """Take T × (the entries of x) from those of the rows; or `back`, T' × those from these."""
    m = len(A.row_start) - 1
    for tile in range(len(links)):
        T, vector = links[tile], vectors[tile]
        for j in range(len(A.link_start) - 1):
            for p in range(A.link_start[j], A.link_start[j + 1]):
                row, column = np.int64(A.link_row[p]), m + j
                target, source = (column, row) if back else (row, column)
                subtract_product(lanes, vector, target, T, p, vector, source)
