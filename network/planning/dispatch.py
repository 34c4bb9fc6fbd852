"""The dispatch of one plan in given scenarios, and its AC power flow."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.recourse.dantzig_wolfe import (
    DantzigWolfe,
    UnboundedSubproblem,
    worth_decomposing,
)
from gridhedge.formulations.recourse.evaluator import Recourse
from gridhedge.formulations.results.decision_rule import Rule
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.feeder.power_flow import PowerFlow, power_flow
from gridhedge.network.flow_models.linearised_losses import OperatingPoint
from gridhedge.network.model.builder import Rows
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid
from gridhedge.network.planning.violations import row_violations
from gridhedge.network.study.formulate import build_grid
from gridhedge.network.study.study import Study

TIE_BREAK = 1e-5  # the price of losses, as a share of the least price in the study
CONIC_TIE_BREAK = 1e-3  # the same for an interior-point method, which resolves no less
VIOLATION_PENALTY = 1e3  # the penalty on violating a limit, as a multiple of the greatest price
LINK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays of (scenarios, periods, ·). The power flow has one case for each such pair."""

    x: Floats
    y: Floats
    xi: Floats
    feasible: Mask  # by period: whether the model's limits could be kept
    linked: Mask  # by scenario: whether the yearly limits could
    flow: PowerFlow
    ratio: Floats  # of each line's regulator, by case
    violated: list[tuple[Rows, Floats]]  # by a decision rule, as `row_violations` gives them

    def value(self, terms: Affine) -> Floats:
        return terms.at(self.x, self.y, self.xi)


@dataclass(frozen=True, eq=False)
class _Model:
    """The model with its tie-breaker. `costs` and `slack` are the study's own."""

    grid: Grid
    costs: dict[str, Affine]
    slack: dict[str, Affine]
    highest_price: float
    problem: TwoStage


