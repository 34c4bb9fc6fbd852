"""The periods of a study, and what the data says about each.

The periods are the parts of one day, or of one day for each season or representative day. With a
horizon they repeat for each year, and stand for all of its 8,760 hours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.common.schema import Count, Name, Table
from gridhedge.network.days import HOURS, Days, nearest_days, random_days, representative_days

DAYS_IN_MONTH = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
SEASONS: dict[int, dict[str, Sequence[int]]] = {
    1: {"all year": range(1, 13)},
    2: {"Apr-Sep": range(4, 10), "Oct-Mar": (10, 11, 12, 1, 2, 3)},
    4: {"Dec-Feb": (12, 1, 2), "Mar-May": (3, 4, 5), "Jun-Aug": (6, 7, 8), "Sep-Nov": (9, 10, 11)},
}

Growth = Annotated[float, Field(gt=-1)]


class DaysTable(Table):
    time_zone: Name | None = None
    """The local clock, which days and hourly prices follow, such as `"Europe/Berlin"`. Else it is
    the clock of the series."""
    utc_offset_hours: float | None = None
    """Instead, a clock that keeps this offset from UTC all year."""
    step_minutes: Literal[5, 10, 15, 20, 30, 60] = 60
    """The length of the model's periods. Finer series are averaged to it, but not in the replay."""
    method: Literal["all", "kmeans", "agglomerative", "random", "seasons", "hours"] = "all"
    """Plan on all days; on `count` clustered or random ones; on a typical day of each season; or on
    each season's hours, as samples of one period."""
    count: Count | None = None
    """The number of clusters or random days. Clustering sees only the columns in use."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The random seed for clustering, random days and held-out days."""
    intervals: Count | None = None
    """The number of periods a year, as equal parts of the seasons' typical days (12)."""
    seasons: Count | None = None
    """For `"seasons"`: 1, 2 or 4 (2, or 4 above 48 intervals). For `"hours"`: equal runs of the
    series (4)."""
    own_periods: bool = False
    """Gives each training day periods of its own, a weight, and a set from its own cluster. A
    yearly limit then holds for their weighted sum. Under `replay.mend`, a `"stochastic"` study
    with such a limit and no CVaR has this by default."""
    held_out_share: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of days held out for out-of-sample evaluation. `compare` takes 0.25 if none are."""
    held_out_block_days: Count | None = None
    """Holds out evenly spaced runs of so many days (7 in `compare`). With 1, as in `plan`, they are
    drawn at random."""
    held_out_from: Annotated[date, Field(strict=False)] | None = None
    """Instead, holds out this day and all later ones."""

    def split(self, history: Days) -> tuple[Days, Days | None]:
        """The in-sample days, and those held out for out-of-sample evaluation."""
        if self.held_out_from:
            if self.held_out_share:
                raise ValueError("give at most one of held_out_from and held_out_share")
            held = np.array(history.labels) >= self.held_out_from.isoformat()
            if held.all() or not held.any():
                raise ValueError(
                    f"held_out_from is {self.held_out_from}, but the days run from"
                    f" {history.labels[0]} to {history.labels[-1]}"
                )
            return history.pick(np.flatnonzero(~held)), history.pick(np.flatnonzero(held))
        if not self.held_out_share:
            return history, None
        count = round(self.held_out_share * len(history))
        if not 0 < count < len(history):
            raise ValueError(
                f"held_out_share is {self.held_out_share:g}, which of {len(history)} days"
                f" leaves {'none to plan on' if count else 'none out'}"
            )
        rng, block = np.random.default_rng([self.seed, 1]), self.held_out_block_days or 1
        if block == 1:
            order = rng.permutation(len(history))
        else:  # blocks at even distances, so that every season has its share
            blocks = -(-count // block)
            starts = np.arange(blocks) * (len(history) - count) // blocks
            starts += rng.integers((len(history) - count) // blocks + 1)
            order = np.arange(count) + starts.repeat(block)[:count]
            order = np.append(order, np.setdiff1d(np.arange(len(history)), order))
        return history.pick(np.sort(order[count:])), history.pick(np.sort(order[:count]))

    def training(self, history: Days) -> Days:
        seasonal = self.method in ("seasons", "hours")
        if (self.intervals and self.method != "seasons") or (self.seasons and not seasonal):
            raise ValueError('intervals and seasons need method = "seasons"; "hours" takes seasons')
        if self.method == "seasons" and self.seasons not in (None, *SEASONS):
            raise ValueError(f'seasons is {self.seasons}, but method = "seasons" takes 1, 2 or 4')
        if seasonal and self.step_minutes < 60:
            raise ValueError("seasons have periods of an hour or more; remove step_minutes")
        if seasonal and self.own_periods:
            raise ValueError("seasons always have periods of their own; remove own_periods")
        if seasonal or self.method == "all":
            if self.count is not None:
                raise ValueError('count needs method = "kmeans", "agglomerative" or "random"')
            return history
        if self.count is None:
            raise ValueError(f'method = "{self.method}" needs a count')
        if self.method == "random":
            return random_days(history, self.count, self.seed)
        return representative_days(history, self.count, self.seed, ward=self.method != "kmeans")


class HorizonTable(Table):
    years: Annotated[int, Field(ge=1, le=100)] = 1
    """The periods repeat for each. All is built at the start, and nothing is discounted."""
    load_growth: Growth = 0.0
    """The yearly growth rate, as a fraction."""
    price_growth: Growth = 0.0
    """The yearly growth rate, as a fraction."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Arrays have an axis of periods, and data a last axis of the series' columns.

    `history` has the values of every in-sample day, and `held_out` of the held-out ones. Each has
    NaN in the periods of other seasons or representative days. `samples` are the training
    scenarios: days; one day of each season; or all representative days side by side.
    """

    basis: str  # the time that costs are for
    labels: tuple[str, ...]
    hours: Floats
    length: float  # the hours that a period lasts
    start: Floats  # the hour of the day at which it starts
    year: Ints
    typical: Ints  # the season or representative day of each period
    own_periods: bool
    by_hour: bool  # whether each period is a whole season, with hours for its samples
    of_day: Floats  # (periods, 24): the share of each hour of the day in a period
    load_level: Floats
    price_level: Floats
    history: Floats
    history_labels: tuple[str, ...]
    held_out: Floats
    held_out_labels: tuple[str, ...]
    mean: Floats
    samples: Floats
    weights: Floats
    sample_labels: tuple[str, ...]
    planned: Ints | None = None  # in a replay, the period of the plan that each one follows

    @property
    def years(self) -> float:
        return float(self.hours.sum()) / (365 * HOURS)

    @property
    def opens_day(self) -> Mask:
        """Where a day starts afresh. None does in a replay."""
        return np.asarray((self.start == 0) & (self.planned is None))

    def by_clock_hour(self, step_hours: float) -> "Timeline":
        """The periods of a replay: the same, but none above an hour, and in steps so long."""
        planned, hour = np.nonzero(self.of_day)
        by_period = "year", "typical", "load_level", "price_level", "mean"
        return replace(
            self,
            labels=tuple(self.labels[period] for period in planned),
            hours=self.hours[planned] * self.of_day[planned, hour],
            length=step_hours,
            by_hour=False,
            of_day=np.eye(HOURS)[hour],
            start=np.maximum(self.start[planned], hour),
            planned=planned,
            **{name: getattr(self, name)[planned] for name in by_period},
        )

    @property
    def stages(self) -> Floats:
        """The hour at which each period starts, with a day's gap after each day."""
        return np.asarray(2 * HOURS * np.cumsum(self.opens_day) + self.start, float)


