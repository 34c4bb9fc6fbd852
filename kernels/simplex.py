"""A bounded simplex method for  min c'z,  M z = 0,  lower ≤ z ≤ upper,  warm from any basis.

New bounds leave the basis dual feasible, and dual pivots repair it. Where new costs spoil that,
they are shifted for the dual pivots and restored for primal ones, so there is no first phase.
Every answer is checked against M itself before it is returned; one that fails is DOUBTFUL.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.kernels.factor import (
    Factor,
    Matrix,
    Ordering,
    append_eta,
    factorise,
    is_stale,
    load_column,
    solve_backward,
    solve_forward,
)
from gridhedge.kernels.jit import inner, lean

OPTIMAL, INFEASIBLE, UNBOUNDED, DOUBTFUL = 0, 1, 2, 3
_AGAIN = 4  # a run of pivots ended early; refactor and go on

BASIC, AT_LOWER, AT_UPPER, AT_ZERO = 0, 1, -1, 2

# Tolerances are relative: to the bounds that push z from the origin, to the costs, or to a row.
PRIMAL_TOLERANCE = 1e-11
DUAL_TOLERANCE = 1e-10
NOISE = 2e-14  # times the largest value or cost: what rounding alone can explain
ZERO = 1e-11  # a tableau entry below this is taken for zero
PIVOT = 1e-8  # and one below this is never pivoted on
CHECK = 50.0  # the final check allows this many tolerances
ROUNDS = 400  # refactorisations within one solve, beyond one for every few rows
STEEPEST = 200  # rows from which the steepest edge saves more pivots than its weights cost
PATIENCE = 40  # pivots for each row, after which a solve has stalled

# Slots of Simplex.scalars.
PRIMAL, DUAL, PIVOTS, CLASH, STATE, ALLOWED = 0, 1, 2, 3, 4, 5
# Values of scalars[STATE].
COLD, UNFACTORED, NEW_COSTS, WARM = 0.0, 1.0, 2.0, 3.0


class Simplex(NamedTuple):
    """One LP and its basis. `reduced` is always c − M'π for some π, on basic variables too."""

    cost: Floats
    lower: Floats
    upper: Floats
    z: Floats
    reduced: Floats
    side: Ints
    basic: Ints
    scalars: Floats
    row: Floats  # a row of the tableau; after INFEASIBLE, the ray's weight on each bound
    candidates: Ints
    column: Floats
    other: Floats
    weight: Floats  # of each basic variable: about the squared length of its row of the inverse
    edge: Floats


def new_simplex(matrix: Matrix) -> Simplex:
    """Allocate a cold LP on `matrix`."""
    rows, variables = len(matrix.row_start) - 1, len(matrix.column_start) - 1
    return Simplex(
        cost=np.zeros(variables),
        lower=np.zeros(variables),
        upper=np.zeros(variables),
        z=np.zeros(variables),
        reduced=np.zeros(variables),
        side=np.zeros(variables, np.int8),
        basic=np.zeros(rows, np.uint32),
        scalars=np.append(np.zeros(ALLOWED), PATIENCE * (rows + 100)),
        row=np.zeros(variables),
        candidates=np.zeros(variables + 1, np.uint32),
        column=np.zeros(rows),
        other=np.zeros(rows),
        weight=np.ones(variables),
        edge=np.zeros(rows * (rows >= STEEPEST)),
    )


