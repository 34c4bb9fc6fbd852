"""The bounded dual and primal revised simplex methods for  min c'z,  M z = 0,  lower ≤ z ≤ upper.

New bounds leave the basis dual feasible, and the dual simplex method re-optimises it, with a
bound-flipping Harris ratio test and, on larger LPs, dual steepest-edge pricing. Where new costs
break dual feasibility, cost shifting restores it, and primal pivots then remove the shifts. So
there is no phase 1. Every result is verified against M itself; one that fails is UNSOLVED.

A far bound, such as 1e12 for "no limit", would swamp the other values with its rounding error. So
no variable starts on one, and the values are recomputed once a variable has left one.
"""

from collections.abc import Iterable

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.base.jit import inner, lean
from gridhedge.kernels.lp.basis_factor import (
    ETAS,
    BasisFactor,
    Matrix,
    Ordering,
    append_eta,
    clear,
    factorise,
    is_stale,
    load_column,
    solve_backward,
    solve_forward,
)
from gridhedge.kernels.lp.simplex_checks import dual_value, is_dual_feasible, is_ray, solves_rows
from gridhedge.kernels.lp.simplex_state import (
    AT_LOWER,
    AT_UPPER,
    AT_ZERO,
    BASIC,
    COLD,
    DUAL,
    DUAL_TOLERANCE,
    INFEASIBLE,
    LARGEST,
    NEW_COSTS,
    NOISE,
    OPTIMAL,
    PIVOT_LIMIT,
    PIVOTS,
    PRIMAL,
    PRIMAL_TOLERANCE,
    RELATIVE,
    STATE,
    UNBOUNDED,
    UNFACTORED,
    UNSOLVED,
    USUAL_PIVOTS,
    WARM,
    ZERO,
    Simplex,
)

_AGAIN = 4  # a run of pivots ended early; refactor and go on
COST_TOLERANCE = 1e-7  # times the least cost: the most that a tolerated violation may cost
FAR = 1e4  # times the largest forcing bound
FEW_PIVOTS = 6.0  # in a solve, up to which steepest-edge weights are not worth updating
LOOSEST = 1e-9  # primal tolerance, relative to the forcing bounds or to 1
PIVOT = 1e-8  # the least size of a pivot
ROUNDS = 400  # refactorisations within one solve, beyond one for every few rows


@inner
def price(matrix: Matrix, multipliers: Floats, out: Floats) -> None:
    """Write M' multipliers to `out`."""
    clear(out)
    for i in range(len(multipliers)):
        amount = multipliers[i]
        if amount != 0.0:
            for p in range(matrix.row_start[i], matrix.row_start[i + 1]):
                out[matrix.row_column[p]] += amount * matrix.row_value[p]


@inner
def subtract_columns(matrix: Matrix, lp: Simplex, values: Floats) -> float:
    """Write −M values to `column`, and return the size of the largest value."""
    column, count, largest = lp.column, np.uint64(0), 0.0
    clear(column)
    for j in range(len(values)):
        lp.candidates[count] = j
        count += np.uint64(values[j] != 0.0)
    for c in range(count):
        k = lp.candidates[c]
        value = values[k]
        largest = max(largest, abs(value))
        for p in range(matrix.column_start[k], matrix.column_start[k + 1]):
            column[matrix.column_row[p]] -= value * matrix.column_value[p]
    return largest


@inner
def _largest(values: Floats, sign: float) -> float:
    """The largest of sign × values, and 0. Taken four at a time, no maximum waits for the last."""
    most, whole = 0.0, len(values) // 4
    for k in range(whole):
        first = max(sign * values[4 * k], sign * values[4 * k + 1])
        most = max(most, max(first, max(sign * values[4 * k + 2], sign * values[4 * k + 3])))
    for j in range(4 * whole, len(values)):
        most = max(most, sign * values[j])
    return most


@inner
def compute_duals(matrix: Matrix, factor: BasisFactor, lp: Simplex) -> None:
    for i in range(len(lp.basic)):
        lp.column[i] = lp.cost[lp.basic[i]]
    reduce_costs(matrix, factor, lp)


