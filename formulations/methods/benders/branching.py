"""Pseudo-cost branching on integer columns and on sums of them.

Interchangeable candidates, such as the same unit at neighbouring buses, make branching on one of
them useless: the LP takes the next. So similar integer columns are clustered, by their costs and
their coefficients in the cuts, and the tree branches on their sums.
"""

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse

MOST_CLUSTERED = 3000  # columns; clustering takes their square in memory
FRACTIONAL = 1e-6
COST_WEIGHT = 10.0  # columns whose costs differ by a fifth are as unlike as any cuts make them
ALIKE = 4.0
NEIGHBOURS = 4


class Branching:
    """An object is an integer column or a sum of them. Pseudo-costs choose among objects."""

    def __init__(self, cost: Floats, cuts: Floats, schedule: Mask) -> None:
        """Each argument has one column for each integer entry of x. Schedules are not clustered."""
        count, own = len(cost), np.flatnonzero(~schedule)
        self.sums = sparse.csr_array((0, count))
        self.similar: dict[int, Ints] = {}
        if 1 < len(own) <= MOST_CLUSTERED:
            sums, similar = _cluster(cost[own], cuts[:, own])
            self.sums = sparse.csr_array(
                (sums.data, own[sums.indices], sums.indptr), (sums.shape[0], count)
            )
            self.similar = dict(zip(own.tolist(), own[similar], strict=True))
        self.objects = sparse.vstack([sparse.eye_array(count), self.sums], format="csr")
        size = np.diff(self.objects.indptr)
        self._is_schedule = self.objects @ schedule.astype(float) > 0
        self._has_cost = (self.objects @ np.abs(cost) > 0) & ~self._is_schedule
        stakes = np.abs(cost) + 1e-3 * np.abs(cost).max(initial=0.0) + 1e-300
        weight = self.objects @ stakes / np.sqrt(size)
        self._prior = weight / weight.max(initial=1e-300)
        self._gain, self._trials = np.zeros((2, 2, len(size)))

    def choose(self, values: Floats) -> int | None:
        """Pick an object whose value is fractional."""
        ranked = self._rank(values)
        return int(ranked[0]) if len(ranked) else None

    def untried(self, values: Floats, most: int) -> Ints:
        """Those of the `most` best-ranked objects that lack a pseudo-cost on some side."""
        ranked = self._rank(values)[:most]
        return np.compress(self._trials[:, ranked].min(axis=0) == 0, ranked)

    def _rank(self, values: Floats) -> Ints:
        down = values % 1
        open_ = np.flatnonzero(np.minimum(down, 1 - down) > FRACTIONAL)
        if self._has_cost[open_].any():  # a schedule is settled only for settled investments
            open_ = open_[~self._is_schedule[open_]]
        typical = (self._gain.sum(axis=1) + 1e-12) / np.maximum(self._trials.sum(axis=1), 1)
        rate = (self._gain + 0.5 * np.outer(typical, self._prior)) / (self._trials + 0.5)
        gains = np.maximum(rate * np.array([down, 1 - down]), 1e-4 * typical.max())
        return open_[np.argsort(-gains.prod(axis=0)[open_], kind="stable")]

    def learn(self, chosen: int, up: bool, rate: float) -> None:
        """Update a pseudo-cost with the rise of the bound for each unit of change."""
        self._gain[int(up), chosen] += rate
        self._trials[int(up), chosen] += 1


def _cluster(cost: Floats, cuts: Floats) -> tuple[Sparse, Ints]:
    """Return the clusters as rows of ones, and each column's most similar others."""
    from scipy.cluster.hierarchy import linkage  # slow to import, and only integers need it
    from scipy.spatial.distance import pdist, squareform

    count = len(cost)
    lengths = np.linalg.norm(cuts, axis=1, keepdims=True)
    normals = cuts / np.where(lengths > 0, lengths, 1.0)
    distance = pdist(normals.T) if len(cuts) else 0 * pdist(cost[:, None])
    sizes = np.add.outer(np.abs(cost), np.abs(cost))[np.triu_indices(count, 1)]
    unlike = pdist(cost[:, None]) / (sizes + 1e-300)
    distance = distance / (distance.max() + 1e-300) + COST_WEIGHT * unlike
    members = [[j] for j in range(count)]
    for left, right in linkage(distance, "average")[:, :2].astype(int):
        members.append(members[left] + members[right])
    # A sum of columns with very different costs is a poor object to branch on.
    clusters = [
        own for own in members[count:] if np.abs(cost[own]).max() <= ALIKE * np.abs(cost[own]).min()
    ]
    start = np.cumsum([0, *map(len, clusters)])
    columns = np.concatenate([np.zeros(0, int), *clusters])
    sums = sparse.csr_array((np.ones(len(columns)), columns, start), (len(clusters), count))
    table = squareform(distance)
    np.fill_diagonal(table, np.inf)
    return sums, np.argsort(table, axis=1, kind="stable")[:, : min(NEIGHBOURS, count - 1)]
