"""Verify a primal solution, a dual solution or a ray against M itself, without the factors."""

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.base.jit import inner, lean
from gridhedge.kernels.base.tiers import tiered
from gridhedge.kernels.lp.basis_factor import Matrix
from gridhedge.kernels.lp.simplex_state import (
    CHECK,
    DUAL,
    DUAL_TOLERANCE,
    NOISE,
    PRIMAL,
    ZERO,
    Simplex,
)


@inner
def row_sum(matrix: Matrix, i: int, z: Floats) -> tuple[float, float]:
    """Row i of M z, and the size of its terms."""
    total, size = 0.0, 0.0
    for p in range(matrix.row_start[i], matrix.row_start[i + 1]):
        term = matrix.row_value[p] * z[matrix.row_column[p]]
        total += term
        size += abs(term)
    return total, size


@inner
def solves_rows(matrix: Matrix, lp: Simplex) -> bool:
    """Check M z = 0 and the bounds of the basic variables. NaN fails."""
    allowed = CHECK * lp.scalars[PRIMAL]
    good = True
    for i in range(len(lp.basic)):
        total, size = row_sum(matrix, i, lp.z)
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


@inner
def is_ray(matrix: Matrix, lp: Simplex, entering: int, direction: float) -> bool:
    """Check that the edge along `column` meets no bound, keeps M z = 0 and lowers the cost."""
    ray, rate, size = lp.row, 0.0, 0.0
    for j in range(len(ray)):
        ray[j] = direction if j == entering else 0.0
    for i in range(len(lp.basic)):
        j, step = lp.basic[i], -direction * lp.column[i]
        ray[j] = step if abs(step) > ZERO else 0.0
    for j in range(len(ray)):
        rate, size = rate + lp.cost[j] * ray[j], size + abs(lp.cost[j] * ray[j])
    good = rate < -100 * DUAL_TOLERANCE * size
    for i in range(len(lp.basic)):
        total, size = row_sum(matrix, i, ray)
        good &= abs(total) <= DUAL_TOLERANCE * size
    return bool(good)


@tiered
@lean
def dual_value(matrix: Matrix, lp: Simplex, reduced: Floats, weight: float) -> float:
    """Bound weight × c'z from below, by the multipliers that `reduced` holds for the slacks.

    The rest of `reduced` is computed afresh from M, and each entry multiplies the bound that its
    sign selects, so no primal tolerance enters. At weight 0, a value above 0 proves infeasibility.
    """
    first, largest, total = len(reduced) - len(lp.basic), 0.0, 0.0
    for j in range(first, len(reduced)):
        largest = max(largest, abs(reduced[j]))
    for j in range(len(reduced) - 1, -1, -1):
        if j >= first:
            entry, noise = reduced[j], NOISE * largest
        else:
            entry, noise = weight * lp.cost[j], 0.0
            for p in range(matrix.column_start[j], matrix.column_start[j + 1]):
                value, multiplier = matrix.column_value[p], reduced[first + matrix.column_row[p]]
                entry += value * multiplier
                noise += abs(value) * (
                    CHECK * DUAL_TOLERANCE * abs(multiplier) + 5 * NOISE * largest
                )
        end = lp.lower[j] if entry > 0.0 else lp.upper[j]
        is_noise = abs(entry) <= noise or (j >= first and abs(end) == np.inf)
        if is_noise and (j >= first or weight == 0.0):
            entry = end = 0.0
        elif is_noise:  # clip the bound to a distance of about |z|
            reach = abs(lp.z[j]) + 1.0
            end = min(max(end, lp.z[j] - reach), lp.z[j] + reach)
        reduced[j] = entry
        total += entry * end
    return total


@lean
def ray_violation(lp: Simplex) -> float:
    """Return min row'z over the bounds. As row'z = 0 wherever M z = 0, above 0 is infeasible."""
    total = 0.0
    for j in range(len(lp.row)):
        if lp.row[j] != 0.0:
            total += lp.row[j] * (lp.lower[j] if lp.row[j] > 0.0 else lp.upper[j])
    return total
