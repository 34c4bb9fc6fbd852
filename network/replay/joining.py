"""Which real days join the training days, so that the model sees what the replay saw.

The training days are the means of a partition of the in-sample days. Cost is convex in the loads,
so a mean costs less than its days do (Jensen), and splitting a cluster closes that gap. A day joins
by becoming a cluster of its own, at its own weight. One that fails within an hour is split again,
into its worst interval of each such hour and the rest. Every split keeps the mean of all days.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.days import HOURS, Days, cluster_means
from gridhedge.network.series.intervals import HOUR, Intervals
from gridhedge.network.study.study import Study

AT_ONCE = 4  # days that join in one round for each cause; the plan for them often serves the rest
SAMPLE_BASED = "stochastic", "wasserstein", "worst_sample"


def can_join(study: Study) -> bool:
    """Other models plan for a set or a mean, and other methods have no clusters."""
    days, model = study.tables.days, study.tables.uncertainty.model
    is_partition = days.method in ("all", "kmeans", "agglomerative")
    return is_partition and model in (SAMPLE_BASED[:1] if days.own_periods else SAMPLE_BASED)


@dataclass(frozen=True, eq=False)
class Partition:
    """The cluster of each in-sample day, and for some days the values of their worst intervals."""

    cluster: Ints
    peaks: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study) -> "Partition":
        group = study.training_days.group
        return cls(np.arange(len(study.split[0])) if group is None else group)

    @property
    def is_alone(self) -> Mask:
        return np.asarray(np.bincount(self.cluster)[self.cluster] == 1)

    def training(self, days: Days, step: int) -> tuple[Days, Ints]:
        """The training days, and the cluster that each of them is or belongs to."""
        means = cluster_means(days, self.cluster)
        assert means.group is not None
        values, weights, labels = means.values.copy(), means.weights.copy(), list(means.labels)
        for day in np.flatnonzero(self.is_alone):
            labels[means.group[day]] = days.labels[day]
        owner, share = np.zeros(len(means), int), step / HOUR
        owner[means.group] = self.cluster
        split = means.group[list(self.peaks)]
        peaks = np.reshape(list(self.peaks.values()), (len(split), *values.shape[1:]))
        if len(split):
            rest = (values[split] - share * peaks) / (1 - share)
            values[split] = np.where(values[split] >= 0, rest.clip(0.0), rest)
        extra = share * weights[split]
        weights[split] -= extra
        labels += [f"the worst intervals of {days.labels[day]}" for day in self.peaks]
        values, weights = np.concatenate([values, peaks]), np.append(weights, extra)
        return replace(means, values=values, weights=weights, labels=tuple(labels)), np.append(
            owner, owner[split]
        )

    def with_alone(self, urgency: Floats) -> "Partition":
        """Give the most urgent days a cluster each. Only a positive urgency counts."""
        days = _most_urgent(urgency * ~self.is_alone)
        cluster = self.cluster.copy()
        cluster[days] = cluster.max() + 1 + np.arange(len(days))
        return replace(self, cluster=_renumbered(cluster))

    def with_halves(self, flags: Mask, cost: Floats) -> "Partition":
        """Split the clusters of the flagged days into those above and below their mean cost."""
        mean = (np.bincount(self.cluster, cost) / np.bincount(self.cluster))[self.cluster]
        return replace(self, cluster=_renumbered(2 * self.cluster + (flags & (cost > mean))))

    def with_peaks(
        self, urgency: Floats, days: Days, series: Intervals, places: Ints, distress: Floats
    ) -> "Partition":
        """`places` has each day's place in the series, and `distress` is by interval."""
        peaks, urgency = dict(self.peaks), urgency * self.is_alone
        urgency[list(peaks)] = 0.0
        for day in _most_urgent(urgency).tolist():
            own = np.flatnonzero((series.day == places[day]) & (distress > 0))
            own = own[np.argsort(distress[own], kind="stable")]  # so that the worst is written last
            values = days.values[day].copy()
            values[series.hour[own] % HOURS] = series.values[own]
            if not np.allclose(values, days.values[day]):
                peaks[day] = values
        return replace(self, peaks=peaks)

    def size(self) -> int:
        return int(self.cluster.max()) + 1 + len(self.peaks)


def _most_urgent(urgency: Floats) -> Ints:
    order = np.argsort(-urgency, kind="stable")[:AT_ONCE]
    return np.asarray(order[urgency[order] > 0])


def _renumbered(cluster: Ints) -> Ints:
    return np.asarray(np.unique(cluster, return_inverse=True)[1])