@inner
def price(matrix: Matrix, multipliers: Floats, out: Floats) -> None:
    """Write M' multipliers to `out`."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(multipliers)):
        amount = multipliers[i]
        if amount != 0.0:
            for p in range(matrix.row_start[i], matrix.row_start[i + 1]):
                out[matrix.row_column[p]] += amount * matrix.row_value[p]


@inner
def _compute_duals(matrix: Matrix, factor: Factor, lp: Simplex) -> None:
    for i in range(len(lp.basic)):
        lp.column[i] = lp.cost[lp.basic[i]]
    solve_backward(factor, lp.column)
    price(matrix, lp.column, lp.reduced)
    least, most = np.inf, 0.0
    for i in range(len(lp.column)):  # duals can far exceed the costs, and so can their noise
        most = max(most, abs(lp.column[i]))
    for j in range(len(lp.cost)):
        lp.reduced[j] = lp.cost[j] - lp.reduced[j]
        size = abs(lp.cost[j])
        most = max(most, size)
        least = min(least, size if size > 0.0 else np.inf)
    lp.scalars[DUAL] = DUAL_TOLERANCE * least + NOISE * most if most > 0.0 else DUAL_TOLERANCE


@inner
def _tableau_row(matrix: Matrix, factor: Factor, lp: Simplex, position: int, sign: float) -> None:
    for i in range(len(lp.column)):
        lp.column[i] = 0.0
    lp.column[position] = sign
    solve_backward(factor, lp.column)
    price(matrix, lp.column, lp.row)


@inner
def _compute_primal(matrix: Matrix, factor: Factor, lp: Simplex, allowance: float) -> bool:
    """Rest each nonbasic variable on the bound that its reduced cost asks for, and solve for z.

    Where that bound is infinite the cost is shifted instead. Returns whether any was.
    """
    tolerance = lp.scalars[DUAL]
    shifted = False
    forcing, largest = 0.0, 0.0
    column = lp.column
    for i in range(len(column)):
        column[i] = 0.0
    for j in range(len(lp.z)):
        lower, upper, side = lp.lower[j], lp.upper[j], lp.side[j]
        forcing = max(forcing, lower, -upper)
        if side == BASIC:
            continue
        reduced = lp.reduced[j]
        if side == AT_ZERO or side * reduced < -tolerance:
            near = AT_LOWER if abs(lower) <= abs(upper) else AT_UPPER
            side = AT_LOWER if reduced > tolerance else AT_UPPER if reduced < -tolerance else near
            if (lower if side == AT_LOWER else -upper) == -np.inf:
                side = AT_ZERO if upper == -lower else -side
                if abs(reduced) > tolerance:
                    lp.reduced[j] = 0.0 if side == AT_ZERO else -1e-3 * reduced
                    shifted = True
            lp.side[j] = side
        value = lower if side == AT_LOWER else upper if side == AT_UPPER else 0.0
        lp.z[j] = value
        if value != 0.0:
            largest = max(largest, abs(value))
            for p in range(matrix.column_start[j], matrix.column_start[j + 1]):
                column[matrix.column_row[p]] -= value * matrix.column_value[p]
    solve_forward(factor, column)
    for i in range(len(column)):
        lp.z[lp.basic[i]] = column[i]
    lp.scalars[PRIMAL] = PRIMAL_TOLERANCE * forcing + NOISE * largest + allowance
    return shifted


@inner
def _exchange(factor: Factor, lp: Simplex, position: int, entering: int, side: int) -> None:
    """Pivot on the tableau's `column`: the variable at `position` leaves to its bound `side`."""
    leaving = lp.basic[position]
    bound = lp.lower[leaving] if side == AT_LOWER else lp.upper[leaving]
    step = (lp.z[leaving] - bound) / lp.column[position]
    for i in range(len(lp.basic)):
        lp.z[lp.basic[i]] -= step * lp.column[i]
    lp.z[entering] += step
    lp.z[leaving] = bound
    lp.side[leaving] = side
    lp.side[entering] = BASIC
    lp.basic[position] = entering
    append_eta(factor, lp.column, position)
    lp.scalars[PIVOTS] += 1


@inner
def _choose_entering(matrix: Matrix, lp: Simplex, excess: float) -> tuple[int, int]:
    """Harris's ratio test with bound flips. Returns the entering variable, or −1, and the flips.

    The flips' effect on M z is gathered in `other`.
    """
    count = 0
    for j in range(len(lp.row)):
        entry = lp.row[j]
        if entry != 0.0:
            side = lp.side[j]
            lp.candidates[count] = j
            helps = (abs(entry) if side == AT_ZERO else -side * entry) > PIVOT
            count += helps & (lp.upper[j] > lp.lower[j])
    flips = 0
    while count > 0:
        limit = np.inf
        for c in range(count):
            k = lp.candidates[c]
            limit = min(limit, lp.scalars[DUAL] / abs(lp.row[k]) - lp.reduced[k] / lp.row[k])
        best, size = 0, 0.0
        for c in range(count):
            k = lp.candidates[c]
            if abs(lp.row[k]) > size and -lp.reduced[k] / lp.row[k] <= limit:
                best, size = c, abs(lp.row[k])
        k = lp.candidates[best]
        width = lp.upper[k] - lp.lower[k]
        excess -= size * width
        if excess <= lp.scalars[PRIMAL]:
            return int(k), flips
        if flips == 0:
            for i in range(len(lp.other)):
                lp.other[i] = 0.0
        flips += 1
        for p in range(matrix.column_start[k], matrix.column_start[k + 1]):
            lp.other[matrix.column_row[p]] += lp.side[k] * width * matrix.column_value[p]
        lp.z[k] = lp.upper[k] if lp.side[k] == AT_LOWER else lp.lower[k]
        lp.side[k] = -lp.side[k]
        count -= 1
        lp.candidates[best] = lp.candidates[count]
    return -1, flips


