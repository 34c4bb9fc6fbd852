"""Simplex pivots for a large LP whose tableau is hypersparse.

In a day of a feeder that only storage links, a pivot changes an hour or two. These pivots follow
the rules of `simplex.py`, and touch only what changes. They prove nothing: they leave a basis, from
which `solve_lp` finishes and verifies the solve.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.base.jit import inner, lean
from gridhedge.kernels.base.tiers import now
from gridhedge.kernels.lp.basis_factor import ETAS, FRESH_ETAS, BasisFactor, Matrix, Ordering
from gridhedge.kernels.lp.simplex import (
    PIVOT,
    choose_leaving,
    compute_duals,
    compute_primal,
    far_bound,
    perturb,
    refactorise,
)
from gridhedge.kernels.lp.simplex_state import (
    AT_LOWER,
    AT_UPPER,
    AT_ZERO,
    BASIC,
    DUAL,
    NEW_COSTS,
    PIVOTS,
    PRIMAL,
    STATE,
    UNFACTORED,
    WARM,
    Simplex,
)
from gridhedge.kernels.lp.sparse_solves import (
    EtaIndex,
    Place,
    SparseVector,
    add,
    add_column,
    append_sparse_eta,
    can_index,
    empty,
    index_etas,
    new_index,
    new_vector,
    sparse_backward,
    sparse_forward,
)

FINISHED, UNFINISHED, GIVEN_UP, NO_ROOM = range(4)
SPARSE_FROM = 2000  # rows from which these pivots are worth a try
DENSE = 0.12  # the most nonzeros in a pivot's row and column, as a share of the variables
MAX_UPDATES = 500
PIVOTS_PER_ROW = 5  # after which a solve has stalled
ENTRIES = 2  # of the factor with its updates, over those of the matrix

# Slots of Workspace.tally, and the stages of a solve.
STAGE, WORK = 0, 1
START, DUAL_PIVOTS, PRIMAL_PIVOTS = 0.0, 1.0, 2.0


class Workspace(NamedTuple):
    """`suspects` lists every position that may be infeasible, or every column that may improve.

    `tally` holds the STAGE of the solve, and the WORK of all pivots as a count of nonzeros.
    """

    etas: EtaIndex
    column: SparseVector
    inverse_row: SparseVector
    flipped: SparseVector
    row: SparseVector
    suspects: SparseVector
    tally: Floats


class SparsePivots:
    """Brings the basis of `lp` close to the optimum, for as long as its pivots are sparse."""

    def __init__(self, matrix: Matrix, factor: BasisFactor, order: Ordering, lp: Simplex) -> None:
        rows, variables = len(lp.basic), len(lp.z)
        index = new_index(factor, rows, ENTRIES * len(matrix.row_value))
        vectors = map(new_vector, (rows, rows, rows, variables, variables))
        self._own = Workspace._make([index, *vectors, np.zeros(2)])
        self._data, self._lp, self._pivots = (matrix, factor, order), lp, 0.0
        self.is_worthwhile = True

    def approach(self, deadline: float) -> None:
        """Pivot on the loaded LP, whose bounds must not cross. Raises `TimeoutError` if late."""
        lp, tally = self._lp, self._own.tally
        tally[STAGE] = START
        for _ in range(PIVOTS_PER_ROW * len(lp.basic) // MAX_UPDATES + 10):
            before = lp.scalars[PIVOTS]
            status = _advance(*self._data, lp, self._own)
            self._pivots += lp.scalars[PIVOTS] - before
            is_sparse = tally[WORK] <= DENSE * len(lp.z) * max(self._pivots, MAX_UPDATES)
            self.is_worthwhile = is_sparse and status != NO_ROOM
            if status != UNFINISHED or not self.is_worthwhile:
                return
            if now() > deadline:
                raise TimeoutError
        self.is_worthwhile = False


@inner
def _is_fresh(factor: BasisFactor, own: Workspace) -> bool:
    updates = factor.counts[ETAS] - factor.counts[FRESH_ETAS]
    return bool(updates < MAX_UPDATES and can_index(factor, own.etas))


@inner
def _tableau_row(
    matrix: Matrix, factor: BasisFactor, own: Workspace, position: int, sign: float
) -> None:
    """Write a row of sign × B⁻¹M to `row`, and that row of sign × B⁻¹ to `inverse_row`."""
    inverse, row = own.inverse_row, own.row
    empty(inverse)
    empty(row)
    add(inverse, np.uint32(position), sign)
    sparse_backward(factor, own.etas, inverse)
    for i in inverse.places[: inverse.size[0]]:
        amount = inverse.value[i]
        if amount != 0.0:
            for p in range(matrix.row_start[i], matrix.row_start[i + 1]):
                add(row, matrix.row_column[p], amount * matrix.row_value[p])


@inner
def _tableau_column(matrix: Matrix, factor: BasisFactor, own: Workspace, variable: int) -> None:
    empty(own.column)
    add_column(matrix, variable, 1.0, own.column)
    sparse_forward(factor, own.etas, own.column)


@inner
def _move(lp: Simplex, column: SparseVector, step: float) -> None:
    for i in column.places[: column.size[0]]:
        lp.z[lp.basic[i]] -= step * column.value[i]


@inner
def _exchange(
    factor: BasisFactor, lp: Simplex, own: Workspace, position: int, entering: int, side: int
) -> None:
    """The variable at `position` leaves to its bound `side`."""
    leaving = lp.basic[position]
    bound = lp.lower[leaving] if side == AT_LOWER else lp.upper[leaving]
    step = (lp.z[leaving] - bound) / own.column.value[position]
    _move(lp, own.column, step)
    append_sparse_eta(factor, own.etas, own.column, position)
    lp.z[entering] += step
    lp.z[leaving], lp.side[leaving], lp.side[entering] = bound, side, BASIC
    lp.basic[position] = entering
    lp.scalars[PIVOTS] += 1
    own.tally[WORK] += own.column.size[0] + own.row.size[0]


@inner
def _rate_position(lp: Simplex, suspects: SparseVector, i: Place) -> None:
    """Note the dual steepest-edge merit of a position."""
    j = lp.basic[i]
    violation = max(lp.lower[j] - lp.z[j], lp.z[j] - lp.upper[j])
    suspects.value[i] = 0.0
    if violation > lp.scalars[PRIMAL]:
        add(suspects, i, violation * violation / lp.weight[j])


@inner
def _rate_column(lp: Simplex, suspects: SparseVector, j: Place) -> None:
    """Note by how much a reduced cost has the wrong sign."""
    wrong = abs(lp.reduced[j]) if lp.side[j] == AT_ZERO else -lp.side[j] * lp.reduced[j]
    suspects.value[j] = 0.0
    if wrong > lp.scalars[DUAL] and lp.upper[j] > lp.lower[j]:
        add(suspects, j, wrong)


@inner
def _best(suspects: SparseVector) -> int:
    """The suspect of the greatest merit, or −1. Those without any leave the list."""
    best, most, kept = -1, 0.0, np.uint64(0)
    for i in suspects.places[: suspects.size[0]]:
        merit = suspects.value[i]
        suspects.places[kept], suspects.is_listed[i] = i, merit > 0.0
        kept += np.uint64(merit > 0.0)
        if merit > most:
            best, most = i, merit
    suspects.size[0] = kept
    return best


@inner
def _choose_entering(matrix: Matrix, lp: Simplex, own: Workspace, infeasibility: float) -> int:
    """Harris's ratio test with bound flips, whose effect on M z is gathered in `flipped`."""
    row, count = own.row.value, 0
    empty(own.flipped)
    for k in own.row.places[: own.row.size[0]]:
        side = lp.side[k]
        is_eligible = (side * row[k] < -PIVOT) | ((side == AT_ZERO) & (row[k] > PIVOT))
        lp.candidates[np.uint64(count)] = k
        count += is_eligible & (lp.upper[k] > lp.lower[k]) & (abs(row[k]) > PIVOT)
    while count > 0:
        limit, best, size = np.inf, 0, 0.0
        for k in lp.candidates[:count]:
            room = lp.scalars[DUAL] - lp.reduced[k] * np.copysign(1.0, row[k])
            limit = min(limit, room / abs(row[k]))
        for c in range(count):
            k = lp.candidates[c]
            if (-lp.reduced[k] / row[k] <= limit) & (abs(row[k]) > size):
                best, size = c, abs(row[k])
        k = lp.candidates[best]
        width = lp.upper[k] - lp.lower[k]
        infeasibility -= size * width
        if infeasibility <= lp.scalars[PRIMAL] or lp.side[k] == AT_ZERO:
            return int(k)
        add_column(matrix, np.int64(k), lp.side[k] * width, own.flipped)
        lp.z[k] = lp.upper[k] if lp.side[k] == AT_LOWER else lp.lower[k]
        lp.side[k] = -lp.side[k]
        count -= 1
        lp.candidates[best] = lp.candidates[count]
    return -1


