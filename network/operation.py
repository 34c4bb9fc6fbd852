"""How a plan runs: its cost parts, its use of slack, and its voltages by AC power flow."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridhedge.kernels.arrays import Floats, Mask
from gridhedge.network.dispatch import Dispatcher
from gridhedge.network.flow import PowerFlow
from gridhedge.network.formulate import Formulation
from gridhedge.network.laws import FlowLaw

VALUES_AT_ONCE = 1 << 23
FALSE_LOSSES = 0.02
AC_TOLERANCE = 1e-3  # by which a limit may be passed before the hour counts as a violation


@dataclass(frozen=True)
class Extreme:
    """The worst value of some quantity, and where and when it arises."""

    value: float
    place: str
    time: str


@dataclass(frozen=True)
class Operation:
    """A plan under one distribution of scenarios. Sums are means over the scenarios.

    `yearly` holds totals for each year. The extremes and `losses_mwh` come from the AC power flow
    of the model's dispatch; an extreme is None if no hour converged or no line has a rating.
    `false_losses_mwh` is what the model loses beyond that power flow, in the hours where it does.

    `violation_share` is the share of time in which that power flow fails, or passes a voltage limit
    or a rating by over 0.1 %, and `violated_scenarios` the share of scenarios with any such time.
    `unserved_scenarios` is the share in which the model itself must pass a limit, yearly or not.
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

    @property
    def has_false_losses(self) -> bool:
        """Whether the model loses over 2 % more than the AC power flow does."""
        return self.false_losses_mwh > FALSE_LOSSES * self.losses_mwh + 1e-9


def operate(
    dispatcher: Dispatcher,
    formulation: Formulation,
    law: FlowLaw,
    scenarios: Floats,
    weights: Floats,
) -> Operation | None:
    """Run a plan in some scenarios. None if one of them has no dispatch at all."""
    grid, timeline, feeder = dispatcher.grid, dispatcher.grid.timeline, dispatcher.feeder
    sums: dict[str, float] = defaultdict(float)
    costs, slack = dict.fromkeys(dispatcher.costs, 0.0), dict.fromkeys(dispatcher.slack, 0.0)
    yearly = {name: np.zeros(timeline.year[-1] + 1) for name in grid.measures}
    extremes: list[list[Extreme]] = [[], [], []]
    buses, lines = (
        grid.at_buses(np.arange(len(feeder.buses))),
        grid.at_lines(np.arange(len(feeder.r_pu))),
    )
    step = max(VALUES_AT_ONCE // dispatcher.problem.y_size, 1)
    for start in range(0, len(scenarios), step):
        points, weight = scenarios[start : start + step], weights[start : start + step]
        if (run := dispatcher.run(points)) is None:
            return None
        hours, flow = np.outer(weight, timeline.hours), run.flow
        for totals, parts in ((costs, dispatcher.costs), (slack, dispatcher.slack)):
            for name, terms in parts.items():
                totals[name] += float((hours * run.value(terms)[..., 0]).sum())
        for name, terms in grid.measures.items():
            by_period = (hours * run.value(terms)[..., 0]).sum(axis=0)
            yearly[name] += (
                np.bincount(timeline.year, by_period) * len(yearly[name]) / timeline.years
            )
        violated = _violated(flow, law, feeder.source).reshape(hours.shape)
        sums["losses_mwh"] += float(np.nansum(hours.ravel() * flow.loss_mw))
        modelled = run.value(grid.losses).ravel()
        sums["model_losses_mwh"] += float(hours.ravel() @ modelled)
        sums["false_losses_mwh"] += float(hours.ravel() @ np.fmax(modelled - flow.loss_mw, 0.0))
        sums["violation_share"] += float((hours * violated).sum() / timeline.hours.sum())
        sums["violated_scenarios"] += float(weight @ violated.any(axis=1))
        sums["unserved_scenarios"] += float(weight @ ~(run.served.all(axis=1) & run.linked))
        sums["unconverged_hours"] += np.count_nonzero(~flow.converged)
        loading = np.where(np.isfinite(feeder.rating_mva), flow.loading, np.nan)
        watched = (-flow.voltage_pu, buses), (flow.voltage_pu, buses), (loading, lines)
        for found, (values, places) in zip(extremes, watched, strict=True):
            if not np.isnan(values).all():
                case, place = np.unravel_index(np.nanargmax(values), values.shape)
                scenario, period = divmod(int(case), len(timeline.hours))
                time = formulation.moment(points[scenario], period)
                found.append(Extreme(abs(float(values[case, place])), places[place], time))
    return Operation(
        costs=costs,
        slack_mwh=slack,
        yearly={name: totals.tolist() for name, totals in yearly.items()},
        lowest_voltage_pu=min(extremes[0], key=_value, default=None),
        highest_voltage_pu=max(extremes[1], key=_value, default=None),
        highest_loading=max(extremes[2], key=_value, default=None),
        unconverged_hours=int(sums.pop("unconverged_hours")),
        **sums,
    )


def _value(extreme: Extreme | None) -> float:
    return extreme.value if extreme else 0.0


def _violated(flow: PowerFlow, law: FlowLaw, source: int) -> Mask:
    voltage = np.delete(flow.voltage_pu, source, axis=1)
    low, high = law.voltage_min_pu * (1 - AC_TOLERANCE), law.voltage_max_pu * (1 + AC_TOLERANCE)
    within = ((voltage >= low) & (voltage <= high)).all(axis=1)
    violated: Mask = ~(within & (flow.loading <= 1 + AC_TOLERANCE).all(axis=1) & flow.converged)
    return violated
