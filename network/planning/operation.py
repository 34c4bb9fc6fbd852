"""A plan's operation: its cost parts, load shedding and spill, and its AC power flow check."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Protocol

import numpy as np

from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.assets.demand_charge import DEMAND_CHARGE, bill_by_day
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.feeder.power_flow import PowerFlow
from gridhedge.network.flow_models.select import FlowTable
from gridhedge.network.model.builder import Rows
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid
from gridhedge.network.model.scenarios import Scenarios
from gridhedge.network.planning.dispatch import Dispatch, Dispatcher
from gridhedge.network.planning.violations import Violation
from gridhedge.network.replay.ac_check import passes_a_limit, real_voltages
from gridhedge.network.study.formulate import Formulation

VALUES_AT_ONCE = 1 << 21
FICTITIOUS_LOSSES = 0.02
NEGLIGIBLE_MW = 1e-4  # below it, a power that goes both ways is a solver's tolerance


@dataclass(frozen=True)
class Extreme:
    """The worst value of some quantity, and where and when it arises."""

    value: float
    place: str
    time: str


@dataclass(frozen=True)
class Operation:
    """A plan's dispatch under one distribution of scenarios, checked by AC power flow.

    Costs and energies are expectations, for the plan's `basis`. With periods for each
    representative day, a share of scenarios is one of days.

    Attributes
    ----------
    costs : dict of str to float
        The second-stage cost, by part.
    slack_mwh : dict of str to float
        Load shedding, spill and other penalised slack.
    yearly : dict of str to list of float
        Totals for each year, such as "emissions_t".
    losses_mwh : float
        Line losses, by AC power flow.
    model_losses_mwh : float
        Line losses in the flow model.
    false_losses_mwh : float
        Fictitious losses: what the model loses beyond the AC power flow, in hours where it does.
    lowest_voltage_pu, highest_voltage_pu, highest_loading : Extreme or None
        By AC power flow. None if no hour converged, or if no line has a rating.
    violation_share : float
        The share of time in which the AC power flow fails, or violates a voltage limit or a rating
        by over 0.1 %.
    violated_scenarios : float
        The share of scenarios with any such time.
    unserved_scenarios : float
        The share of infeasible scenarios, in which the model itself must violate a limit. It is not
        unserved energy, which is under `slack_mwh`.
    unconverged_hours : int
        The periods in which the AC power flow has no solution.
    renewable_share : float
        Renewable output that is neither sold nor spilled, over the load and the losses of storage.
    purchases_mean_mw, purchases_variance_mw2 : float
        The mean and the variance of grid purchases, over all time.
    cycled_mwh : float
        Simultaneous charging and discharging.
    traded_mwh : float
        Simultaneous buying and selling.
    cone_slack_mwh : float
        The gap of the SOCP relaxation: the losses beyond what the lines' flows explain.
    loosest_cone : Extreme or None
        The greatest such gap on one line, in MW.
    voltage_range_pu : dict of str to tuple of float
        The lowest and the highest voltage of each bus.
    cost_by_day : dict of str to float
        For real days, the second-stage cost if all days were like that one.
    breaches : tuple of Violation
        The constraint violations of a decision rule, or those of a replay.
    """

    costs: dict[str, float]
    slack_mwh: dict[str, float]
    yearly: dict[str, list[float]]
    losses_mwh: float
    model_losses_mwh: float
    false_losses_mwh: float
    lowest_voltage_pu: Extreme | None
    highest_voltage_pu: Extreme | None
    highest_loading: Extreme | None
    violation_share: float
    violated_scenarios: float
    unserved_scenarios: float
    unconverged_hours: int
    renewable_share: float
    purchases_mean_mw: float
    purchases_variance_mw2: float
    cycled_mwh: float = 0.0
    traded_mwh: float = 0.0
    cone_slack_mwh: float = 0.0
    loosest_cone: Extreme | None = None
    voltage_range_pu: dict[str, tuple[float, float]] = field(default_factory=dict)
    cost_by_day: dict[str, float] = field(default_factory=dict)
    breaches: tuple[Violation, ...] = ()

    @property
    def has_false_losses(self) -> bool:
        """Whether the model loses over 2 % more than the AC power flow does."""
        return self.false_losses_mwh > FICTITIOUS_LOSSES * self.losses_mwh + 1e-9

    def impossible_gains(self) -> list[str]:
        """Describe each way in which the relaxation is inexact, and the dispatch unphysical."""
        found = []
        if self.has_false_losses:
            found.append(
                f"the relaxation is inexact, with {self.false_losses_mwh:,.4g} MWh of fictitious"
                " losses beyond those of the AC power flow. The model can dissipate power that a"
                " feeder cannot, to earn a negative price, lower a voltage or dump a surplus"
            )
        if self.cycled_mwh:
            found.append(
                f"batteries charge and discharge {self.cycled_mwh:,.4g} MWh at once, which real"
                " ones cannot; modes = true forbids it"
            )
        if self.traded_mwh:
            found.append(f"{self.traded_mwh:,.4g} MWh are bought and sold at once, for a profit")
        return found


class Dispatched(Protocol):
    """A dispatch by row and period, whose power flow has one case for each such pair."""

    @property
    def flow(self) -> PowerFlow: ...

    @property
    def violated(self) -> list[tuple[Rows, Floats]]: ...

    def value(self, terms: Affine) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Weighting:
    """What each row and period of a `Dispatched` stands for."""

    hours: Floats
    year: Ints  # by period
    case: Ints  # the scenario or day that it belongs to, numbered from 0
    dates: Sequence[str]  # of each case, if they are real days
    describe_time: Callable[[int, int], str]


def operate(
    dispatcher: Dispatcher,
    formulation: Formulation,
    limits: FlowTable,
    scenarios: Scenarios,
    observe: Callable[[Dispatch, Floats], object] | None = None,
    clock: Clock | None = None,
) -> Operation | None:
    """Evaluate a plan in some scenarios. None if one is infeasible even with relaxed limits.

    `observe` is called with each batch of them, and the hours that its periods stand for.
    """
    parts = dispatcher.costs, dispatcher.slack
    totals = Totals(dispatcher.grid, dispatcher.feeder, limits, *parts)
    step = max(VALUES_AT_ONCE // dispatcher.problem.y_size, 1)
    for start in range(0, len(scenarios.points), step):
        batch = scenarios[start : start + step]
        if (run := dispatcher.run(batch.points, clock)) is None:
            return None
        weighting = _weighting(batch, formulation)
        totals.add(run, weighting, ~(run.feasible & run.linked[:, None]))
        if observe:
            observe(run, weighting.hours)
    return totals.operation()


def _weighting(scenarios: Scenarios, formulation: Formulation) -> Weighting:
    timeline = formulation.grid.timeline

    def describe_time(row: int, period: int) -> str:
        if scenarios.names:
            date = scenarios.names[row][scenarios.slot[period]]
            return date if timeline.by_hour else f"{date} as {timeline.labels[period]}"
        return formulation.describe_time(scenarios.points[row], period)

    slot = timeline.typical if timeline.own_periods else scenarios.slot
    case = (slot.max() + 1) * np.arange(len(scenarios.points))[:, None] + slot
    dates = [name[:10] for names in scenarios.names for name in names]
    return Weighting(scenarios.weights * timeline.hours, timeline.year, case, dates, describe_time)


class Totals:
    """Adds up runs to an `Operation`."""

    def __init__(
        self,
        grid: Grid,
        feeder: Feeder,
        limits: FlowTable,
        costs: dict[str, Affine],
        slack: dict[str, Affine],
    ) -> None:
        self.grid, self.feeder, self.limits, self._parts = grid, feeder, limits, (costs, slack)
        self._all_hours = float(grid.timeline.hours.sum())
        self._amounts = dict.fromkeys(costs, 0.0), dict.fromkeys(slack, 0.0)
        self._sums, self._by_day = defaultdict[str, float](float), defaultdict[str, float](float)
        self._yearly = {name: np.zeros(grid.timeline.year[-1] + 1) for name in grid.measures}
        self._extremes: list[list[Extreme]] = [[], [], [], []]
        self._violations: dict[str, Violation] = {}
        self._peaks: dict[str, Floats] = {}  # by date, the highest import in each year
        self._supply, self._ends = np.zeros(4), np.full((2, len(feeder.buses)), np.nan)

    def add(self, run: Dispatched, weighting: Weighting, unserved: Mask) -> None:
        """`unserved` flags where the dispatch itself must violate a limit."""
        grid, hours, sums = self.grid, weighting.hours, self._sums
        for name in dict.fromkeys(rows.name for rows, _ in run.violated):
            self._add_violation([own for own in run.violated if own[0].name == name], weighting)
        bought, renewable, surplus, consumed = (
            run.value(own)[..., 0]
            for own in (
                grid.bought,
                grid.renewable,
                grid.surplus,
                grid.load.total() + grid.charging,
            )
        )
        powers = bought, bought**2, (renewable - surplus).clip(0.0), consumed
        self._supply += [self._time_share(hours, power) for power in powers]
        for name, *pair in grid.complementary:
            both = np.minimum(*map(run.value, pair))
            overlap = np.where(both > NEGLIGIBLE_MW, both, 0.0).sum(axis=2)
            sums[name] += float((hours * overlap).sum())
        costs, slack = self._parts
        if grid.demand and weighting.dates and grid.timeline.planned is None:
            # Real days are billed by their own months, and not by the peaks that were planned.
            costs = {name: terms for name, terms in costs.items() if name != DEMAND_CHARGE}
            peaks = np.zeros((len(weighting.dates), grid.timeline.year[-1] + 1))
            np.maximum.at(peaks, (weighting.case, weighting.year), bought * (hours > 0))
            for date, own in zip(weighting.dates, peaks, strict=True):
                self._peaks[date] = np.maximum(self._peaks.get(date, own), own)
        for amounts, parts in zip(self._amounts, (costs, slack), strict=True):
            for name, terms in parts.items():
                amounts[name] += float((hours * run.value(terms)[..., 0]).sum())
        if weighting.dates:
            paid = hours * run.value(sum(costs.values(), Affine.zero(1)))[..., 0]
            by_case = np.bincount(weighting.case.ravel(), paid.ravel()).tolist()
            for date, cost in zip(weighting.dates, by_case, strict=True):
                self._by_day[date] += cost
        for name, terms in grid.measures.items():
            by_period, years = (
                (hours * run.value(terms)[..., 0]).sum(axis=0),
                len(self._yearly[name]),
            )
            by_year = np.bincount(weighting.year, by_period, years)
            self._yearly[name] += by_year * years / grid.timeline.years
        sums["unserved_scenarios"] += self._case_share(weighting, unserved)
        self._add_flow(run, weighting)

    def _add_flow(self, run: Dispatched, weighting: Weighting) -> None:
        grid, feeder, sums, flow = self.grid, self.feeder, self._sums, run.flow
        hours = weighting.hours.ravel()
        seen = np.vstack([self._ends, flow.voltage_pu[hours > 0]])
        self._ends = np.array([keep.reduce(seen) for keep in (np.fmin, np.fmax)])
        violated = passes_a_limit(flow, self.limits, feeder.source).reshape(weighting.hours.shape)
        sums["losses_mwh"] += float(np.nansum(hours * flow.loss_mw))
        modelled = run.value(grid.losses).ravel()
        sums["model_losses_mwh"] += float(hours @ modelled)
        sums["false_losses_mwh"] += float(hours @ np.fmax(modelled - flow.loss_mw, 0.0))
        sums["violation_share"] += self._time_share(weighting.hours, violated)
        sums["violated_scenarios"] += self._case_share(weighting, violated)
        sums["unconverged_hours"] += np.count_nonzero(hours[~flow.converged])
        loading = np.where(np.isfinite(feeder.rating_mva), flow.loading, np.nan)
        loose = np.full(loading.shape, np.nan)
        if cones := grid.relaxed:
            due = (run.value(cones.P) ** 2 + run.value(cones.Q) ** 2) / run.value(cones.voltage)
            loose = (feeder.r_pu * (run.value(cones.current) - due)).clip(0.0).reshape(loose.shape)
            sums["cone_slack_mwh"] += float(hours @ loose.sum(axis=1))
        buses, lines = grid.at_buses(), grid.at_lines()
        voltage = real_voltages(feeder, flow)
        watched = (-voltage, buses), (voltage, buses), (loading, lines)
        for found, (every, places) in zip(self._extremes, (*watched, (loose, lines)), strict=True):
            values = np.where(hours[:, None] > 0, every, np.nan)
            if not np.isnan(values).all():
                case, place = np.unravel_index(np.nanargmax(values), values.shape)
                time = weighting.describe_time(*divmod(int(case), len(weighting.year)))
                found.append(Extreme(abs(float(values[case, place])), places[place], time))

    def _add_violation(self, violated: list[tuple[Rows, Floats]], weighting: Weighting) -> None:
        """Summarise the violations of the blocks of rows that share one name."""
        hours = weighting.hours
        short = np.concatenate([own for _, own in violated], axis=2) * (hours > 0)[..., None]
        if not (size := short.max(axis=2)).any():
            return
        row, period, place = map(int, np.unravel_index(short.argmax(), short.shape))
        rows, places = violated[0][0], [name for rows, _ in violated for name in rows.places]
        share = self._time_share(hours, size > 0)
        new = Violation(
            rows.name, rows.unit, self._case_share(weighting, size > 0), share,
            self._time_share(hours, size) / share, float(size.max()), places[place],
            weighting.describe_time(row, period),
        )  # fmt: skip
        self._violations[rows.name] = _merged(self._violations.get(rows.name), new)

    def _time_share(self, hours: Floats, values: Floats | Mask) -> float:
        return float((hours * values).sum() / self._all_hours)

    def _case_share(self, weighting: Weighting, flags: Mask) -> float:
        is_hit = np.bincount(weighting.case.ravel(), flags.ravel()) > 0
        return self._time_share(weighting.hours, is_hit[weighting.case])

    def operation(self) -> Operation:
        sums, extremes, value = dict(self._sums), self._extremes, attrgetter("value")
        mean, square, used, consumed = self._supply.tolist()
        # The gaps between days of different seasons have no date.
        by_day = {date: cost for date, cost in sorted(self._by_day.items()) if date}
        costs = dict(self._amounts[0])
        if self._peaks:
            bill = bill_by_day(
                self.grid, list(by_day), np.array([self._peaks[own] for own in by_day])
            )
            by_day = dict(zip(by_day, (bill + list(by_day.values())).tolist(), strict=True))
            costs[DEMAND_CHARGE] = float(bill.sum())
        return Operation(
            costs=costs,
            slack_mwh=self._amounts[1],
            yearly={name: totals.tolist() for name, totals in self._yearly.items()},
            lowest_voltage_pu=min(extremes[0], key=value, default=None),
            highest_voltage_pu=max(extremes[1], key=value, default=None),
            highest_loading=max(extremes[2], key=value, default=None),
            loosest_cone=max(extremes[3], key=value, default=None),
            voltage_range_pu={
                bus: (low, high)
                for bus, (low, high) in zip(self.feeder.buses, self._ends.T.tolist(), strict=True)
                if low <= high
            },
            cost_by_day={day: cost * len(by_day) for day, cost in by_day.items()},
            unconverged_hours=int(sums.pop("unconverged_hours")),
            renewable_share=min(used / consumed, 1.0) if consumed > 0 else 0.0,
            purchases_mean_mw=mean,
            purchases_variance_mw2=max(square - mean**2, 0.0),
            breaches=tuple(sorted(self._violations.values(), key=lambda own: -own.days_share)),
            **sums,
        )


def _merged(old: Violation | None, new: Violation) -> Violation:
    if old is None:
        return new
    share = old.time_share + new.time_share
    return replace(
        max(old, new, key=lambda violation: violation.worst),
        days_share=old.days_share + new.days_share,
        time_share=share,
        mean=(old.mean * old.time_share + new.mean * new.time_share) / share,
    )