@inner
def _dual_pivots(matrix: Matrix, factor: Factor, lp: Simplex) -> int:
    """Pivot until z is within its bounds, or a row shows that it cannot be."""
    rows = len(lp.basic)
    while True:
        position, excess, score = -1, 0.0, 0.0
        for i in range(rows):
            j = lp.basic[i]
            outside = max(lp.lower[j] - lp.z[j], lp.z[j] - lp.upper[j])
            if outside > lp.scalars[PRIMAL] and outside * outside > score * lp.weight[j]:
                position, excess, score = i, outside, outside * outside / lp.weight[j]
        if position < 0:
            return OPTIMAL
        if is_stale(factor, rows):
            return _AGAIN
        leaving = lp.basic[position]
        side = AT_LOWER if lp.z[leaving] < lp.lower[leaving] else AT_UPPER
        _tableau_row(matrix, factor, lp, position, float(side))
        entering, flips = _choose_entering(matrix, lp, excess)
        if entering < 0:
            return INFEASIBLE
        length = 0.0
        for i in range(len(lp.edge)):
            lp.edge[i] = side * lp.column[i]
            length += lp.edge[i] * lp.edge[i]
        if flips:
            solve_forward(factor, lp.other)
            for i in range(rows):
                lp.z[lp.basic[i]] -= lp.other[i]
        load_column(matrix, entering, lp.column)
        solve_forward(factor, lp.column)
        pivot = lp.row[entering]
        if abs(side * lp.column[position] - pivot) > 1e-6 * abs(pivot):
            return DOUBTFUL
        if len(lp.edge):
            solve_forward(factor, lp.edge)
            for i in range(rows):
                ratio, j = lp.column[i] * side / pivot, lp.basic[i]
                change = ratio * (ratio * length - 2 * lp.edge[i])
                lp.weight[j] = max(lp.weight[j] + change, 1e-4)
            lp.weight[entering] = max(length / (pivot * pivot), 1e-4)
        step = -lp.reduced[entering] / pivot
        if step > 0.0:
            for k in range(len(lp.row)):
                lp.reduced[k] += step * lp.row[k]
        _exchange(factor, lp, position, entering, side)


@inner
def _choose_leaving(lp: Simplex, direction: float) -> tuple[int, float]:
    """Harris's ratio test along −direction × column. Returns a position, or −1, and its step."""
    limit = np.inf
    for i in range(len(lp.basic)):
        j, rate = lp.basic[i], direction * lp.column[i]
        if abs(rate) > ZERO:
            room = lp.z[j] - lp.lower[j] if rate > 0.0 else lp.upper[j] - lp.z[j]
            limit = min(limit, (max(room, 0.0) + 0.5 * lp.scalars[PRIMAL]) / abs(rate))
    position, size, step = -1, ZERO, np.inf
    for i in range(len(lp.basic)):
        j, rate = lp.basic[i], direction * lp.column[i]
        if abs(rate) > size:
            room = lp.z[j] - lp.lower[j] if rate > 0.0 else lp.upper[j] - lp.z[j]
            if room < np.inf and room / abs(rate) <= limit:
                position, size, step = i, abs(rate), room / abs(rate)
    return position, step


@inner
def _primal_pivots(matrix: Matrix, factor: Factor, lp: Simplex) -> int:
    """Pivot a feasible z until no reduced cost has the wrong sign."""
    rows = len(lp.basic)
    for _ in range(4 * len(lp.z) + 1):
        entering, gain = -1, lp.scalars[DUAL]
        for j in range(len(lp.z)):
            wrong = abs(lp.reduced[j]) if lp.side[j] == AT_ZERO else -lp.side[j] * lp.reduced[j]
            if wrong > gain and lp.upper[j] > lp.lower[j]:
                entering, gain = j, wrong
        if entering < 0:
            return OPTIMAL
        direction = 1.0 if lp.reduced[entering] < 0.0 else -1.0
        if is_stale(factor, rows):
            return _AGAIN
        load_column(matrix, entering, lp.column)
        solve_forward(factor, lp.column)
        position, step = _choose_leaving(lp, direction)
        width = lp.upper[entering] - lp.lower[entering]
        if width < step:
            for i in range(rows):
                lp.z[lp.basic[i]] -= direction * width * lp.column[i]
            lp.z[entering] = lp.upper[entering] if direction > 0.0 else lp.lower[entering]
            lp.side[entering] = -lp.side[entering]
            continue
        if position < 0:
            return UNBOUNDED if gain > 1e4 * lp.scalars[DUAL] else DOUBTFUL
        if abs(lp.column[position]) < PIVOT:
            return DOUBTFUL
        side = AT_LOWER if direction * lp.column[position] > 0.0 else AT_UPPER
        for i in range(rows):
            lp.other[i] = 0.0
        lp.other[position] = 1.0
        solve_backward(factor, lp.other)
        price(matrix, lp.other, lp.row)
        step = lp.reduced[entering] / lp.row[entering]
        for k in range(len(lp.row)):
            lp.reduced[k] -= step * lp.row[k]
        _exchange(factor, lp, position, entering, side)
    return DOUBTFUL