@inner
def reduce_costs(matrix: Matrix, factor: BasisFactor, lp: Simplex) -> None:
    """Compute π and the reduced costs from the basic costs in `column`, and set the tolerances."""
    solve_backward(factor, lp.column)
    price(matrix, lp.column, lp.reduced)
    # Duals can far exceed the costs, and so can their noise.
    largest_dual = max(_largest(lp.column, 1.0), _largest(lp.column, -1.0))
    for j in range(len(lp.cost)):
        lp.reduced[j] = lp.cost[j] - lp.reduced[j]
    least, most = np.inf, 0.0
    for j in range(len(lp.cost)):
        if lp.cost[j] != 0.0:
            least, most = min(least, abs(lp.cost[j])), max(most, abs(lp.cost[j]))
    if most == 0.0:
        least = most = 1.0
    lp.scalars[DUAL] = DUAL_TOLERANCE * least + NOISE * max(most, largest_dual)
    lp.scalars[RELATIVE] = min(PRIMAL_TOLERANCE, COST_TOLERANCE * least / most + NOISE)


@inner
def _tableau_row(
    matrix: Matrix, factor: BasisFactor, position: int, sign: float, work: Floats, out: Floats
) -> None:
    """Write a row of sign × B⁻¹M to `out`, and that row of sign × B⁻¹ to `work`."""
    clear(work)
    work[position] = sign
    solve_backward(factor, work)
    price(matrix, work, out)


@inner
def set_primal_tolerance(lp: Simplex, forcing: float, largest: float) -> None:
    """Allow for the rounding error of the largest value, unless that would hide true violations."""
    rounding = min(NOISE * largest, LOOSEST * max(forcing, 1.0))
    lp.scalars[PRIMAL] = lp.scalars[RELATIVE] * forcing + rounding


@inner
def compute_primal(matrix: Matrix, factor: BasisFactor, lp: Simplex, far: float) -> bool:
    """Put each nonbasic variable on the bound that is dual feasible, and solve for z.

    Where that bound is `far` or more, the cost is shifted instead. Returns whether any was.
    """
    tolerance, doubtful, shifted = lp.scalars[DUAL], 0, False
    for j in range(len(lp.z)):  # without a branch, since most variables stay on their side
        side, lower, upper = lp.side[j], lp.lower[j], lp.upper[j]
        value = lower if side == AT_LOWER else upper
        lp.z[j] = value = value if side != BASIC else 0.0
        doubtful += (side == AT_ZERO) | (side * lp.reduced[j] < -tolerance) | (abs(value) >= far)
    for j in range(len(lp.z) if doubtful else 0):
        lower, upper, side, reduced = lp.lower[j], lp.upper[j], lp.side[j], lp.reduced[j]
        if (side == AT_ZERO) | (side * reduced < -tolerance) | (abs(lp.z[j]) >= far):
            near = AT_LOWER if abs(lower) <= abs(upper) else AT_UPPER
            side = AT_LOWER if reduced > tolerance else AT_UPPER if reduced < -tolerance else near
            if (-lower if side == AT_LOWER else upper) >= far:
                side = AT_ZERO if min(upper, -lower) >= far else -side
                if abs(reduced) > tolerance:
                    lp.reduced[j] = 0.0 if side == AT_ZERO else -1e-3 * reduced
                    shifted = True
            lp.side[j] = side
            lp.z[j] = lower if side == AT_LOWER else upper if side == AT_UPPER else 0.0
    forcing = max(_largest(lp.lower, 1.0), _largest(lp.upper, -1.0))
    column, largest = lp.column, subtract_columns(matrix, lp, lp.z)
    solve_forward(factor, column)
    for i in range(len(column)):
        lp.z[lp.basic[i]] = column[i]
    set_primal_tolerance(lp, forcing, largest)
    lp.scalars[LARGEST] = largest if largest > 0.01 * FAR * forcing else 0.0
    return shifted


