"""Cut a time series into days, and choose representative days."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.cluster.vq import ClusterError, kmeans2
from scipy.spatial.distance import cdist

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.intervals import HOUR, Intervals, column_index, on_clock
from gridhedge.network.intervals import HOURS as HOURS

RESTARTS = 10
MAX_ATTEMPTS = 50  # a start that ends with an empty cluster does not count as a restart
MAX_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class Days:
    """Days of hourly values, each with the share of all time that it stands for.

    ``len(days)`` is their number.

    Attributes
    ----------
    values : ndarray, shape (days, 24, columns)
        Hourly means, in the units of the series. A study may have several for each hour.
    columns : tuple of str
        The names along the last axis.
    labels : tuple of str
        Each day's ISO date, or a description of its cluster.
    weights : ndarray, shape (days,)
        Positive probabilities that sum to 1.
    hours_left_over : float
        The hours of the series before its first whole day and after its last.

    Raises
    ------
    ValueError
        If `values` is not finite or has the wrong shape, or `weights` are not probabilities.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from gridhedge.network.days import whole_days
    >>> hours = pd.date_range("2024-01-01", periods=4 * 24, freq="h")
    >>> days = whole_days(pd.DataFrame({"load": np.repeat([1, 2, 3, 9], 24)}, hours))
    >>> len(days), days.columns, days.weights.tolist()
    (4, ('load',), [0.25, 0.25, 0.25, 0.25])
    """

    values: Floats
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    weights: Floats
    hours_left_over: float = 0.0
    group: Ints | None = None  # for the means of clusters: which one each original day is in

    def __post_init__(self) -> None:
        per_hour = max(self.values.shape[1] // HOURS, 1) if self.values.ndim == 3 else 1
        shape = (len(self.labels), HOURS * per_hour, len(self.columns))
        if self.values.shape != shape or not np.isfinite(self.values).all():
            raise ValueError(f"values must be finite, of shape (labels, hours, columns) = {shape}")
        shares = np.all(self.weights > 0) and abs(self.weights.sum() - 1) <= 1e-9
        if self.weights.shape != shape[:1] or not shares:
            raise ValueError("weights must be positive, one for each day, and sum to 1")

    def __len__(self) -> int:
        return len(self.labels)

    def pick(self, days: Ints) -> "Days":
        """Some of the days, with their relative weights."""
        labels, weights = tuple(self.labels[day] for day in days), self.weights[days]
        return replace(
            self,
            values=self.values[days],
            labels=labels,
            weights=weights / weights.sum(),
            group=None,
        )

    def clock_time(self, step: int) -> str:
        """When one of a day's values starts."""
        minutes = step * 60 * HOURS // self.values.shape[1]
        return f"{minutes // 60:02}:{minutes % 60:02}"

    def column(self, name: str) -> Floats:
        """The values of one column, by day and hour."""
        return self.values[..., column_index(name, self.columns)]

    def with_columns(self, wanted: Collection[str]) -> "Days":
        kept = [i for i, name in enumerate(self.columns) if name in wanted]
        return replace(
            self, values=self.values[..., kept], columns=tuple(self.columns[i] for i in kept)
        )


def whole_days(frame: pd.DataFrame, utc_offset_hours: float = 0) -> Days:
    """Cut a time series into days of 24 hourly values.

    Parameters
    ----------
    frame : pandas.DataFrame, shape (steps, columns)
        Finite numbers in even steps that divide an hour, as `read_series` returns them. An index
        without a time zone is taken as UTC. Steps under an hour are averaged, which suits power and
        prices but not energy per step.
    utc_offset_hours : float
        A day starts at midnight on a clock that is this far ahead of UTC all year, from −12 to 14.

    Returns
    -------
    Days
        Every whole day, with equal weights and ISO dates as labels.

    Raises
    ------
    ValueError
        If the steps are uneven or do not line up with the hours, a value is not finite, or the
        series holds no whole day.

    Examples
    --------
    >>> import pandas as pd
    >>> from gridhedge.network.days import whole_days
    >>> hours = pd.date_range("2024-01-01", periods=60, freq="h")
    >>> days = whole_days(pd.DataFrame({"load": 1.0}, hours))
    >>> days.values.shape, days.labels, days.hours_left_over
    ((2, 24, 1), ('2024-01-01', '2024-01-02'), 12.0)
    """
    return days_of(at_offset(frame, utc_offset_hours))