@inner
def _update_weights(
    factor: BasisFactor, lp: Simplex, own: Workspace, entering: int, side: int
) -> None:
    edge, column, pivot, length = own.inverse_row, own.column, own.row.value[entering], 0.0
    for i in edge.places[: edge.size[0]]:
        length += edge.value[i] * edge.value[i]
    sparse_forward(factor, own.etas, edge)
    for i in column.places[: column.size[0]]:
        ratio, j = column.value[i] * side / pivot, lp.basic[i]
        lp.weight[j] = max(lp.weight[j] + ratio * (ratio * length - 2 * side * edge.value[i]), 1e-4)
    lp.weight[entering] = max(length / (pivot * pivot), 1e-4)


@inner
def _dual_pivots(matrix: Matrix, factor: BasisFactor, lp: Simplex, own: Workspace) -> int:
    suspects, column, row = own.suspects, own.column, own.row
    empty(suspects)
    for i in range(len(lp.basic)):
        _rate_position(lp, suspects, np.uint32(i))
    while True:
        position = _best(suspects)
        if position < 0:
            return FINISHED
        if not _is_fresh(factor, own):
            return UNFINISHED
        j = lp.basic[position]
        side = AT_LOWER if lp.z[j] < lp.lower[j] else AT_UPPER
        _tableau_row(matrix, factor, own, position, float(side))
        entering = _choose_entering(
            matrix, lp, own, max(lp.lower[j] - lp.z[j], lp.z[j] - lp.upper[j])
        )
        if entering < 0:
            return GIVEN_UP
        if own.flipped.size[0]:
            sparse_forward(factor, own.etas, own.flipped)
            _move(lp, own.flipped, 1.0)
        _tableau_column(matrix, factor, own, entering)
        pivot = row.value[entering]
        if not abs(side * column.value[position] - pivot) <= 1e-6 * abs(pivot):
            return UNFINISHED if factor.counts[ETAS] > factor.counts[FRESH_ETAS] else GIVEN_UP
        _update_weights(factor, lp, own, entering, side)
        step = -lp.reduced[entering] / pivot
        for k in row.places[: row.size[0] if step > 0.0 else 0]:
            lp.reduced[k] += step * row.value[k]
        _exchange(factor, lp, own, position, entering, side)
        for i in column.places[: column.size[0]]:
            _rate_position(lp, suspects, i)
        for i in own.flipped.places[: own.flipped.size[0]]:
            _rate_position(lp, suspects, i)


