"""The worst distribution in a Wasserstein ball with box support, for a piecewise affine cost.

Let λ be the Lagrange multiplier of the radius. A piece less λ times the weighted 1-norm distance is
greatest where each coordinate whose slope exceeds λ goes to a bound, and the others stay. A
cutting-plane search on λ then makes the mean transport displacement equal to the radius.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import inner, kernel
from gridhedge.kernels.base.tiers import tiered


class Pairs(NamedTuple):
    """The (scenario, block) pairs. The last three fields have a row for each block."""

    block: Ints
    weight: Floats
    point: Floats
    lower: Floats
    upper: Floats
    scale: Floats


class DualPieces(NamedTuple):
    """Affine minorants  intercept + slope'ξ.  Block b has those from `start[b]` to `start[b + 1]`.

    Each pair also has its own piece, which is tangent to the cost at its sample.
    """

    start: Ints
    intercept: Floats
    slope: Floats
    own_cost: Floats
    own_slope: Floats


class Transport(NamedTuple):
    """The destination of each pair, its distance, and the greatest piece's value there."""

    point: Floats
    distance: Floats
    cost: Floats


@inner
def _gain(pairs: Pairs, k: int, slope: Floats, dual: float) -> float:
    b, total = pairs.block[k], 0.0
    for j in range(len(slope)):
        here = pairs.point[k, j]
        reach = pairs.upper[b, j] - here if slope[j] > 0.0 else here - pairs.lower[b, j]
        total += max(abs(slope[j]) - dual * pairs.scale[b, j], 0.0) * reach
    return total


@tiered
@kernel
def _best_displacements(
    pairs: Pairs, pieces: DualPieces, dual: float, todo: Ints, out: Transport
) -> None:
    steepest = np.zeros(len(pieces.intercept))
    for b in range(len(pairs.scale)):
        for p in range(pieces.start[b], pieces.start[b + 1]):
            for j in range(pairs.scale.shape[1]):
                steepest[p] = max(steepest[p], abs(pieces.slope[p, j]) / pairs.scale[b, j])
    for k in todo:
        b, slope, cost = pairs.block[k], pieces.own_slope[k], pieces.own_cost[k]
        best = cost + _gain(pairs, k, slope, dual)
        for p in range(pieces.start[b], pieces.start[b + 1]):
            if steepest[p] > dual:
                here = pieces.intercept[p]
                for j in range(len(slope)):
                    here += pieces.slope[p, j] * pairs.point[k, j]
                value = here + _gain(pairs, k, pieces.slope[p], dual)
                if value > best + 1e-12 * abs(best):
                    best, slope, cost = value, pieces.slope[p], here
        distance = 0.0
        for j in range(len(slope)):
            target = pairs.point[k, j]
            if abs(slope[j]) > dual * pairs.scale[b, j]:
                target = pairs.upper[b, j] if slope[j] > 0.0 else pairs.lower[b, j]
            out.point[k, j] = target
            distance += pairs.scale[b, j] * abs(target - pairs.point[k, j])
            cost += slope[j] * (target - pairs.point[k, j])
        out.distance[k], out.cost[k] = distance, cost


def worst_transport(
    pairs: Pairs, pieces: DualPieces, radius: float
) -> tuple[float, Transport, Ints, Floats]:
    """Return λ, the destinations, and the pair and the weight of each. Mean distance is ≤ radius.

    Destination k belongs to pair k. One pair may split its weight; its other destination is last.
    """
    weight, count = pairs.weight, len(pairs.weight)
    pair = np.arange(count)
    near = Transport(pairs.point.copy(), np.zeros(count), pieces.own_cost.copy())
    far, trial = (Transport(*(part.copy() for part in near)) for _ in range(2))
    _best_displacements(pairs, pieces, 0.0, pair, far)
    if (weight * far.distance).sum() <= radius:
        return 0.0, far, pair, weight
    # The dual function is convex in λ, with one tangent from `far`, which exceeds the radius, and
    # one from `near`. They cross at the next λ, which is optimal if they touch the function there.
    while True:
        todo = np.flatnonzero(far.distance > near.distance)
        mass = weight[todo]
        gain = (mass * (far.cost - near.cost)[todo]).sum()
        extra = (mass * (far.distance - near.distance)[todo]).sum()
        dual = max(gain / extra, 0.0)
        _best_displacements(pairs, pieces, dual, todo, trial)
        step = (mass * (trial.distance - near.distance)[todo]).sum()
        better = (mass * (trial.cost - near.cost)[todo]).sum() - dual * step
        if better <= 1e-12 * abs(gain) or not 0 < step < extra:
            break
        side = far if (weight * near.distance).sum() + step > radius else near
        for ours, theirs in zip(side, trial, strict=True):
            ours[todo] = theirs[todo]
    spent = (weight * near.distance).sum() + np.cumsum(mass * (far.distance - near.distance)[todo])
    count_far = min(int(np.searchsorted(spent, radius)), len(todo) - 1)
    for ours, theirs in zip(near, far, strict=True):
        ours[todo[:count_far]] = theirs[todo[:count_far]]
    split = todo[count_far]
    left = radius - (weight * near.distance).sum()
    share = float(np.clip(left / (far.distance[split] - near.distance[split]), 0.0, weight[split]))
    weights = np.append(weight, share)
    weights[split] -= share
    transport = Transport(
        *(np.concatenate([ours, theirs[[split]]]) for ours, theirs in zip(near, far, strict=True))
    )
    return dual, transport, np.append(pair, split), weights
