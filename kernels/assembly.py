"""Write the scenario blocks of an extensive form straight into the arrays of a CSR matrix."""

from typing import NamedTuple

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import lean
from gridhedge.kernels.base.tiers import tiered


class Stencil(NamedTuple):
    """Rows F y ≥ Σ value × x[x_index] × ξ[xi_index], where an x_index of −1 stands for 1.

    Variant v has the terms `first[v]` to `first[v + 1]`, sorted by row and then by x.
    """

    start: Ints
    column: Ints
    entry: Floats
    spread: Floats  # from a row's lower bound to its upper: 0 or inf
    first: Ints
    row: Ints
    x_index: Ints
    xi_index: Ints
    value: Floats


@tiered
@lean
def stamp(
    block: Stencil, variants: Ints, xi: Floats, x: int, y: int, width: int,
    indptr: Ints, indices: Ints, data: Floats, lower: Floats, upper: Floats,
) -> None:  # fmt: skip
    """Write one scenario block for each row of `xi`, from the entry `indptr[0]` on.

    x starts at the column `x`, and the blocks' recourse variables, `width` for each, at `y`.
    """
    at, out = indptr[0], 0
    for k in range(len(variants)):
        p, end = block.first[variants[k]], block.first[variants[k] + 1]
        for i in range(len(block.spread)):
            rhs, last = 0.0, -1
            while p < end and block.row[p] == i:
                value, j = block.value[p] * xi[k, block.xi_index[p]], block.x_index[p]
                if j < 0:
                    rhs += value
                elif j == last:
                    data[at - 1] -= value
                elif value != 0.0:
                    indices[at], data[at], last = x + j, -value, j
                    at += 1
                p += 1
            for q in range(block.start[i], block.start[i + 1]):
                indices[at], data[at] = y + k * width + block.column[q], block.entry[q]
                at += 1
            lower[out], upper[out] = rhs, rhs + block.spread[i]
            out += 1
            indptr[out] = at
