"""The periods of a study, and what the data says about each.

Without a horizon the periods are the hours of one day. With one they repeat for each year, and
stand for all of its 8,760 hours.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.network.days import HOURS, Days, random_days, representative_days
from gridhedge.network.schema import Count, Table

DAYS_IN_MONTH = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
SEASONS: dict[int, dict[str, Sequence[int]]] = {
    1: {"all year": range(1, 13)},
    2: {"Apr-Sep": range(4, 10), "Oct-Mar": (10, 11, 12, 1, 2, 3)},
    4: {"Dec-Feb": (12, 1, 2), "Mar-May": (3, 4, 5), "Jun-Aug": (6, 7, 8), "Sep-Nov": (9, 10, 11)},
}

Growth = Annotated[float, Field(gt=-1)]


class DaysTable(Table):
    utc_offset_hours: float = 0.0
    method: Literal["all", "kmeans", "random", "seasons"] = "all"
    count: Count | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    intervals: Count | None = None
    seasons: Literal[1, 2, 4] | None = None

    def training(self, history: Days) -> Days:
        if self.method != "seasons" and (self.intervals or self.seasons):
            raise ValueError('intervals and seasons need method = "seasons"')
        if self.method in ("all", "seasons"):
            if self.count is not None:
                raise ValueError('count needs method = "kmeans" or "random"')
            return history
        if self.count is None:
            raise ValueError(f'method = "{self.method}" needs a count')
        choose = representative_days if self.method == "kmeans" else random_days
        return choose(history, self.count, self.seed)


class HorizonTable(Table):
    years: Annotated[int, Field(ge=1, le=100)] = 1
    load_growth: Growth = 0.0
    price_growth: Growth = 0.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """Arrays have an axis of periods, and data a last axis of the series' columns.

    `history` has every day's values, with NaN in the periods of other seasons. `samples` are whole
    training scenarios: days or, with seasons, one day of each season.
    """

    basis: str  # the time that costs are for
    labels: tuple[str, ...]
    hours: Floats
    year: Ints
    of_day: Floats  # (periods, 24): the share of each hour of the day in a period
    load_level: Floats
    price_level: Floats
    history: Floats
    mean: Floats
    samples: Floats
    weights: Floats
    sample_labels: tuple[str, ...]

    @property
    def years(self) -> float:
        return float(self.hours.sum()) / (365 * HOURS)


def build_timeline(
    table: DaysTable, horizon: HorizonTable | None, history: Days, days: Days
) -> Timeline:
    seasonal = table.method == "seasons"
    intervals = table.intervals or (12 if seasonal else HOURS)
    seasons = SEASONS[table.seasons or (1 if not seasonal else 2 if intervals <= 2 * HOURS else 4)]
    parts = intervals // len(seasons)
    if intervals % len(seasons) or HOURS % parts:
        raise ValueError(
            f"intervals is {intervals}, but it must split each of {len(seasons)} seasons' days into"
            " equal whole hours, as 12 and 96 do"
        )
    length = HOURS // parts
    of_day = np.tile(np.repeat(np.eye(parts), length, axis=1) / length, (len(seasons), 1))
    labels = [
        f"{start:02}:00" + f"-{start + length:02}:00" * (length > 1)
        for start in range(0, HOURS, length)
    ]
    values, samples = (np.einsum("ph,dhc->dpc", of_day, own.values) for own in (history, days))
    weights, sample_labels, mean = days.weights, days.labels, np.tensordot(days.weights, samples, 1)
    hours = np.full(intervals, 365.0 * length)
    if seasonal:
        labels = [f"{season} {label}" for season in seasons for label in labels]
        month = np.array([int(label[5:7]) for label in history.labels])
        members = [np.flatnonzero(np.isin(month, months)) for months in seasons.values()]
        count = min(map(len, members))
        if count == 0:
            missing = list(seasons)[list(map(len, members)).index(0)]
            raise ValueError(f"the series has no whole day in {missing}")
        samples, weights = samples[:count].copy(), np.full(count, 1 / count)
        picks = [own[np.arange(count) * len(own) // count] for own in members]
        sample_labels = tuple(
            " and ".join(history.labels[d] for d in row) for row in zip(*picks, strict=True)
        )
        for s, (months, own, pick) in enumerate(zip(seasons.values(), members, picks, strict=True)):
            slots = slice(s * parts, (s + 1) * parts)
            hours[slots] = length * DAYS_IN_MONTH[np.array(months) - 1].sum()
            samples[:, slots], mean[slots] = values[pick, slots], values[own, slots].mean(axis=0)
            values[np.setdiff1d(np.arange(len(values)), own), slots] = np.nan
    if horizon is None and not seasonal:
        hours, basis = hours / 365, "a day"
    horizon = horizon or HorizonTable()
    if hours.sum() > HOURS:
        basis = "a year" if horizon.years == 1 else f"{horizon.years} years"
    year, slot = np.divmod(np.arange(horizon.years * intervals), intervals)
    return Timeline(
        basis=basis,
        labels=tuple(
            labels[s] + f" in year {y + 1}" * (horizon.years > 1)
            for y, s in zip(year, slot, strict=True)
        ),
        hours=hours[slot],
        year=year,
        of_day=of_day[slot],
        load_level=(1 + horizon.load_growth) ** year,
        price_level=(1 + horizon.price_growth) ** year,
        history=values[:, slot],
        mean=mean[slot],
        samples=samples[:, slot],
        weights=weights,
        sample_labels=sample_labels,
    )