@inner
def solves_rows(matrix: Matrix, lp: Simplex) -> bool:
    """Check M z = 0 and the bounds of the basic variables. NaN fails."""
    allowed = CHECK * lp.scalars[PRIMAL]
    good = True
    for i in range(len(lp.basic)):
        total, size = 0.0, 0.0
        for p in range(matrix.row_start[i], matrix.row_start[i + 1]):
            term = matrix.row_value[p] * lp.z[matrix.row_column[p]]
            total += term
            size += abs(term)
        j = lp.basic[i]
        good &= abs(total) <= allowed + CHECK * NOISE * size
        good &= max(lp.lower[j] - lp.z[j], lp.z[j] - lp.upper[j]) <= allowed
    return bool(good)


@inner
def is_dual_feasible(lp: Simplex) -> bool:
    allowed = CHECK * lp.scalars[DUAL]
    good = True
    for j in range(len(lp.z)):
        reduced = lp.reduced[j]
        good &= (reduced <= allowed) | (lp.z[j] == lp.lower[j])
        good &= (reduced >= -allowed) | (lp.z[j] == lp.upper[j])
    return bool(good)


@lean
def ray_violation(lp: Simplex) -> float:
    """Return min row'z over the bounds. As row'z = 0 wherever M z = 0, above 0 is infeasible."""
    total = 0.0
    for j in range(len(lp.row)):
        if abs(lp.row[j]) <= ZERO:
            lp.row[j] = 0.0
        else:
            total += lp.row[j] * (lp.lower[j] if lp.row[j] > 0.0 else lp.upper[j])
    return total


@inner
def _perturb(lp: Simplex) -> None:
    """Break ties between reduced costs, which can make dual pivots cycle."""
    for j in range(len(lp.z)):
        if lp.side[j] == AT_LOWER or lp.side[j] == AT_UPPER:
            lp.reduced[j] += lp.side[j] * 1e4 * lp.scalars[DUAL] * (1.0 + j * 0.6180339887 % 1.0)


@inner
def _refactor(matrix: Matrix, factor: Factor, order: Ordering, lp: Simplex) -> None:
    """Factor the basis afresh. A cold or singular one gives way to the slacks."""
    rows, variables = len(lp.basic), len(lp.z)
    while lp.scalars[STATE] == COLD or not factorise(matrix, factor, order, lp.basic):
        for j in range(variables):
            lp.side[j], lp.weight[j] = AT_ZERO if j < variables - rows else BASIC, 1.0
        for i in range(rows):
            lp.basic[i] = variables - rows + i
        lp.scalars[STATE] = NEW_COSTS


@lean
def solve_lp(matrix: Matrix, factor: Factor, order: Ordering, lp: Simplex, allowance: float) -> int:
    """Solve from the stored basis, letting bounds be missed by a further `allowance`.

    The bounds must not cross, and which of them are infinite must not change between calls.
    """
    rows = len(lp.basic)
    refactor = lp.scalars[STATE] <= UNFACTORED or is_stale(factor, rows)
    shifted, primal, failures = False, False, 0
    most = lp.scalars[PIVOTS] + lp.scalars[ALLOWED]
    for attempt in range(ROUNDS + rows):
        pivots = lp.scalars[PIVOTS]
        if pivots > most:
            break
        if refactor:
            _refactor(matrix, factor, order, lp)
        fresh = lp.scalars[STATE] != WARM or (refactor and not shifted)
        if fresh:
            _compute_duals(matrix, factor, lp)
            shifted, primal = False, False
            lp.scalars[STATE] = WARM
        status = OPTIMAL
        if not primal:
            if attempt % 8 == 7:
                _perturb(lp)
                shifted = True
            shifted |= _compute_primal(matrix, factor, lp, allowance)
            status = _dual_pivots(matrix, factor, lp)
        if status == OPTIMAL and shifted:
            _compute_duals(matrix, factor, lp)
            status = _primal_pivots(matrix, factor, lp)
            primal = True
        refactor = True
        if status == _AGAIN:
            continue
        if status == INFEASIBLE:
            proven = ray_violation(lp) > 0.0
        else:
            unchanged = not (fresh or shifted) and pivots == lp.scalars[PIVOTS]
            proven = status != DOUBTFUL and solves_rows(matrix, lp)
            proven &= status == UNBOUNDED or unchanged or is_dual_feasible(lp)
        if proven:
            if status != OPTIMAL and shifted:
                lp.scalars[STATE] = NEW_COSTS
            return status
        failures += 1
        if failures == 4:
            break
        if failures == 2:  # a fresh factor has not helped, so the basis itself is to blame
            lp.scalars[STATE] = COLD
        shifted, primal = False, False
    lp.scalars[STATE] = COLD
    return DOUBTFUL
