"""The replay of a plan: all intervals of the data, once for each year of the horizon."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.days import HOURS
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.feeder.power_flow import PowerFlow
from gridhedge.network.intervals import HOUR
from gridhedge.network.model.builder import Rows
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid
from gridhedge.network.replay.ac_limits import AcLimits
from gridhedge.network.replay.demand import MonthlyPeaks
from gridhedge.network.replay.fixed_plan import FixedPlan, Inputs
from gridhedge.network.replay.interval_lp import NEGLIGIBLE, IntervalLP
from gridhedge.network.replay.ride_through import RideThrough
from gridhedge.network.replay.rolling_horizon import RollingHorizon
from gridhedge.network.replay.yearly_prices import PricedYear
from gridhedge.network.study.formulate import real_grid
from gridhedge.network.study.study import Study

Dispatching = tuple[IntervalLP, PricedYear, Floats]  # the last is y


@dataclass(frozen=True, eq=False)
class ReplayedYear:
    """The dispatch of every interval, and its AC power flow.

    `shortfalls` has the rows that could not be met, and by how much in (interval, place). `missed`
    has the yearly limits that were violated, and each interval's excess as a yearly amount.
    `strained` has the same for the cleanest dispatch that sheds no load for them.
    """

    plan: FixedPlan
    feeder: Feeder
    y: Floats
    active: Floats  # the net injection at each bus
    reactive: Floats
    ratios: dict[str, Floats]  # of each regulator, by line
    flow: PowerFlow
    shortfalls: list[tuple[Rows, Floats]]
    missed: dict[str, Floats]
    strained: dict[str, Floats]
    peak_mw: float
    outages: list[tuple[RideThrough, Floats]]  # with the hours that each start lasts
    blamed: Floats  # y, with a demand charge on the intervals that cause it

    def value(self, terms: Affine) -> Floats:
        return self.plan.value(terms, self.y)


def replayed_years(
    study: Study, x: Floats, clock: Clock, threads: int
) -> Iterator[tuple[int, ReplayedYear]]:
    """Each year's number and replay. The last and the first come first, as they fail first.

    Raises `OutOfTime` at the clock's limit.
    """
    series, outages = study.series, study.tables.outage
    grid, *islands = (real_grid(study, series.step / HOUR, own) for own in (None, *outages))
    timeline, kept = grid.timeline, HOURS * HOUR // series.step
    ahead = study.tables.replay.lookahead_hours * HOUR // series.step
    regulated, reach = _regulators(grid, x)
    network, *own_limits = (
        AcLimits(grid.built(x), study.tables.flow, regulated) for _ in (grid, *islands)
    )
    steps = study.history.values.shape[1]
    period = steps * _typical_days(study) + series.slot(steps)
    for year in np.roll(np.unique(timeline.year), 1).tolist():
        periods = np.argmax(timeline.year == year) + period
        plan, *islanded = (
            FixedPlan(own, Inputs(x, periods, own.parameters.pick(series.values)))
            for own in (grid, *islands)
        )
        rides = [
            RideThrough(outage, series, own, (limits, reach), (clock, threads))
            for outage, own, limits in zip(outages, islanded, own_limits, strict=True)
        ]
        reserve = np.max([own.reserve() for own in rides], axis=0) if rides else None
        dispatch = partial(
            _dispatch, plan, (network, reach), reserve, (kept, ahead, clock, threads)
        )
        planned = peaks = MonthlyPeaks.of(grid, x, year, series)
        if planned and plan.rules.before.any():
            peaks = planned.tuned(partial(_cost_under, dispatch))
        lp, priced, y = dispatch(peaks)
        z, blamed = priced.z, _with_bill(plan, y, planned.blamed) if planned else y
        stored = np.vstack([lp.start[lp.stores], z[:-1, lp.stores]])
        active, reactive, taps = lp.injections(np.arange(len(z)), z)
        least = NEGLIGIBLE * lp.peak_mw
        shortfalls = [(rows, z[:, own] * (z[:, own] > least)) for rows, own in lp.shortfalls]
        names = [network.feeder.line_names[line] for line in regulated]
        yield year, ReplayedYear(
            plan, network.feeder, y, active, reactive,
            dict(zip(names, np.sqrt(taps.T), strict=True)),
            network.flow(active, reactive, taps, threads),
            [own for own in shortfalls if own[1].any()],
            priced.missed(), priced.strained, lp.peak_mw,
            [(own, own.lasts(stored)) for own in rides], blamed,
        )  # fmt: skip


def _dispatch(
    plan: FixedPlan,
    network: tuple[AcLimits, Floats],
    reserve: Floats | None,
    options: tuple[int, int, Clock, int],
    peaks: MonthlyPeaks | None,
) -> Dispatching:
    lp = IntervalLP(plan, *network, peaks=peaks, reserve=reserve)
    priced = PricedYear(lp, partial(RollingHorizon, lp, *options))
    y = priced.z[:, : len(plan.columns)]
    return lp, priced, _with_bill(plan, y, peaks.billed) if peaks else y


def _with_bill(plan: FixedPlan, y: Floats, bill: Callable[[Floats], Floats]) -> Floats:
    """Fill in the peak that a demand charge is paid for, from the imports."""
    assert plan.grid.demand
    y, column = y.copy(), plan.coefficients(plan.grid.demand.billed).argmax()
    y[:, column] = bill(plan.value(plan.grid.bought, y)[:, 0])
    return y


def _cost_under(dispatch: Callable[[MonthlyPeaks], Dispatching], peaks: MonthlyPeaks) -> Floats:
    lp, _, y = dispatch(peaks)
    return lp.plan.value(sum(lp.plan.grid.model.costs.values(), Affine.zero(1)), y)[:, 0]


def _typical_days(study: Study) -> Ints:
    """For each interval, the season or representative day whose schedules it follows."""
    timeline, dates = study.timeline, np.array(study.history.labels)
    typical = np.zeros(len(dates), int)
    for values, labels in (
        (timeline.history, timeline.history_labels),
        (timeline.held_out, timeline.held_out_labels),
    ):
        days = np.searchsorted(dates, np.array([label[:10] for label in labels], dates.dtype))
        typical[days] = timeline.typical[np.isfinite(values[..., 0]).argmax(axis=1)]
    return np.asarray(typical[study.series.day.clip(0, len(dates) - 1)])


def _regulators(grid: Grid, x: Floats) -> tuple[Ints, Floats]:
    """The line and the tap range of each that is built."""
    reach = np.zeros(len(grid.feeder.r_pu))
    for own in grid.regulators:
        reach[own.lines] = own.reach * (own.built.of_plan(x) > 0.5)
    return np.flatnonzero(reach), reach[reach > 0]
