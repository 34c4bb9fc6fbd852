"""A demand charge in a replay: each month's planned peak, and the peak that it really had."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.network.intervals import Intervals
from gridhedge.network.model.grid import Grid
from gridhedge.network.model.tariff import days_in, months_of

TARGETS = 1.0, 0.9, 0.8  # of the planned peaks


@dataclass(frozen=True, eq=False)
class MonthlyPeaks:
    """By interval. Up to the `planned` peak, a dispatch takes the charge as already paid."""

    rate: float  # for a MW and month, in this year's prices
    planned: Floats
    opens_month: Mask
    weight: Floats  # of the interval in the bill, so that each whole month counts alike

    @classmethod
    def of(cls, grid: Grid, x: Floats, year: int, series: Intervals) -> "MonthlyPeaks | None":
        if (demand := grid.demand) is None:
            return None
        month, peaks = months_of(series), demand.peaks.of_plan(x).reshape(-1, len(demand.months))
        by_month = np.full(12, peaks[year].max())
        by_month[demand.months] = peaks[year]
        rate = demand.rate * grid.timeline.price_level[grid.timeline.year == year][0]
        weight = 1 / days_in(month)
        return cls(
            rate, by_month[month % 12], np.diff(month, prepend=-1) != 0, weight / weight.mean()
        )

    def tuned(self, cost_under: Callable[["MonthlyPeaks"], Floats]) -> "MonthlyPeaks":
        """Each month aims at the share of its planned peak under which it costs least.

        The model recharges on the day of a peak, and a battery that carries its charge need not.
        """
        costs = [cost_under(replace(self, planned=share * self.planned)) for share in TARGETS]
        best = np.argmin([self._each(np.add, own) for own in costs], axis=0)
        return replace(self, planned=np.take(TARGETS, best) * self.planned)

    def billed(self, bought: Floats) -> Floats:
        """Each month's highest import, by its weight."""
        return np.asarray(self._each(np.maximum, bought) * self.weight)

    def blamed(self, bought: Floats) -> Floats:
        """The same in all, but what exceeds the plan is put on the intervals that cause it."""
        above, extra = (
            (bought - self.planned).clip(0.0),
            self.billed(bought) - self.planned * self.weight,
        )
        cause = self._each(np.add, above)
        moved = self._each(np.add, extra) * above / np.where(cause > 0, cause, 1.0)
        return np.asarray((self.planned * self.weight).mean() + np.where(cause > 0, moved, extra))

    def _each(self, join: np.ufunc, values: Floats) -> Floats:
        joined = join.reduceat(values, np.flatnonzero(self.opens_month))
        return np.asarray(joined[np.cumsum(self.opens_month) - 1])