class Dispatcher:
    """Dispatches a plan by its decision rule, or else at least cost.

    An infeasible scenario gets the dispatch of least constraint violation. Flows that cost nothing,
    reactive ones above all, could take any value within their limits. So losses get a price too
    small to trade against any other, which breaks those ties.
    """

    def __init__(
        self,
        study: Study,
        point: OperatingPoint | None,
        x: Floats,
        threads: int,
        rule: Rule | None = None,
    ) -> None:
        self.x, self.threads, self.rule = x, threads, rule
        self._study, self.point, self._clock = study, point, Clock()

    @cached_property
    def _model(self) -> _Model:
        """Built at the first use, since many a plan is never dispatched."""
        grid = build_grid(self._study, self.point, ties=self.rule is None)
        costs, slack = dict(grid.model.costs), dict(grid.model.slack)
        usual = np.append(np.abs(grid.parameters.mean()).mean(axis=0), 1.0)
        parts = ((part.value * usual[part.xi]).ravel() for part in costs.values())
        prices = np.abs(np.concatenate([[0.0], *parts]))
        highest_price = float(prices.max()) or 1.0
        share = CONIC_TIE_BREAK if self._study.tables.flow.law == "conic" else TIE_BREAK
        lowest_price = prices[prices > 0].min(initial=highest_price)
        grid.model.pay("ties", share * lowest_price * grid.ties)
        return _Model(grid, costs, slack, highest_price, grid.model.problem(len(grid.parameters)))

    @property
    def grid(self) -> Grid:
        return self._model.grid

    @property
    def costs(self) -> dict[str, Affine]:
        return self._model.costs

    @property
    def slack(self) -> dict[str, Affine]:
        return self._model.slack

    @property
    def problem(self) -> TwoStage:
        return self._model.problem

    @cached_property
    def feeder(self) -> Feeder:
        return self.grid.built(self.x)

    def run(self, scenarios: Floats, clock: Clock | None = None) -> Dispatch | None:
        """None if some period is infeasible even with the network's limits relaxed.

        Raises `OutOfTime` once `clock` has run out.
        """
        self._clock = clock or Clock()
        self._clock.check()
        periods, count, feeder = len(self.grid.timeline.hours), len(scenarios), self.feeder
        xi, violated = scenarios.reshape(count, periods, len(self.grid.parameters)), []
        if self.rule:
            y = self.rule(scenarios).reshape(count, periods, -1)
            violated = list(row_violations(self.grid.model, self.x, y, xi))
            feasible = np.ones((count, periods), bool)
            for _, short in violated:
                feasible &= ~short.any(axis=2)
        else:
            found = self._by_periods(scenarios)
            y, feasible = found or self._least_cost(self._apart, scenarios)
            if not feasible.all():
                failed = ~feasible.all(axis=1)
                soft = self._least_cost(self._soft, scenarios[failed])[0]
                y[~feasible] = soft[~feasible[failed], : y.shape[2]]
            if np.isnan(y).any():
                return None
        linked = self._meets_yearly_rows(y)
        for s in np.flatnonzero(~linked & feasible.all(axis=1) & (self.rule is None)):
            if (other := self._linked_dispatch(scenarios[s])) is not None:
                y[s], linked[s] = other, True

        def by_case(terms: Affine) -> Floats:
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
        return Dispatch(self.x, y, xi, feasible, linked, flow, ratio, violated)

    def _least_cost(self, recourse: Recourse, scenarios: Floats) -> tuple[Floats, Mask]:
        """y by scenario and period, and whether the period's block is feasible."""
        recourse.clock = self._clock
        batch = recourse.solve(self.x, *recourse.pairs(scenarios), recourse=True)
        lengths = np.array(list(map(len, recourse.blocks.periods)))
        order = np.argsort(np.concatenate(recourse.blocks.periods))
        block = np.arange(len(lengths)).repeat(lengths)[order]
        y = batch.recourse.reshape(len(scenarios), len(lengths), lengths.max(), -1)
        place = order - (np.cumsum(lengths) - lengths)[block]
        return y[:, block, place], np.isfinite(batch.cost).reshape(len(scenarios), -1)[:, block]

    def start_like(self, other: "Dispatcher") -> None:
        """Start from the bases of a dispatcher for a nearby operating point, if it has any."""
        if other.used_recourse and self._unchained is None:
            self._apart.start_like(other.used_recourse)

    @property
    def used_recourse(self) -> Recourse | None:
        """The evaluator of whole days, if it has been needed."""
        return self._apart if "_apart" in vars(self) else None

    def _by_periods(self, scenarios: Floats) -> tuple[Floats, Mask] | None:
        """The dispatch of each period alone, which is far faster, if it meets the daily rows."""
        if self._unchained is None:
            return None
        y, feasible = self._least_cost(self._unchained, scenarios)
        rows = self.grid.model.without_links(self.problem).linking
        assert rows is not None
        room = rows.F @ y.reshape(len(y), -1).T + (rows.E @ self.x + rows.e)[:, None]
        missed = np.where(rows.equality[:, None], np.abs(room), -room)
        if feasible.all() and np.all(missed <= LINK_TOLERANCE):
            return y, feasible
        self._unchained = None
        return None

    @cached_property
    def _unchained(self) -> Recourse | None:
        """It is worth a try if the plan builds none of the storage on offer."""
        stores = self.grid.stores
        if not stores or any(own.capacity.of_plan(self.x).any() for own in stores):
            return None
        return Recourse(find_blocks(self.problem.changed(linking=None)), self.threads)

    def _without_yearly_rows(self, problem: TwoStage) -> Recourse:
        return Recourse(find_blocks(self.grid.model.without_links(problem)), self.threads)

    @cached_property
    def _apart(self) -> Recourse:
        return self._without_yearly_rows(self.problem)

    @cached_property
    def _soft(self) -> Recourse:
        penalty = VIOLATION_PENALTY * self._model.highest_price
        self.grid.model.soften("violation", penalty, limits=True)
        return self._without_yearly_rows(self.grid.model.problem(len(self.grid.parameters)))

    @cached_property
    def _linked(self) -> DantzigWolfe | Recourse:
        if worth_decomposing(self.problem):
            return DantzigWolfe(self.problem, self.threads)
        return Recourse(find_blocks(self.problem), self.threads)

    def _meets_yearly_rows(self, y: Floats) -> Mask:
        count = sum(len(links.weights) for links in self.grid.model.links)
        if (linking := self.problem.linking) is None or not count:
            return np.ones(len(y), bool)
        flat, F = y.reshape(len(y), -1).T, linking.F[:count]
        room = F @ flat + linking.e[:count, None]
        met: Mask = (room >= -LINK_TOLERANCE * (abs(F) @ np.abs(flat))).all(axis=0)
        return met

    def _linked_dispatch(self, scenario: Floats) -> Floats | None:
        solver = self._linked
        if isinstance(solver, DantzigWolfe):
            with suppress(UnboundedSubproblem):
                costs = solver.solve(self.x, scenario[None], 0.0, 20, recourse=True)
                return costs.y[0] if np.isfinite(costs.upper).all() else None
            solver = self._linked = Recourse(find_blocks(self.problem), self.threads)
        y, feasible = self._least_cost(solver, scenario[None])
        return y[0] if feasible.all() else None
