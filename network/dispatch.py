"""The dispatch of one plan in given scenarios, and its AC power flow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridhedge.formulations.blocks import find_blocks
from gridhedge.formulations.linked import PricedLinks, worth_pricing
from gridhedge.formulations.problem import TwoStage
from gridhedge.formulations.recourse import Recourse
from gridhedge.kernels.arrays import Floats, Mask
from gridhedge.network.expression import Terms
from gridhedge.network.flow import PowerFlow, power_flow
from gridhedge.network.formulate import build_grid
from gridhedge.network.losses import OperatingPoint
from gridhedge.network.study import Study

TIE_BREAK = 1e-5  # the price of losses, as a share of the least price in the study
OVERRUN = 1e3  # the price of passing a limit where nothing else will do, over the greatest price
LINK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays of (scenarios, periods, ·). The power flow has one case for each such pair."""

    x: Floats
    y: Floats
    xi: Floats
    served: Mask  # by period: whether the model's limits could be kept
    linked: Mask  # by scenario: whether its yearly rows could
    flow: PowerFlow
    ratio: Floats  # of each line's regulator, by case

    def value(self, terms: Terms) -> Floats:
        return terms.at(self.x, self.y, self.xi)


class Dispatcher:
    """Dispatches a plan at least cost or, where it must pass a limit, by the least overrun.

    Flows that cost nothing, reactive ones above all, could take any value within their limits. So
    losses get a price too small to trade against any other, and break those ties.
    """

    def __init__(self, study: Study, point: OperatingPoint | None, x: Floats, threads: int) -> None:
        self.x, self.threads = x, threads
        self.grid = grid = build_grid(study, point, ties=True)
        self.costs, self.slack = dict(grid.model.costs), dict(grid.model.slack)
        prices = np.abs(
            np.concatenate([[0.0], *(part.value.ravel() for part in self.costs.values())])
        )
        self._dearest = float(prices.max()) or 1.0
        grid.model.pay(
            "ties", TIE_BREAK * prices[prices > 0].min(initial=self._dearest) * grid.ties
        )
        self.problem, self.feeder = grid.model.problem(len(grid.factors)), grid.built(x)
        self._periods = self._apart(self.problem)

    def run(self, scenarios: Floats) -> Dispatch | None:
        """None if some period has no dispatch even beyond the network's limits."""
        periods, count = len(self.grid.timeline.hours), len(scenarios)
        period, points = self._periods.cells(scenarios)
        batch = self._periods.solve(self.x, period, points, recourse=True)
        y, served = batch.recourse, np.isfinite(batch.cost)
        if not served.all():
            y[~served] = self._soft.solve(
                self.x, period[~served], points[~served], recourse=True
            ).recourse[:, : y.shape[1]]
        if np.isnan(y).any():
            return None
        y, served = y.reshape(count, periods, -1), served.reshape(count, periods)
        linked = self._meets_links(y)
        for s in np.flatnonzero(~linked & served.all(axis=1)):
            if (other := self._linked_dispatch(scenarios[s])) is not None:
                y[s], linked[s] = other, True

        xi, feeder = points.reshape(count, periods, points.shape[1]), self.feeder

        def by_case(terms: Terms) -> Floats:
            return terms.at(self.x, y, xi).reshape(count * periods, terms.size)

        ratio = np.ones((count * periods, len(feeder.r_pu)))
        ratios: dict[str, Floats] = {}
        for own in self.grid.regulators:
            built = np.flatnonzero(own.built.of_plan(self.x) > 0.5)
            lines = own.lines[built]
            voltage = by_case(self.grid.voltage[feeder.line_to[lines]])
            ratio[:, lines] = np.sqrt(voltage / (voltage - by_case(own.boost[built])))
            ratios |= {feeder.line_names[line]: ratio[:, line] for line in lines}
        net = -by_case(self.grid.active), -by_case(self.grid.reactive)
        flow = power_flow(feeder, *net, ratios=ratios, threads=self.threads)
        return Dispatch(self.x, y, xi, served, linked, flow, ratio)

    def _apart(self, problem: TwoStage) -> Recourse:
        return Recourse(find_blocks(replace(problem, _linking=None)), self.threads)

    @cached_property
    def _soft(self) -> Recourse:
        self.grid.model.soften("overrun", OVERRUN * self._dearest, limits=True)
        return self._apart(self.grid.model.problem(len(self.grid.factors)))

    @cached_property
    def _linked(self) -> PricedLinks | Recourse:
        if worth_pricing(self.problem):
            return PricedLinks(self.problem, self.threads)
        return Recourse(find_blocks(self.problem), self.threads)

    def _meets_links(self, y: Floats) -> Mask:
        if (linking := self.problem._linking) is None:
            return np.ones(len(y), bool)
        flat = y.reshape(len(y), -1).T
        room = linking.F @ flat + linking.e[:, None]
        met: Mask = (room >= -LINK_TOLERANCE * (abs(linking.F) @ np.abs(flat))).all(axis=0)
        return met

    def _linked_dispatch(self, scenario: Floats) -> Floats | None:
        solver = self._linked
        if isinstance(solver, PricedLinks):
            costs = solver.solve(self.x, scenario[None], 0.0, 20, recourse=True)
            return costs.y[0] if np.isfinite(costs.upper).all() else None
        batch = solver.solve(self.x, *solver.cells(scenario[None]), recourse=True)
        y = np.empty(
            (len(self.grid.timeline.hours), self.problem.y_size // len(self.grid.timeline.hours))
        )
        for found, own in zip(batch.recourse, solver.blocks.periods, strict=True):
            y[own] = found[: y[own].size].reshape(len(own), -1)
        return y if np.isfinite(batch.cost).all() else None