@inner
def far_bound(lp: Simplex) -> float:
    """Return the size from which a bound is far: from the forcing ones, and the nearest or 1."""
    forcing, nearest = 0.0, 1.0
    for j in range(len(lp.z)):
        lower, upper = lp.lower[j], lp.upper[j]
        forcing = max(forcing, lower, -upper)
        nearest = min(nearest, -lower if lower < 0.0 else np.inf, upper if upper > 0.0 else np.inf)
    return FAR * max(forcing, nearest)


@inner
def _has_shrunk(lp: Simplex) -> bool:
    """Whether z was computed with far larger nonbasic values than it now has."""
    if lp.scalars[LARGEST] == 0.0:
        return False
    largest = 0.0
    for j in range(len(lp.z)):
        largest = max(largest, abs(lp.z[j]) if lp.side[j] != BASIC else 0.0)
    return bool(16.0 * largest < lp.scalars[LARGEST])


@inner
def _exchange(factor: BasisFactor, lp: Simplex, position: int, entering: int, side: int) -> None:
    """Pivot on the tableau's `column`: the variable at `position` leaves to its bound `side`."""
    leaving = lp.basic[position]
    bound = lp.lower[leaving] if side == AT_LOWER else lp.upper[leaving]
    step = (lp.z[leaving] - bound) / lp.column[position]
    append_eta(factor, lp.column, position)
    last = factor.counts[ETAS]
    for p in range(factor.start[last - 1], factor.start[last]):  # the column's nonzeros
        lp.z[lp.basic[factor.index[p]]] -= step * factor.value[p]
    lp.z[entering] += step
    lp.z[leaving] = bound
    lp.side[leaving] = side
    lp.side[entering] = BASIC
    lp.basic[position] = entering
    lp.scalars[PIVOTS] += 1


@inner
def _choose_entering(matrix: Matrix, lp: Simplex, infeasibility: float) -> tuple[int, int]:
    """Harris's ratio test with bound flips. Returns the entering variable, or −1, and the flips.

    The flips' effect on M z is gathered in `other`.
    """
    found, count, flips, tolerance = np.uint64(0), 0, 0, lp.scalars[DUAL]
    for j in range(len(lp.row)):  # without a branch, which no processor could predict
        entry, side = lp.row[j], lp.side[j]
        lp.candidates[found] = j
        found += np.uint64((side * entry < -PIVOT) | ((side == AT_ZERO) & (entry > PIVOT)))
    for c in range(np.int64(found)):
        lp.candidates[np.uint64(count)] = k = lp.candidates[c]
        count += (lp.upper[k] > lp.lower[k]) & (abs(lp.row[k]) > PIVOT)
    while count > 0:
        limit = np.inf
        for c in range(count):
            k = lp.candidates[c]
            room = tolerance - lp.reduced[k] * np.copysign(1.0, lp.row[k])
            limit = min(limit, room / abs(lp.row[k]))
        best, size = 0, 0.0
        for c in range(count):
            k = lp.candidates[c]
            if (-lp.reduced[k] / lp.row[k] <= limit) & (abs(lp.row[k]) > size):
                best, size = c, abs(lp.row[k])
        k = lp.candidates[best]
        width = lp.upper[k] - lp.lower[k]
        infeasibility -= size * width
        if infeasibility <= lp.scalars[PRIMAL] or lp.side[k] == AT_ZERO:
            return int(k), flips
        if flips == 0:
            clear(lp.other)
        flips += 1
        for p in range(matrix.column_start[k], matrix.column_start[k + 1]):
            lp.other[matrix.column_row[p]] += lp.side[k] * width * matrix.column_value[p]
        lp.z[k] = lp.upper[k] if lp.side[k] == AT_LOWER else lp.lower[k]
        lp.side[k] = -lp.side[k]
        count -= 1
        lp.candidates[best] = lp.candidates[count]
    return -1, flips


