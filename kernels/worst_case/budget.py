"""Support functions of budget sets (Bertsimas and Sim), by the greedy continuous knapsack."""

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import kernel
from gridhedge.kernels.base.tiers import tiered


@tiered
@kernel
def farthest_deviations(
    directions: Floats, down: Floats, up: Floats, group: Ints, budget: Floats
) -> Floats:
    """For each row of `directions`, spend each group's budget on the deviations that gain most.

    A coordinate of group −1 has no budget, and always goes to a bound.
    """
    deviations = np.zeros(directions.shape)
    for s in range(len(directions)):
        extreme = np.where(directions[s] >= 0.0, up, -down)
        left = budget.copy()
        for j in np.argsort(-directions[s] * extreme, kind="mergesort"):
            fraction = 1.0
            if group[j] >= 0:
                fraction = min(left[group[j]], 1.0) if extreme[j] != 0.0 else 0.0
                left[group[j]] -= fraction
            deviations[s, j] = fraction * extreme[j]
    return deviations


@tiered
@kernel
def worst_decrease(
    start: Ints, column: Ints, slope: Floats, coordinate: Ints, group: Ints, budget: Floats
) -> Floats:
    """Return  max −row'ζ  for each row of a CSR matrix, over lifted coordinates ζ in [0, 1].

    The columns of a row are sorted. ζ_l belongs to `coordinate[l]`, whose lifted coordinates are
    adjacent and sum to at most 1. It counts against the budget of `group[l]`, unless that is −1.
    """
    decreases, longest = np.zeros(len(start) - 1), 0
    for i in range(len(decreases)):
        longest = max(longest, start[i + 1] - start[i])
    loss, owner, left = np.empty(longest), np.empty(longest, np.int64), budget.copy()
    for i in range(len(decreases)):
        count, last = 0, -1
        for p in range(start[i], start[i + 1]):
            if slope[p] < 0.0 and coordinate[column[p]] == last:
                loss[count - 1] = max(loss[count - 1], -slope[p])
            elif slope[p] < 0.0:
                loss[count], owner[count], last = -slope[p], group[column[p]], coordinate[column[p]]
                count += 1
        for k in np.argsort(loss[:count], kind="mergesort")[::-1]:
            spent = 1.0
            if owner[k] >= 0:
                spent = min(left[owner[k]], 1.0)
                left[owner[k]] -= spent
            decreases[i] += spent * loss[k]
        for k in range(count):
            if owner[k] >= 0:
                left[owner[k]] = budget[owner[k]]
    return decreases
