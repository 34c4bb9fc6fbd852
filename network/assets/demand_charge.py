"""A charge on each calendar month's highest import.

Each month's peak is a first-stage variable, which limits the imports of its days. A day's month is
among its parameters, so that holds for real days and, in the mean, for clusters. A model that plans
for a set cannot tell the months apart, and has one peak for all.
"""

from collections.abc import Sequence

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import DemandCharge, Grid
from gridhedge.network.model.periods import DAYS_IN_MONTH
from gridhedge.network.model.tariff import MONTHS, days_in

DEMAND_CHARGE = "demand charge"
HOURS_A_MONTH = 730


def add_peaks(grid: Grid, most: float | None) -> tuple[Affine, Affine]:
    """Return the peaks by year and month, and each year's mean of them, as it is billed."""
    parameters, timeline = grid.parameters, grid.timeline
    names = [name for name in MONTHS if name in parameters.history.columns]
    years, places = int(timeline.year[-1]) + 1, [parameters.history.columns.index(n) for n in names]
    peaks = grid.model.build(
        DEMAND_CHARGE, names * years, size=0.0, unit="MW", cost=0.0, integer=False,
        most=np.inf if most is None else most,
    )  # fmt: skip
    # A month counts by the share of it that the training days cover.
    shares = (
        timeline.hours @ timeline.mean[:, places] / DAYS_IN_MONTH[list(map(MONTHS.index, names))]
    )
    weights = shares / shares.sum()
    billed = peaks.mapped(np.kron(np.eye(years), weights))
    tied = np.flatnonzero(np.tile((weights == 0) | (not parameters.knows_the_day), years))
    apart = peaks[tied] - billed[tied // len(names)]
    for sign in (1, -1):
        grid.model.limit(DEMAND_CHARGE, [DEMAND_CHARGE] * len(tied), sign * apart, kind="physics")
    return peaks, billed


def add_demand_charge(grid: Grid, bought: Affine, rate: float, peaks: Affine, mean: Affine) -> None:
    parameters, timeline, model = grid.parameters, grid.timeline, grid.model
    names, source = [own for own in MONTHS if own in parameters.history.columns], [DEMAND_CHARGE]
    billed = model.operate(1)
    model.pay(DEMAND_CHARGE, grid.priced(billed, rate / HOURS_A_MONTH))
    grid.demand = DemandCharge(rate, list(map(MONTHS.index, names)), peaks, billed)
    if timeline.planned is not None:
        return
    this_year = peaks.x.reshape(-1, len(names))[timeline.year]
    weights = mean[0].value[0]
    this_mean = Affine.of(len(weights), x=mean.x.reshape(-1, len(weights))[timeline.year]) * weights
    model.require(DEMAND_CHARGE, source, billed - this_mean.total(), zero=True)
    allowed = this_mean
    if parameters.knows_the_day and len(names) > 1:
        flags = [
            parameters.use(own, "calendar", source).to(k, len(names)) for k, own in enumerate(names)
        ]
        allowed = Affine.of(len(names), x=this_year) * Affine.joined(flags)
    # Importing more keeps every plan feasible. It costs more in one period than a higher peak does.
    above, year = model.operate(1), timeline.hours[timeline.year == 0].sum()
    price = 1.01 * rate * year / HOURS_A_MONTH / timeline.hours.min() / timeline.weights.min()
    model.pay(
        DEMAND_CHARGE,
        grid.priced(above, price * (weights.max() if parameters.knows_the_day else 1.0)),
    )
    model.require(DEMAND_CHARGE, source, allowed.total() + above - bought)


def bill_by_day(grid: Grid, dates: Sequence[str], peaks: Floats) -> Floats:
    """Each day's part of the charge for all the modelled time, if the months had only those days.

    `peaks` has the highest import of each day in each year.
    """
    assert grid.demand
    timeline, months = grid.timeline, np.array(dates, "datetime64[M]").astype(np.int64)
    which: Ints = np.unique(months, return_inverse=True)[1]
    highest = np.zeros((which.max() + 1, peaks.shape[1]))
    np.maximum.at(highest, which, peaks)
    hours, weights = (
        np.bincount(timeline.year, timeline.hours * timeline.price_level),
        1 / days_in(months),
    )
    return np.asarray(
        grid.demand.rate / HOURS_A_MONTH * weights / weights.sum() * (highest[which] @ hours)
    )