@inner
def _dual_pivots(matrix: Matrix, factor: BasisFactor, lp: Simplex) -> int:
    """Run the dual simplex method until z is within its bounds, or a row proves infeasibility."""
    rows, first = len(lp.basic), lp.scalars[PIVOTS]
    while True:
        position, infeasibility, score = -1, 0.0, 0.0
        for i in range(rows):
            j = lp.basic[i]
            violation = max(lp.lower[j] - lp.z[j], lp.z[j] - lp.upper[j])
            if (violation > lp.scalars[PRIMAL]) & (violation * violation > score * lp.weight[j]):
                position, infeasibility, score = i, violation, violation * violation / lp.weight[j]
        if position < 0:
            return OPTIMAL
        if is_stale(factor, rows):
            return _AGAIN
        leaving = lp.basic[position]
        side = AT_LOWER if lp.z[leaving] < lp.lower[leaving] else AT_UPPER
        _tableau_row(matrix, factor, position, float(side), lp.column, lp.row)
        entering, flips = _choose_entering(matrix, lp, infeasibility)
        if entering < 0:
            return INFEASIBLE
        is_long = max(lp.scalars[USUAL_PIVOTS], lp.scalars[PIVOTS] - first) > FEW_PIVOTS
        length, has_weights = 0.0, is_long and len(lp.edge) > 0
        for i in range(rows if has_weights else 0):
            lp.edge[i] = side * lp.column[i]
            if lp.edge[i] != 0.0:
                length += lp.edge[i] * lp.edge[i]
        if flips:
            solve_forward(factor, lp.other)
            for i in range(rows):
                lp.z[lp.basic[i]] -= lp.other[i]
        load_column(matrix, entering, lp.column)
        solve_forward(factor, lp.column)
        pivot = lp.row[entering]
        if abs(side * lp.column[position] - pivot) > 1e-6 * abs(pivot):
            return UNSOLVED
        if has_weights:
            solve_forward(factor, lp.edge)
            for i in range(rows):
                if lp.column[i] != 0.0:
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
def choose_leaving(
    lp: Simplex, column: Floats, places: Iterable[int], direction: float
) -> tuple[int, float]:
    """Harris's ratio test along −direction × column. Returns a position, or −1, and its step.

    `places` holds the position of every entry of the column that is not zero.
    """
    limit = np.inf
    for i in places:
        j, rate = lp.basic[i], direction * column[i]
        if abs(rate) > ZERO:
            slack = lp.z[j] - lp.lower[j] if rate > 0.0 else lp.upper[j] - lp.z[j]
            limit = min(limit, (max(slack, 0.0) + 0.5 * lp.scalars[PRIMAL]) / abs(rate))
    position, size, step = -1, ZERO, np.inf
    for i in places:
        j, rate = lp.basic[i], direction * column[i]
        if abs(rate) > size:
            slack = lp.z[j] - lp.lower[j] if rate > 0.0 else lp.upper[j] - lp.z[j]
            if slack < np.inf and slack / abs(rate) <= limit:
                position, size, step = i, abs(rate), slack / abs(rate)
    return position, step


@inner
def _primal_pivots(matrix: Matrix, factor: BasisFactor, lp: Simplex) -> int:
    """Run the primal simplex method from a feasible z, with Dantzig's pricing rule."""
    rows = len(lp.basic)
    for _ in range(4 * len(lp.z) + 1):
        entering, gain = -1, lp.scalars[DUAL]
        for j in range(len(lp.z)):
            wrong = abs(lp.reduced[j]) if lp.side[j] == AT_ZERO else -lp.side[j] * lp.reduced[j]
            if (wrong > gain) & (lp.upper[j] > lp.lower[j]):
                entering, gain = j, wrong
        if entering < 0:
            return OPTIMAL
        direction = 1.0 if lp.reduced[entering] < 0.0 else -1.0
        if is_stale(factor, rows):
            return _AGAIN
        load_column(matrix, entering, lp.column)
        solve_forward(factor, lp.column)
        position, step = choose_leaving(lp, lp.column, range(rows), direction)
        end = lp.upper[entering] if direction > 0.0 else lp.lower[entering]
        width = abs(end - lp.z[entering])
        if width < step:
            for i in range(rows):
                lp.z[lp.basic[i]] -= direction * width * lp.column[i]
            lp.z[entering] = end
            lp.side[entering] = -direction
            continue
        if position < 0:
            return UNBOUNDED if is_ray(matrix, lp, entering, direction) else UNSOLVED
        if abs(lp.column[position]) < PIVOT:
            return UNSOLVED
        side = AT_LOWER if direction * lp.column[position] > 0.0 else AT_UPPER
        _tableau_row(matrix, factor, position, 1.0, lp.other, lp.row)
        step = lp.reduced[entering] / lp.row[entering]
        for k in range(len(lp.row)):
            lp.reduced[k] -= step * lp.row[k]
        _exchange(factor, lp, position, entering, side)
    return UNSOLVED


