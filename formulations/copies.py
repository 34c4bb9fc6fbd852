"""Copies of the recourse rows at given points: the bricks of every single-shot program."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridhedge.formulations.blocks import Blocks, Family, expand
from gridhedge.formulations.problem import TwoStage
from gridhedge.kernels.arrays import Floats, Ints, Sparse
from gridhedge.kernels.row_cones import RowCones

FAINT = 1e-10


@dataclass(frozen=True, eq=False)
class Copies:
    """row_lower ≤ on_x x + on_y y ≤ row_upper. Copy k has its own y and costs `costs[k]` y.

    Row i is row `row_index[i]` of copy `row_copy[i]`, scaled so that its largest entry on y is
    about 1. A solver's absolute tolerances then mean the same in every row. The rows of
    `cones` have only their slack over `row_lower` in the cone.
    """

    on_x: Sparse
    on_y: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    costs: Sparse
    row_copy: Ints
    row_index: Ints
    cones: RowCones


def copies(blocks: Blocks, block: Ints, points: Floats) -> Copies:
    """Copy block `block[k]` at `points[k]`, for at least one k."""
    family = blocks.family[block]
    parts = [
        _of_family(blocks.families[f], blocks, block, points, np.flatnonzero(family == f))
        for f in np.unique(family)
    ]
    if len(parts) == 1:
        return parts[0]

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    return Copies(
        sparse.vstack([part.on_x for part in parts], format="csr"),
        sparse.block_diag([part.on_y for part in parts], format="csr"),
        joined("row_lower"),
        joined("row_upper"),
        joined("lower"),
        joined("upper"),
        sparse.hstack([part.costs for part in parts], format="csr"),
        joined("row_copy").astype(int),
        joined("row_index").astype(int),
        RowCones.stacked([part.cones for part in parts], [len(part.row_lower) for part in parts]),
    )


def _of_family(family: Family, blocks: Blocks, block: Ints, points: Floats, own: Ints) -> Copies:
    F, terms, count = family.F, family.terms, len(own)
    m, n = F.shape
    variant = blocks.variant[block[own]]
    xi = np.column_stack([points[own], np.ones(count)])
    scale = row_scales(family)

    copy, term = expand(terms.spans[variant])
    row = copy * m + terms.row[term]
    value = scale[terms.row[term]] * terms.value[term] * xi[copy, terms.xi_index[term]]
    constant = terms.x_index[term] == blocks.x_size
    rhs = np.asarray(np.bincount(row[constant], value[constant], count * m), np.float64)
    on_x = sparse.csr_array(
        (-value[~constant], (row[~constant], terms.x_index[term[~constant]].astype(int))),
        shape=(count * m, blocks.x_size),
    )

    costs = terms.costs[terms.cost_of[variant]]
    copy, term = expand(terms.price_spans[variant][:, None])
    prices = terms.price_value[term] * xi[copy, terms.price_xi[term]]
    np.add.at(costs, (copy, terms.price_column[term]), prices)
    copy, column = np.nonzero(costs)
    weighted = costs[copy, column] * terms.weight[variant[copy]]

    shift = np.arange(count)[:, None]
    on_y = (
        np.tile(F.data * np.repeat(scale, np.diff(F.indptr)), count),
        (F.indices + n * shift).ravel(),
        np.append(0, (F.indptr[1:] + F.nnz * shift).ravel()),
    )
    return Copies(
        on_x,
        sparse.csr_array(on_y, shape=(count * m, count * n)),
        rhs,
        np.where(np.tile(family.equality, count), rhs, np.inf),
        np.tile(family.y_bounds[0], count),
        np.tile(family.y_bounds[1], count),
        sparse.csr_array((weighted, (own[copy], copy * n + column)), shape=(len(block), count * n)),
        np.repeat(own, m),
        np.tile(np.arange(m), count),
        family.cones.repeated(count, m),
    )


def row_scales(family: Family) -> Floats:
    """Powers of two that bring the largest entry of each row of F, or else of r, near 1."""
    largest, fallback = largest_in_rows(family.F), np.zeros(family.F.shape[0])
    np.maximum.at(fallback, family.terms.row, np.abs(family.terms.value))
    return 1 / power_of_two(family.cones.levelled(largest, fallback))


def largest_in_rows(matrix: Sparse) -> Floats:
    """The size of each row's largest entry."""
    largest = np.zeros(matrix.shape[0])
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    np.maximum.at(largest, rows, np.abs(matrix.data))
    return largest


def power_of_two(sizes: Floats | float) -> Floats:
    """The nearest power of two, by which numbers scale without rounding; 1 for 0."""
    return np.exp2(np.round(np.log2(np.where(np.asarray(sizes) > 0, sizes, 1.0))))


def require_resolvable(problem: TwoStage, blocks: Blocks) -> None:
    """Refuse an entry of x that acts only through coefficients which a solver would take for 0."""
    first, influence = problem._first, np.zeros(problem.x_size + 1)
    for family in blocks.families:
        terms = family.terms
        np.maximum.at(influence, terms.x_index, np.abs(terms.value) * row_scales(family)[terms.row])
    faint, reach = influence[:-1], np.maximum(np.abs(first.lower), np.abs(first.upper))
    lost = np.flatnonzero(
        (faint > 0) & (faint < FAINT) & (reach > 1e-9 / np.maximum(faint, 1e-300))
    )
    if len(lost):
        raise ValueError(
            f"x[{lost[0]}] enters the recourse rows only with coefficients below {FAINT:g} of the"
            " largest on y, which solvers take for 0; state it in a larger unit"
        )