def at_offset(frame: pd.DataFrame, hours: float) -> Intervals:
    """Place a series on a clock that is so far ahead of UTC all year."""
    if not isinstance(hours, Real) or isinstance(hours, bool) or not -12 <= hours <= 14:
        raise ValueError(f"utc_offset_hours must be from -12 to 14, not {hours!r}")
    return on_clock(frame, round(HOUR * hours), f"utc_offset_hours = {hours:g}")


def days_of(intervals: Intervals, steps: int = HOURS) -> Days:
    count = len(intervals.dates)
    return Days(
        values=intervals.means(steps),
        columns=intervals.columns,
        labels=tuple(np.datetime_as_string(intervals.dates.astype("datetime64[D]")).tolist()),
        weights=np.full(count, 1 / count),
        hours_left_over=int(np.count_nonzero(~intervals.is_whole)) * intervals.step / HOUR,
    )


def representative_days(days: Days, count: int, seed: int = 0, *, ward: bool = False) -> Days:
    """Cluster the days, and return each cluster's mean day with its share as the weight.

    Each column is divided by its standard deviation first, so units do not matter. The weighted
    mean of every hour and column is kept exactly. Peaks are flattened.

    Parameters
    ----------
    days : Days
        The days to cluster. Every column counts.
    count : int
        The number of clusters, from 1 to ``len(days)``.
    seed : int
        The random seed of the ten k-means++ starts, of which the best is kept.
    ward : bool
        Use Ward's agglomerative clustering in place of k-means.

    Returns
    -------
    Days
        `count` mean days. A label names the real day nearest the mean, and the result is in the
        order of those days.

    Raises
    ------
    ValueError
        If `count` or `seed` is out of range, or k-means cannot find so many distinct clusters.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from gridhedge.network.days import whole_days
    >>> hours = pd.date_range("2024-01-01", periods=4 * 24, freq="h")
    >>> days = whole_days(pd.DataFrame({"load": np.repeat([1, 2, 3, 9], 24)}, hours))
    >>> from gridhedge.network.days import representative_days
    >>> typical = representative_days(days, 2)
    >>> typical.labels
    ('cluster of 3 days like 2024-01-02', 'cluster of 1 day like 2024-01-04')
    >>> typical.weights.tolist(), typical.values[:, 0, 0].round(6).tolist()
    ([0.75, 0.25], [2.0, 9.0])
    """
    _check_choice(days, count, seed)
    points = _scaled(days.values, days)
    if count == len(days):
        cluster: Ints = np.arange(count)
    elif ward:
        cluster = cut_tree(linkage(points, "ward"), count).ravel()
    else:
        cluster = _best_clusters(points, count, seed)
    return cluster_means(days, cluster)


def cluster_means(days: Days, cluster: Ints) -> Days:
    """The mean day of each cluster, given a number for the cluster of each day."""
    points, (numbers, cluster) = _scaled(days.values, days), np.unique(cluster, return_inverse=True)
    member = cluster == np.arange(len(numbers))[:, None]  # (clusters, days)
    weights = member @ days.weights
    mixing = member * days.weights / weights[:, None]
    distance = np.square(points - (mixing @ points)[cluster]).sum(axis=1)
    nearest = np.where(member, distance, np.inf).argmin(axis=1)
    order = np.argsort(nearest)
    labels = tuple(
        f"cluster of {size} day{'s' if size > 1 else ''} like {days.labels[day]}"
        for size, day in zip(member.sum(axis=1)[order], nearest[order], strict=True)
    )
    values = np.tensordot(mixing[order], days.values, axes=1)
    # A mean cannot leave the range of its members but for rounding, which could leave a support.
    values = values.clip(days.values.min(axis=0), days.values.max(axis=0))
    return replace(
        days, values=values, labels=labels, weights=weights[order], group=np.argsort(order)[cluster]
    )