@inner
def perturb(lp: Simplex) -> None:
    """Perturb the costs against dual degeneracy, which can make the dual method cycle."""
    for j in range(len(lp.z)):
        if lp.side[j] == AT_LOWER or lp.side[j] == AT_UPPER:
            lp.reduced[j] += lp.side[j] * 1e4 * lp.scalars[DUAL] * (1.0 + j * 0.6180339887 % 1.0)


@inner
def refactorise(matrix: Matrix, factor: BasisFactor, order: Ordering, lp: Simplex) -> None:
    """Refactorise the basis. A cold or singular one is replaced by the slack basis."""
    rows, variables = len(lp.basic), len(lp.z)
    while lp.scalars[STATE] == COLD or not factorise(matrix, factor, order, lp.basic):
        for j in range(variables):
            lp.side[j], lp.weight[j] = AT_ZERO if j < variables - rows else BASIC, 1.0
        for i in range(rows):
            lp.basic[i] = variables - rows + i
        lp.scalars[STATE] = NEW_COSTS


@lean
def solve_lp(matrix: Matrix, factor: BasisFactor, order: Ordering, lp: Simplex) -> int:
    """Solve from the stored basis. The bounds must not cross."""
    rows = len(lp.basic)
    refactor = lp.scalars[STATE] <= UNFACTORED or is_stale(factor, rows)
    shifted, primal, failures, first = False, False, 0, lp.scalars[PIVOTS]
    for attempt in range(ROUNDS + rows):
        pivots = lp.scalars[PIVOTS]
        if pivots > first + lp.scalars[PIVOT_LIMIT]:
            break
        if refactor:
            refactorise(matrix, factor, order, lp)
        fresh = lp.scalars[STATE] != WARM or (refactor and not shifted)
        if fresh:
            compute_duals(matrix, factor, lp)
            shifted, primal = False, False
            lp.scalars[STATE] = WARM
        status = OPTIMAL
        if not primal:
            if attempt % 8 == 7:
                perturb(lp)
                shifted = True
            shifted |= compute_primal(matrix, factor, lp, np.inf)
            if attempt == 0 and lp.scalars[LARGEST] and lp.scalars[LARGEST] >= far_bound(lp):
                shifted |= compute_primal(matrix, factor, lp, far_bound(lp))
            status = _dual_pivots(matrix, factor, lp)
        if status == OPTIMAL and shifted:
            compute_duals(matrix, factor, lp)
            status = _primal_pivots(matrix, factor, lp)
            primal = True
        refactor = True
        if status == _AGAIN:
            continue
        if status == OPTIMAL and _has_shrunk(lp):
            shifted, primal = False, False
            continue
        if status == INFEASIBLE:
            verified = dual_value(matrix, lp, lp.row, 0.0) > 0.0
        else:
            unchanged = not (fresh or shifted) and pivots == lp.scalars[PIVOTS]
            verified = status != UNSOLVED and solves_rows(matrix, lp)
            verified &= status == UNBOUNDED or unchanged or is_dual_feasible(lp)
        if verified:
            lp.scalars[USUAL_PIVOTS] += 0.2 * (
                lp.scalars[PIVOTS] - first - lp.scalars[USUAL_PIVOTS]
            )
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
    return UNSOLVED