class _Typical(NamedTuple):
    """The days that have periods. `samples` holds one real or mean day for each of them."""

    names: Sequence[str]
    days_a_year: Floats
    owners: Sequence[Ints]  # the typical day of each in-sample day, and of each held-out one
    mean: Floats
    samples: Floats
    weights: Floats
    sample_labels: tuple[str, ...]


def _one_day(history: Days, held_out: Days, days: Days) -> _Typical:
    owners = [np.zeros(len(own), int) for own in (history, held_out)]
    mean = np.tensordot(days.weights, days.values, 1)[None]
    return _Typical(
        [""], np.array([365.0]), owners, mean, days.values[:, None], days.weights, days.labels
    )


def _representatives(history: Days, held_out: Days, days: Days) -> _Typical:
    owners = [nearest_days(own.values, days, history) for own in (history, held_out)]
    owners[0] = owners[0] if days.group is None else days.group
    names = [f"day {d + 1} " for d in range(len(days))]
    label = ("the representative days",)
    return _Typical(
        names, 365 * days.weights, owners, days.values, days.values[None], np.ones(1), label
    )


def _seasons(history: Days, held_out: Days, seasons: dict[str, Sequence[int]]) -> _Typical:
    of_month = np.zeros(13, int)
    for s, months in enumerate(seasons.values()):
        of_month[list(months)] = s
    owners = [of_month[[int(label[5:7]) for label in own.labels]] for own in (history, held_out)]
    days_a_year = np.bincount(of_month[1:], DAYS_IN_MONTH).astype(float)
    return _side_by_side(list(seasons), days_a_year, owners, history.values, history.labels)


