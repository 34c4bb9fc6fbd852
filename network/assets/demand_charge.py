"""A charge on each calendar month's highest import.

Each month's peak is a first-stage variable, which limits the imports of its days. A day's month is
among its parameters, so that holds for real days and, in the mean, for clusters. A model that plans
for a set cannot tell the months apart, and has one peak for all.
"""

import numpy as np

from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import DemandCharge, Grid
from gridhedge.network.model.periods import DAYS_IN_MONTH
from gridhedge.network.model.tariff import MONTHS

NAME = "demand charge"
HOURS_A_MONTH = 730


def add_peaks(grid: Grid, most: float | None) -> tuple[Affine, Affine]:
    """Return the peaks by year and month, and each year's mean of them, as it is billed."""
    parameters, timeline = grid.parameters, grid.timeline
    names = [name for name in MONTHS if name in parameters.history.columns]
    years, places = int(timeline.year[-1]) + 1, [parameters.history.columns.index(n) for n in names]
    peaks = grid.model.build(
        NAME, names * years, size=0.0, unit="MW", cost=0.0, integer=False,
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
        grid.model.limit(NAME, [NAME] * len(tied), sign * apart, kind="physics")
    return peaks, billed


def add_demand_charge(grid: Grid, bought: Affine, rate: float, peaks: Affine, mean: Affine) -> None:
    parameters, timeline, model = grid.parameters, grid.timeline, grid.model
    names, source = [own for own in MONTHS if own in parameters.history.columns], [NAME]
    billed = model.operate(1)
    model.pay(NAME, grid.priced(billed, rate / HOURS_A_MONTH))
    if timeline.planned is not None:
        grid.demand = DemandCharge(rate, list(map(MONTHS.index, names)), peaks, billed)
        return
    this_year = peaks.x.reshape(-1, len(names))[timeline.year]
    weights = mean[0].value[0]
    this_mean = Affine.of(len(weights), x=mean.x.reshape(-1, len(weights))[timeline.year]) * weights
    model.require(NAME, source, billed - this_mean.total(), zero=True)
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
        NAME, grid.priced(above, price * (weights.max() if parameters.knows_the_day else 1.0))
    )
    model.require(NAME, source, allowed.total() + above - bought)