def nearest_days(values: Floats, among: Days, history: Days) -> Ints:
    """For each day of `values`, the nearest of `among`, in the standard deviations of `history`."""
    nearest: Ints = cdist(_scaled(values, history), _scaled(among.values, history)).argmin(axis=1)
    return nearest


def _scaled(values: Floats, days: Days) -> Floats:
    spread = days.values.std(axis=(0, 1))
    scaled: Floats = (values - days.values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    return scaled.reshape(len(values), -1)


def random_days(days: Days, count: int, seed: int = 0) -> Days:
    """Draw days uniformly at random, without replacement.

    Parameters
    ----------
    days : Days
        The days to draw from.
    count : int
        How many to draw, from 1 to ``len(days)``.
    seed : int
        The random seed, 0 or more.

    Returns
    -------
    Days
        `count` of the days, in their order and with their relative weights.

    Raises
    ------
    ValueError
        If `count` or `seed` is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from gridhedge.network.days import whole_days
    >>> hours = pd.date_range("2024-01-01", periods=4 * 24, freq="h")
    >>> days = whole_days(pd.DataFrame({"load": np.repeat([1, 2, 3, 9], 24)}, hours))
    >>> from gridhedge.network.days import random_days
    >>> drawn = random_days(days, 2, seed=1)
    >>> drawn.weights.tolist(), set(drawn.labels) < set(days.labels)
    ([0.5, 0.5], True)
    """
    _check_choice(days, count, seed)
    return days.pick(np.sort(np.random.default_rng(seed).permutation(len(days))[:count]))


def _check_choice(days: Days, count: int, seed: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= len(days):
        raise ValueError(
            f"count must be an integer from 1 to the {len(days)} days at hand, not {count!r}"
        )
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be an integer, 0 or more, not {seed!r}")


def _best_clusters(points: Floats, count: int, seed: int) -> Ints:
    """Return each point's cluster, from the restart with the least squared distance."""
    distinct = len(np.unique(points, axis=0))
    if count > distinct:
        raise ValueError(
            f"count is {count}, but the number of different days is only {distinct}; ask for fewer"
        )
    rng = np.random.default_rng(seed)
    found: list[tuple[float, Ints]] = []
    for _ in range(MAX_ATTEMPTS):
        try:
            found.append(_lloyd(points, count, rng))
        except ClusterError:
            continue
        if len(found) == RESTARTS:
            break
    if not found:
        raise ValueError(
            f"count is {count}, but k-means always left a cluster empty; ask for fewer"
        )
    return min(found, key=lambda run: run[0])[1]


def _lloyd(points: Floats, count: int, rng: np.random.Generator) -> tuple[float, Ints]:
    """Lloyd's iteration from one k-means++ start, step by step since SciPy has no stopping test."""
    centres, cluster = _kmeans_plus_plus(points, count, rng), np.full(len(points), -1)
    for _ in range(MAX_ROUNDS):
        before = cluster
        centres, cluster = kmeans2(points, centres, iter=1, minit="matrix", missing="raise")
        if np.array_equal(before, cluster):
            break
    return float(np.square(points - centres[cluster]).sum()), cluster


def _kmeans_plus_plus(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """k-means++: draw each centre in proportion to the squared distance from those before it.

    SciPy's own measures all distances again for each centre, which is quadratic in `count`.
    """
    chosen = [int(rng.integers(len(points)))]
    distance = np.full(len(points), np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, cdist(points[chosen[-1:]], points, "sqeuclidean")[0])
        chosen.append(int(rng.choice(len(points), p=distance / distance.sum())))
    return points[chosen]
