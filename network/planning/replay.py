"""What happened in a plan's replay: its totals, its worst moments, and the days that it failed."""

from dataclasses import dataclass, replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.assets.shedding import SHED
from gridhedge.network.feeder.power_flow import PowerFlow
from gridhedge.network.intervals import HOUR
from gridhedge.network.model.builder import Rows
from gridhedge.network.model.expression import Affine
from gridhedge.network.planning.operation import Extreme, Operation, Totals, Weighting
from gridhedge.network.planning.violations import Violation
from gridhedge.network.replay.ac_check import excesses, passes_a_limit
from gridhedge.network.replay.dispatch_table import DispatchTable, asset_columns, bus_columns
from gridhedge.network.replay.interval_lp import NEGLIGIBLE
from gridhedge.network.replay.ride_through import RideThrough
from gridhedge.network.replay.yearly_prices import YEAR
from gridhedge.network.replay.years import ReplayedYear
from gridhedge.network.series.timestamps import DAY
from gridhedge.network.study.study import Study

SHORT = 1e-6  # of an outage, by which a plan may fall short of it


@dataclass(frozen=True)
class Survival:
    """How long a plan would serve the critical load, from each hour of its replay.

    Attributes
    ----------
    name : str
        Such as "outage of 12 h".
    hours, critical_share : float
        As in the study.
    is_met : bool
        Whether it lasts that long from the given start, or else from every hour.
    shortest : Extreme
        The hours that it lasts from the worst of those starts, and when that is.
    share_lasting : tuple of float
        The share of all hours from which it lasts at least 1, 2, 3 hours and so on. The last entry
        is as far as it was tried: twice `hours`, or a day if that is more.
    """

    name: str
    hours: float
    critical_share: float
    is_met: bool
    shortest: Extreme
    share_lasting: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Replay(Operation):
    """A plan's operation on every real interval of the data, in order, in each year of the horizon.

    It has all the attributes of an `Operation`, where a scenario is a day. Its losses are those of
    the AC power flow, and `breaches` lists the limits that it could not keep.

    Attributes
    ----------
    cost : float
        The investment and all of `costs`, for the plan's `basis`.
    load_mwh, shed_mwh : float
        The load, and what was shed of it, for the plan's `basis`.
    days : float
        The length of the data, held-out days included.
    step_minutes : float
        The length of an interval.
    lookahead_hours : int or None
        How far each day's dispatch sees past its end. None if nothing links the intervals.
    failed_days, failed_held_out_days : tuple of str
        The dates on which a limit was passed or a load could not be served, in and out of sample.
    peak_load_mw : Extreme
        The greatest total load of an interval.
    hourly_peak_load_mw : float
        The greatest mean of an hour, which is all that a model of hours can see.
    outages : tuple of Survival
        One for each ``[[outage]]``. A day on which one is not ridden through counts as failed.
    """

    cost: float
    load_mwh: float
    shed_mwh: float
    days: float
    step_minutes: float
    lookahead_hours: int | None
    failed_days: tuple[str, ...]
    failed_held_out_days: tuple[str, ...]
    peak_load_mw: Extreme
    hourly_peak_load_mw: float
    outages: tuple[Survival, ...] = ()


@dataclass(frozen=True, eq=False)
class _Run:
    year: ReplayedYear
    flow: PowerFlow
    violated: list[tuple[Rows, Floats]]

    def value(self, terms: Affine) -> Floats:
        return self.year.value(terms)[None]


