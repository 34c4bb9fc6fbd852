"""A line search for the maximum of a cost that is neither convex nor concave on a segment."""

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.base.jit import kernel
from gridhedge.kernels.base.tiers import tiered


@tiered
@kernel
def best_step_lengths(lengths: Floats, value: Floats, rate: Floats) -> Floats:
    """For each column, estimate the step length of the maximum from values and derivatives.

    Between two lengths where the derivative `rate` changes from positive to negative, the estimate
    is where their tangents meet. That is exact for a parabola, and for a kink between two lines.
    """
    steps = np.zeros(value.shape[1])
    for part in range(len(steps)):
        best = -np.inf
        for k in range(len(lengths)):
            if value[k, part] > best:
                best, steps[part] = value[k, part], lengths[k]
            if k > 0 and rate[k - 1, part] > 0 > rate[k, part]:
                width, rise = lengths[k] - lengths[k - 1], value[k, part] - value[k - 1, part]
                step = (rise - rate[k, part] * width) / (rate[k - 1, part] - rate[k, part])
                step = min(max(step, 0.0), width)
                height = value[k - 1, part] + rate[k - 1, part] * step
                if height > best:
                    best, steps[part] = height, lengths[k - 1] + step
    return steps
