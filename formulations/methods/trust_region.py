"""The trust-region L-shaped method of Linderoth and Wright (2003), from a plan near the optimum.

Short steps leave each sample's last basis nearly optimal, so a round takes few pivots.
"""

import math
from collections.abc import Iterator

import numpy as np

from gridhedge.formulations.methods.benders.master import Relaxed
from gridhedge.formulations.methods.benders.nodes import Separator
from gridhedge.formulations.oracles.base import Effort
from gridhedge.kernels.base.arrays import Floats

FIRST_RADIUS = 0.02  # of the mean size of the plan's entries
WORTH = 0.3  # of the gap that is asked for: the least that a step must promise
MOST_ROUNDS = 300
MOST_DOUBLINGS = 60


def trust_region(separator: Separator, x: Floats) -> Iterator[None]:
    """Close the gap, or give up. Yields whenever it has a new lower bound."""
    state, master = separator.state, separator.master
    radius, centre, best, promised = FIRST_RADIUS * (np.abs(x).mean() or 1.0), x, math.inf, 0.0
    step: Relaxed | None = None
    for rounds in range(1, MOST_ROUNDS):
        value, is_cut_off = separator.separate(step, x, Effort.BOUND)
        if best < math.inf:
            ratio = (best - value) / max(best - promised, 1e-300)
            radius *= 2.0 if ratio > 0.5 else 0.5 if ratio < -1 else 1.0
        if value < best:
            centre, best = x, value
        elif step and not is_cut_off:
            return
        lower = -math.inf
        for _ in range(MOST_DOUBLINGS):
            step = master.solve_near(centre, radius)
            gain = best - step.bound if step.bound < math.inf else 0.0
            # Unless the step promises little, the lower bound cannot close the gap.
            if lower == -math.inf and (gain <= state.tolerance(best) or rounds % 4 == 0):
                if (lower := master.solve().bound) == math.inf:
                    return
                state.report("trust region", lower)
                if state.is_closed():
                    return
                yield
            if gain > WORTH * state.tolerance(best):
                break
            radius *= 2
        else:
            return
        if lower == -math.inf:
            state.report("trust region")
        x, promised = state.rounded(step.x), step.bound
