"""How a plan runs: its cost parts, its use of slack, and its voltages by AC power flow."""

from dataclasses import dataclass, replace

import numpy as np

from gridhedge.formulations.blocks import find_blocks
from gridhedge.formulations.recourse import Recourse
from gridhedge.kernels.arrays import Floats
from gridhedge.network.expression import Terms
from gridhedge.network.flow import PowerFlow, power_flow
from gridhedge.network.formulate import Formulation, build_grid
from gridhedge.network.study import Study

TIE_BREAK = 1e-5  # the price of losses, as a share of the least price in the study
VALUES_AT_ONCE = 1 << 22
AC_TOLERANCE = 1e-3  # by which a limit may be passed before the hour counts as a violation


@dataclass(frozen=True)
class Extreme:
    """The worst value of some quantity, and where and when it arises."""

    value: float
    place: str
    time: str


@dataclass(frozen=True)
class Operation:
    """A plan under one distribution of days. Sums are means over the days.

    The extremes and `losses_mwh` come from the AC power flow of the model's dispatch; an extreme is
    None if no hour converged or no line has a rating. `violation_share` is the share of time in
    which the power flow fails, or passes a voltage limit or a rating by over 0.1 %.
    """

    costs: dict[str, float]
    slack_mwh: dict[str, float]
    losses_mwh: float
    lowest_voltage_pu: Extreme | None
    highest_voltage_pu: Extreme | None
    highest_loading: Extreme | None
    violation_share: float
    unconverged_hours: int


class Operator:
    """Dispatches one plan at least cost.

    Flows that cost nothing, reactive ones above all, could take any value within their limits. So
    losses get a price too small to trade against any other, and break those ties.
    """

    def __init__(self, study: Study, formulation: Formulation, x: Floats, threads: int) -> None:
        self.law, self.formulation, self.x, self.threads = study._file.flow, formulation, x, threads
        self.grid = grid = build_grid(study, losses=True)
        self.parts = dict(grid.model.costs)
        prices = np.abs(
            np.concatenate([[0.0], *(part.value.ravel() for part in self.parts.values())])
        )
        grid.model.pay("ties", TIE_BREAK * min(prices[prices > 0], default=1.0) * grid.losses)
        self.problem = grid.model.problem(len(grid.factors))
        self.recourse = Recourse(find_blocks(self.problem), threads)

    def run(self, points: Floats, weights: Floats) -> Operation | None:
        """Operate on some days. None if one of them cannot be served."""
        model, feeder = self.grid.model, self.grid.feeder
        wanted = [*self.parts.values(), *model.slack.values(), self.grid.active, self.grid.reactive]
        step = max(VALUES_AT_ONCE // self.problem.y_size, 1)
        chunks = [self._read(points[i : i + step], wanted) for i in range(0, len(points), step)]
        *sums, active, reactive = (np.concatenate(own) for own in zip(*chunks, strict=True))
        if np.isnan(active).any():
            return None
        hours = np.outer(weights, model.weights).ravel()
        totals = [float(hours @ values.ravel()) + 0.0 for values in sums]
        nothing = np.zeros((1, 1, 0))
        rating = feeder.rating_mva + self.grid.added_rating.at(self.x, nothing, nothing)[0, 0]
        net = (-injection.reshape(len(hours), -1) for injection in (active, reactive))
        flow = power_flow(replace(feeder, rating_mva=rating), *net, threads=self.threads)
        buses, lines = np.arange(len(feeder.buses)), np.arange(len(rating))
        at_buses, at_lines = self.grid.at_buses(buses), self.grid.at_lines(lines)
        loading = np.where(np.isfinite(rating), flow.loading, np.nan)
        return Operation(
            costs=dict(zip(self.parts, totals[: len(self.parts)], strict=True)),
            slack_mwh=dict(zip(model.slack, totals[len(self.parts) :], strict=True)),
            losses_mwh=float(np.nansum(hours * flow.loss_mw)),
            lowest_voltage_pu=self._extreme(flow.voltage_pu, -1, at_buses, points),
            highest_voltage_pu=self._extreme(flow.voltage_pu, 1, at_buses, points),
            highest_loading=self._extreme(loading, 1, at_lines, points),
            violation_share=float(hours @ self._violated(flow) / hours.sum()),
            unconverged_hours=int(np.count_nonzero(~flow.converged)),
        )

    def _read(self, points: Floats, wanted: list[Terms]) -> list[Floats]:
        """Dispatch some days, and evaluate expressions there; NaN where there is no dispatch."""
        blocks, periods = self.recourse.blocks, len(self.grid.model.weights)
        batch = self.recourse.solve(self.x, *self.recourse.cells(points), recourse=True)
        found = batch.recourse.reshape(len(points), len(blocks), -1)
        y = np.empty((len(points), periods, self.problem.y_size // periods))
        for b, own in enumerate(blocks.periods):
            y[:, own] = found[:, b, : len(own) * y.shape[2]].reshape(len(points), len(own), -1)
        xi = points.reshape(len(points), periods, len(self.grid.factors))
        lost = np.where(np.isnan(y).any(axis=2, keepdims=True), np.nan, 0.0)
        return [terms.at(self.x, y, xi) + lost for terms in wanted]

    def _violated(self, flow: PowerFlow) -> Floats:
        voltage = np.delete(flow.voltage_pu, self.grid.feeder.source, axis=1)
        low, high = self.law.voltage_min_pu, self.law.voltage_max_pu
        within = (voltage >= low * (1 - AC_TOLERANCE)) & (voltage <= high * (1 + AC_TOLERANCE))
        fine = within.all(axis=1) & (flow.loading <= 1 + AC_TOLERANCE).all(axis=1)
        return np.where(fine & flow.converged, 0.0, 1.0)

    def _extreme(
        self, values: Floats, sign: int, places: list[str], points: Floats
    ) -> Extreme | None:
        if np.isnan(values).all():
            return None
        case, place = np.unravel_index(np.nanargmax(sign * values), values.shape)
        day, period = divmod(int(case), len(self.grid.model.weights))
        time = self.formulation.moment(points[day], period)
        return Extreme(float(values[case, place]), places[place], time)