class ReplayLog:
    """Takes the years of a replay in any order. Its arrays are by interval, over those so far.

    `failure` is the worst excess over a limit, relative to the limit or to the peak load, and
    `shed` the most load that was shed. `rates` sums the cost, the losses and the load of each year.
    """

    def __init__(self, study: Study) -> None:
        self.study, series = study, study.series
        self.stamps = series.stamps()
        dates, self._case = np.unique(series.local // DAY, return_inverse=True)
        self._dates = np.datetime_as_string(dates.astype("datetime64[D]")).tolist()
        self.failure, self.shed, self.loss_share = np.zeros((3, len(series)))
        self.rates, self.years = np.zeros((3, len(series))), list[int]()
        self.missed: list[tuple[str, Floats]] = []  # as in `ReplayedYear`
        self.strained: list[tuple[str, Floats]] = []
        self._totals: Totals | None = None
        self._columns: dict[int, tuple[dict[str, Floats], dict[str, Floats]]] = {}
        self._missed, self._peaks = list[Violation](), list[tuple[float, int, int, float]]()
        self._is_linked, self.outage_losses = False, 0.0
        self._lasted: list[list[tuple[int, RideThrough, Floats]]] = [
            [] for _ in study.tables.outage
        ]
        self.misses_outage = np.zeros(len(series), bool)
        self._yearly: dict[int, tuple[float, float]] = {}

    def add(self, number: int, year: ReplayedYear) -> None:
        grid, limits, count = year.plan.grid, self.study.tables.flow, len(self.stamps)
        costs, slack = grid.model.costs, grid.model.slack
        self._totals = self._totals or Totals(grid, year.feeder, limits, costs, slack)
        passed = self._passed(year)
        failure = passes_a_limit(year.flow, limits, year.feeder.source) * NEGLIGIBLE
        for sizes, blocks in ((1.0, passed), (year.peak_mw, year.shortfalls)):
            for _, excess in blocks:
                failure = np.maximum(failure, excess.max(axis=1) / sizes)
        for lasted, (ride, lasts) in zip(self._lasted, year.outages, strict=True):
            short = (1 - lasts / ride.hours) * ride.required
            failure[ride.starts] = np.maximum(failure[ride.starts], short * (short > SHORT))
            self.outage_losses = max(
                self.outage_losses, ride.loss_share * bool(short.max() > SHORT)
            )
            self.misses_outage[ride.starts] |= short > SHORT
            lasted.append((number, ride, lasts))
        hours = np.full((1, count), grid.timeline.hours[grid.timeline.year == number].sum() / count)
        weighting = Weighting(
            hours, np.full(count, number), self._case[None], self._dates,
            lambda _, interval: self._time(number, interval),
        )  # fmt: skip
        violated = [(rows, excess[None]) for rows, excess in year.shortfalls + passed]
        self._totals.add(_Run(year, year.flow, violated), weighting, failure[None] > 0)
        self.strained += year.strained.items()
        for name, by_interval in year.missed.items():
            total = float(by_interval.mean())
            self.missed.append((name, by_interval))
            share, place = 1 / (grid.timeline.year[-1] + 1), f"year {number + 1}"
            self._missed.append(Violation(name, "", share, share, total, total, place, place))

        cost, load, shed = (
            year.value(terms)[:, 0]
            for terms in (
                sum(costs.values(), Affine.zero(1)),
                grid.load.total(),
                slack.get(SHED, Affine.zero(1)),
            )
        )
        losses = np.nan_to_num(year.flow.loss_mw)
        self.failure = np.maximum(self.failure, failure)
        self.shed = np.maximum(self.shed, shed / year.peak_mw)
        self.loss_share = np.maximum(self.loss_share, losses / np.maximum(load, 0.1 * year.peak_mw))
        self._yearly[number] = YEAR * float(cost.mean()), YEAR * float((load - shed).mean())
        blamed = year.plan.value(sum(costs.values(), Affine.zero(1)), year.blamed)[:, 0]
        self.rates += blamed, losses, load
        hourly = replace(self.study.series, values=load[:, None], columns=("load",)).means()
        self._peaks.append((float(load.max()), number, int(load.argmax()), float(hourly.max())))
        self._columns[number] = asset_columns(year), bus_columns(year)
        self._is_linked = bool(year.plan.rules.before.any() or grid.demand)
        self.years.append(number)

    def by_day(self, values: Floats, days: Ints, *, worst: bool = False) -> Floats:
        """The mean or the greatest of the intervals of some whole days, by their places."""
        starts = np.flatnonzero(np.diff(self._case, prepend=-1))
        if worst:
            each = np.maximum.reduceat(values, starts)
        else:
            each = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
        return np.asarray(each[days + (self.study.series.day[0] < 0)])

    def by_year(self) -> tuple[Floats, Floats]:
        """The running cost and the energy that is served, for 8,760 hours of each year."""
        cost, served = np.transpose([self._yearly[year] for year in sorted(self.years)])
        return cost, served

    def replay(self, invested: float) -> Replay:
        assert self._totals
        run, series, held_out = self._totals.operation(), self.study.series, self.study.split[1]
        failed = [self._dates[day] for day in np.unique(self._case[self.failure > 0])]
        is_held = set(held_out.labels if held_out else ())
        peak, year, interval, _ = max(self._peaks)
        breaches = (*run.breaches, *self._missed)
        return Replay(
            **vars(replace(run, model_losses_mwh=run.losses_mwh, breaches=breaches)),
            cost=invested + sum(run.costs.values()),
            load_mwh=float(
                self.rates[2].mean() * self.study.timeline.hours.sum() / len(self.years)
            ),
            shed_mwh=run.slack_mwh.get(SHED, 0.0),
            days=len(series) * series.step / DAY,
            step_minutes=60 * series.step / HOUR,
            lookahead_hours=self.study.tables.replay.lookahead_hours if self._is_linked else None,
            failed_days=tuple(date for date in failed if date not in is_held),
            failed_held_out_days=tuple(date for date in failed if date in is_held),
            peak_load_mw=Extreme(peak, "all buses", self._time(year, interval)),
            hourly_peak_load_mw=max(own[3] for own in self._peaks),
            outages=tuple(map(self._survival, self._lasted)),
        )

    def table(self) -> DispatchTable:
        assets, buses = zip(*(self._columns[year] for year in sorted(self.years)), strict=True)
        return DispatchTable(self.stamps, list(assets), list(buses))

    def _survival(self, years: list[tuple[int, RideThrough, Floats]]) -> Survival:
        year, ride, lasts = min(years, key=lambda own: own[2][own[1].required].min())
        worst = np.flatnonzero(ride.required)[lasts[ride.required].argmin()]
        every = np.concatenate([own[2] for own in years])
        shares = (every[:, None] >= np.arange(1, int(ride.longest) + 1) * (1 - SHORT)).mean(axis=0)
        shortest = Extreme(
            float(lasts[worst]), "all buses", self._time(year, int(ride.starts[worst]))
        )
        outage, is_met = ride.outage, bool(lasts[worst] >= ride.hours * (1 - SHORT))
        return Survival(
            outage.name,
            outage.hours,
            outage.critical_share,
            is_met,
            shortest,
            tuple(shares.tolist()),
        )

    def _time(self, year: int, interval: int) -> str:
        stamp, has_years = self.stamps[interval], bool(self.study.timeline.year.any())
        return f"{stamp[:10]} at {stamp[11:16]}" + f" in year {year + 1}" * has_years

    def _passed(self, year: ReplayedYear) -> list[tuple[Rows, Floats]]:
        grid, limits = year.plan.grid, self.study.tables.flow
        low, high, loading = excesses(year.flow, limits)
        low[:, year.feeder.source] = high[:, year.feeder.source] = 0.0
        named = (
            (f"lowest voltage of {limits.voltage_min_pu:g} p.u.", grid.at_buses(), "p.u.", low),
            (f"highest voltage of {limits.voltage_max_pu:g} p.u.", grid.at_buses(), "p.u.", high),
            ("rating", grid.at_lines(), "of the rating", loading),
        )
        return [
            (Rows(name, places, Affine.zero(len(places)), False, "limit", unit), excess)
            for name, places, unit, excess in named
            if excess.any()
        ]
