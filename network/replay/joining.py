"""Which real days join the training days, so that the model sees what the replay saw.

The training days are the means of a partition of the in-sample days. Cost is convex in the loads,
so a mean costs less than its days do (Jensen), and splitting a cluster closes that gap. A day joins
by becoming a cluster of its own, at its own weight. So every split keeps the mean of all days.
"""

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.study.study import Study

AT_ONCE = 4  # days that join in one round for each cause; the plan for them often serves the rest
SAMPLE_BASED = "stochastic", "wasserstein", "worst_sample"


def stands_for_all_days(study: Study) -> bool:
    """Other models plan for a set or a mean, and random days stand only for themselves."""
    return study.tables.uncertainty.model in SAMPLE_BASED and study.tables.days.method != "random"


def can_join(study: Study) -> bool:
    """Under a yearly limit, a day without periods of its own would have to keep that alone."""
    days, model = study.tables.days, study.tables.uncertainty.model
    if not stands_for_all_days(study) or days.method in ("seasons", "hours"):
        return False
    return model == "stochastic" if days.own_periods else not study.tables.has_yearly_limit


def clusters_of(study: Study) -> Ints:
    """The training day that stands for each in-sample day."""
    group = study.training_days.group
    return np.arange(len(study.split[0])) if group is None else group


def is_alone(cluster: Ints) -> Mask:
    return np.asarray(np.bincount(cluster)[cluster] == 1)


def with_alone(cluster: Ints, urgency: Floats) -> Ints:
    """Give the most urgent days a cluster each. Only a positive urgency counts."""
    urgency, cluster = urgency * ~is_alone(cluster), cluster.copy()
    days = np.argsort(-urgency, kind="stable")[:AT_ONCE]
    days = days[urgency[days] > 0]
    cluster[days] = cluster.max() + 1 + np.arange(len(days))
    return _renumbered(cluster)


def with_halves(cluster: Ints, flags: Mask, cost: Floats) -> Ints:
    """Split the clusters of the flagged days into those above and below their mean cost."""
    mean = (np.bincount(cluster, cost) / np.bincount(cluster))[cluster]
    return _renumbered(2 * cluster + (flags & (cost > mean)))


def _renumbered(cluster: Ints) -> Ints:
    return np.asarray(np.unique(cluster, return_inverse=True)[1])
