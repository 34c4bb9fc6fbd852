"""Divisive clustering for scenario aggregation, along the coordinates that affect the cost."""

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import kernel
from gridhedge.kernels.base.tiers import tiered


@tiered
@kernel
def split_clusters(
    label: Ints, weight: Floats, scenarios: Floats, slopes: Floats, levels: int
) -> Ints:
    """Bisect every cluster at its mean, `levels` times over, and return the new labels.

    Each split is on the coordinate whose standard deviation times mean |slope| is greatest.
    Splitting at the mean puts the thin tail of a skewed cluster in a cluster of its own.
    """
    width, label = scenarios.shape[1], label.copy()
    count = 0
    for c in label:
        count = max(count, c + 1)
    for _ in range(levels):
        total, shape = np.zeros(count), (count, width)
        mean, square, steep = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        for i, c in enumerate(label):
            total[c] += weight[i]
            for j in range(width):
                mean[c, j] += weight[i] * scenarios[i, j]
                square[c, j] += weight[i] * scenarios[i, j] ** 2
                steep[c, j] += weight[i] * abs(slopes[i, j])
        axis = np.zeros(count, np.int64)
        for c in range(count):
            best = 0.0
            for j in range(width):
                mean[c, j] /= total[c]
                score = (square[c, j] / total[c] - mean[c, j] ** 2) * steep[c, j] ** 2
                if score > best:
                    best, axis[c] = score, j
        for i, c in enumerate(label):
            label[i] = 2 * c + (scenarios[i, axis[c]] > mean[c, axis[c]])
        count *= 2
    return label