@inner
def _primal_pivots(matrix: Matrix, factor: BasisFactor, lp: Simplex, own: Workspace) -> int:
    suspects, column, row = own.suspects, own.column, own.row
    empty(suspects)
    for j in range(len(lp.z)):
        _rate_column(lp, suspects, np.uint32(j))
    while True:
        entering = _best(suspects)
        if entering < 0:
            return FINISHED
        if not _is_fresh(factor, own):
            return UNFINISHED
        direction = 1.0 if lp.reduced[entering] < 0.0 else -1.0
        _tableau_column(matrix, factor, own, entering)
        places = column.places[: column.size[0]]
        position, step = choose_leaving(lp, column.value, places, direction)
        end = lp.upper[entering] if direction > 0.0 else lp.lower[entering]
        if abs(end - lp.z[entering]) < step:
            _move(lp, column, end - lp.z[entering])
            lp.z[entering], lp.side[entering], suspects.value[entering] = end, -direction, 0.0
            continue
        if position < 0 or abs(column.value[position]) < PIVOT:
            return GIVEN_UP
        side = AT_LOWER if direction * column.value[position] > 0.0 else AT_UPPER
        _tableau_row(matrix, factor, own, position, 1.0)
        step = lp.reduced[entering] / column.value[position]
        _exchange(factor, lp, own, position, entering, side)
        for k in row.places[: row.size[0]]:
            lp.reduced[k] -= step * row.value[k]
            _rate_column(lp, suspects, k)


@lean
def _advance(
    matrix: Matrix, factor: BasisFactor, order: Ordering, lp: Simplex, own: Workspace
) -> int:
    """Pivot until the basis seems optimal, or else until the factor is stale."""
    stage = own.tally[STAGE]
    if stage != START:
        lp.scalars[STATE] = WARM
    if stage != START or lp.scalars[STATE] <= UNFACTORED or not _is_fresh(factor, own):
        refactorise(matrix, factor, order, lp)
        stage = START if lp.scalars[STATE] == NEW_COSTS else stage  # a singular basis was replaced
    status = NO_ROOM
    if can_index(factor, own.etas):
        index_etas(factor, own.etas)
        status = FINISHED
        if stage == START:
            compute_duals(matrix, factor, lp)
            compute_primal(matrix, factor, lp, far_bound(lp))
            perturb(lp)
        elif stage == DUAL_PIVOTS:
            compute_primal(matrix, factor, lp, np.inf)
        if stage != PRIMAL_PIVOTS:
            stage, status = DUAL_PIVOTS, _dual_pivots(matrix, factor, lp, own)
        if status == FINISHED:
            compute_duals(matrix, factor, lp)
            stage, status = PRIMAL_PIVOTS, _primal_pivots(matrix, factor, lp, own)
    own.tally[STAGE], lp.scalars[STATE] = stage, NEW_COSTS  # the reduced costs may be shifted
    return status
