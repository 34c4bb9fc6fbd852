"""Order scenarios so that neighbours are likely to share an optimal basis."""

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import kernel
from gridhedge.kernels.base.tiers import tiered

BITS = 14  # of the key, so that one counting pass sorts it
LOOK_AHEAD = 400


@tiered
@kernel
def neighbour_order(scenarios: Floats, variants: Ints) -> Ints:
    """Sort by variant, and within it along a Gray-code space-filling curve.

    With more coordinates than the key has bits, sums of them stand in for the coordinates.
    """
    count, width = scenarios.shape
    axes = min(width, 5)
    place, key = np.zeros((axes, count)), np.zeros(count, np.int64)
    for a in range(axes):
        own, low, high = place[a], np.inf, -np.inf
        first, last = -(-a * width // axes), -(-(a + 1) * width // axes)
        for k in range(count):
            total = 0.0
            for value in scenarios[k, first:last]:
                total += value
            own[k], low, high = total, min(low, total), max(high, total)
        for k in range(count):
            own[k] = (own[k] - low) / (high - low + 1e-300)
    bits = 0
    while bits < BITS and axes > 0 and 1 << bits < 4 * count:
        own, bits = place[bits % axes], bits + 1
        for k in range(count):
            bit = int(own[k] >= 0.5)
            own[k] = 2.0 * own[k] - bit
            key[k] = 2 * key[k] + (key[k] & 1 ^ bit)
    return _stable_order(variants, _stable_order(key, np.arange(count)))


@kernel
def follow_nearest(scenarios: Floats, variants: Ints, order: Ints) -> None:
    """Improve `order` in place: each scenario is followed by the nearest of the next few hundred.

    A curve through a few sums of the coordinates says little about many of them.
    """
    count, width = scenarios.shape
    table = np.empty((width, count), np.float32)  # standardised, by columns
    for j in range(width):
        mean, spread = 0.0, 1e-300
        for k in range(count):
            mean += scenarios[k, j] / count
        for k in range(count):
            spread += abs(scenarios[k, j] - mean) / count
        for k in range(count):
            table[j, k] = (scenarios[order[k], j] - mean) / spread
    distance = np.empty(LOOK_AHEAD, np.float32)
    for k in range(1, count - 1):
        end = k
        while end < min(count, k + LOOK_AHEAD) and variants[order[end]] == variants[order[k]]:
            distance[end - k] = 0.0
            end += 1
        for j in range(width):
            here, others = table[j, k - 1], table[j, k:end]
            for n in range(len(others)):
                distance[n] += (others[n] - here) ** 2
        best = 0
        for n in range(end - k):
            best = n if distance[n] < distance[best] else best
        order[k], order[k + best] = order[k + best], order[k]
        for j in range(width):
            table[j, k], table[j, k + best] = table[j, k + best], table[j, k]


@kernel
def _stable_order(key: Ints, order: Ints) -> Ints:
    most = 0
    for k in order:
        most = max(most, key[k])
    start = np.zeros(most + 2, np.int64)
    for k in order:
        start[key[k] + 1] += 1
    for v in range(most):
        start[v + 1] += start[v]
    result = np.empty_like(order)
    for k in order:
        result[start[key[k]]] = k
        start[key[k]] += 1
    return result
