"""The point of a budget set that is farthest in a direction."""

import numpy as np

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.kernels.jit import kernel


@kernel
def farthest_deviations(
    directions: Floats, down: Floats, up: Floats, group: Ints, budget: Floats
) -> Floats:
    """For each row of `directions`, spend each group's budget on the deviations that gain most.

    A coordinate of group −1 has no budget, and always goes to a bound.
    """
    deviations = np.zeros(directions.shape)
    for s in range(len(directions)):
        whole = np.where(directions[s] >= 0.0, up, -down)
        left = budget.copy()
        for j in np.argsort(-directions[s] * whole, kind="mergesort"):
            share = 1.0
            if group[j] >= 0:
                share = min(left[group[j]], 1.0) if whole[j] != 0.0 else 0.0
                left[group[j]] -= share
            deviations[s, j] = share * whole[j]
    return deviations