def _hourly_seasons(history: Days, held_out: Days, count: int) -> _Typical:
    """Cut the whole series into equal runs of days. Each hour counts as a day of one value."""
    dates = np.unique([*history.labels, *held_out.labels])
    if count > len(dates):
        raise ValueError(f"seasons is {count}, but the series has only {len(dates)} days")
    season = np.arange(len(dates)) * count // len(dates)
    owners = [
        season[np.searchsorted(dates, own.labels)].repeat(HOURS) for own in (history, held_out)
    ]
    names = [f"the season from {dates[np.argmax(season == s)]}" for s in range(count)]
    days_a_year = 365 * np.bincount(season) / len(dates)
    return _side_by_side(names, days_a_year, owners, *_single_hours(history))


def _single_hours(days: Days) -> tuple[Floats, tuple[str, ...]]:
    labels = tuple(f"{label} {hour:02}:00" for label in days.labels for hour in range(HOURS))
    return days.values.reshape(len(labels), 1, -1), labels


def _side_by_side(
    names: list[str],
    days_a_year: Floats,
    owners: Sequence[Ints],
    values: Floats,
    labels: Sequence[str],
) -> _Typical:
    """Each sample holds one day of each season, taken evenly from those that it has."""
    members = [np.flatnonzero(owners[0] == s) for s in range(len(names))]
    count = min(map(len, members))
    if count == 0:
        raise ValueError(
            f"the series has no whole day in {names[list(map(len, members)).index(0)]}"
        )
    picks = np.array([own[np.arange(count) * len(own) // count] for own in members]).T
    return _Typical(
        [f"{name} " for name in names],
        days_a_year,
        owners,
        np.array([values[own].mean(axis=0) for own in members]),
        values[picks],
        np.full(count, 1 / count),
        tuple(" and ".join(labels[d] for d in row) for row in picks),
    )


def build_timeline(
    table: DaysTable, horizon: HorizonTable | None, history: Days, held_out: Days | None, days: Days
) -> Timeline:
    minutes, others, by_hour = table.step_minutes + 0, held_out or history, table.method == "hours"
    if seasonal := table.method == "seasons":
        intervals = table.intervals or 12
        seasons = SEASONS[table.seasons or (2 if intervals <= 2 * HOURS else 4)]
        if intervals % len(seasons) or HOURS % (intervals // len(seasons)):
            raise ValueError(
                f"intervals is {intervals}, but it must split each of {len(seasons)} seasons' days"
                " into equal runs of whole hours, as 12 and 96 do"
            )
        minutes = 60 * HOURS * len(seasons) // intervals
        typical = _seasons(history, others, seasons)
    elif by_hour:
        minutes, typical = 60 * HOURS, _hourly_seasons(history, others, table.seasons or 4)
    else:
        typical = (_representatives if table.own_periods else _one_day)(history, others, days)
    length, parts = minutes / 60, 60 * HOURS // minutes
    years = (horizon or HorizonTable()).years
    year, day, part = np.unravel_index(
        np.arange(years * len(typical.names) * parts), (years, len(typical.names), parts)
    )

    def by_part(values: Floats) -> Floats:
        return np.asarray(
            values.reshape(*values.shape[:-2], parts, -1, values.shape[-1]).mean(axis=-2)
        )

    def real(own: Days, owner: Ints) -> tuple[Floats, tuple[str, ...]]:
        values, labels = _single_hours(own) if by_hour else (own.values, own.labels)
        return np.where(
            (owner[:, None] == day)[..., None], by_part(values)[:, part], np.nan
        ), labels

    def label(y: int, d: int, p: int) -> str:
        first, last = ("{:02}:{:02}".format(*divmod(own * minutes, 60)) for own in (p, p + 1))
        span = first + f"-{last}" * (length > 1)
        return (typical.names[d] + span * (not by_hour)).strip() + f" in year {y + 1}" * (years > 1)

    in_sample, held = real(history, typical.owners[0]), real(others, typical.owners[1])
    hours, basis = length * typical.days_a_year[day], "a year" if years == 1 else f"{years} years"
    if horizon is None and not (seasonal or by_hour):
        hours, basis = hours / 365, "a day"
    horizon = horizon or HorizonTable()
    return Timeline(
        basis=basis,
        labels=tuple(map(label, year, day, part)),
        hours=hours,
        length=length,
        start=part.astype(float) * length,
        year=year,
        typical=day,
        own_periods=table.own_periods,
        by_hour=by_hour,
        of_day=np.repeat(np.eye(parts), minutes, axis=1).reshape(parts, HOURS, 60).sum(2)[part]
        / minutes,
        load_level=np.power(1 + horizon.load_growth, year),
        price_level=np.power(1 + horizon.price_growth, year),
        history=in_sample[0],
        history_labels=in_sample[1],
        held_out=held[0] if held_out else held[0][:0],
        held_out_labels=held[1] if held_out else (),
        mean=by_part(typical.mean)[day, part],
        samples=by_part(typical.samples)[:, day, part],
        weights=typical.weights,
        sample_labels=typical.sample_labels,
    )
