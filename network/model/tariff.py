"""Prices by the calendar, and the months for which a demand charge is billed."""

from collections.abc import Sequence

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.common.schema import WEEKDAYS, PricePeriod
from gridhedge.network.intervals import HOURS, Intervals
from gridhedge.network.series.timestamps import DAY

TARIFF = "tariff for "  # begins the name of such a column
MONTHS = tuple(f"in month {month}" for month in range(1, 13))


def months_of(series: Intervals) -> Ints:
    """Each interval's month, counted from January 1970."""
    return series.local.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def days_in(months: Ints) -> Ints:
    first, following = (
        own.astype("datetime64[M]").astype("datetime64[D]") for own in (months, months + 1)
    )
    return np.asarray((following - first).astype(np.int64))


def tariff_prices(series: Intervals, periods: Sequence[PricePeriod]) -> Floats:
    """Each interval has the price of the last period that covers it."""
    month, weekday = months_of(series) % 12 + 1, (series.local // DAY + 3) % 7 + 1
    prices = np.full(len(series), np.nan)
    for own in periods:
        days = [
            WEEKDAYS.index(day) + 1 if isinstance(day, str) else day for day in own.weekdays or ()
        ]
        is_in = np.ones(len(series), bool)
        for values, wanted in (
            (month, own.months),
            (weekday, days),
            (series.slot(HOURS), own.hours),
        ):
            is_in &= np.isin(values, wanted) if wanted else True
        prices[is_in] = own.price
    if (bare := np.isnan(prices)).any():
        raise ValueError(
            f"no period covers {series.stamps()[bare.argmax()]}; begin with a price for all times"
        )
    return prices


def with_months(series: Intervals) -> Intervals:
    """Add a column of 0 and 1 for each month of the year that has a whole day."""
    month = months_of(series) % 12
    present = np.unique(month[series.is_whole])
    return series.with_values([MONTHS[own] for own in present], 1.0 * (present[:, None] == month))
