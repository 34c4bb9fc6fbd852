"""The LP of one interval of a replay, without the network's limits.

Its variables z are those of the plan's assets, the regulators' taps, an estimate of the losses that
breaks ties, and a penalised shortfall for each row that the real data may leave no way to meet.
"""

from dataclasses import dataclass, field

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.model.builder import Rows
from gridhedge.network.model.expression import Affine
from gridhedge.network.replay.ac_limits import AcLimits
from gridhedge.network.replay.fixed_plan import Constraints, FixedPlan

NEGLIGIBLE = 1e-3  # of the peak load, or of a yearly total: a shortfall that does not count
PENALTY = 100.0  # on passing a limit, as a multiple of the greatest price
LOSS_PRICE = 0.02  # as a share of the least price, so that it only breaks ties
IDLE_PRICE = 0.1  # of moving a tap or a battery, as a share of that
LOSS_ENDS = np.array([0, 1, 3, 8]) / 8  # of the pieces of a squared flow, over its greatest size


@dataclass
class _Parts:
    """Columns and rows so far. A row is a list of (columns, coefficients)."""

    cost: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    rows: list[list[tuple[Ints, Floats]]] = field(default_factory=list)
    least: list[Floats] = field(default_factory=list)
    equality: list[bool] = field(default_factory=list)


class IntervalLP:
    """min cost[t] @ z within `lower[t]` and `upper[t]`, and `rows`.

    The two `balances` are rows to whose `least` the losses are still to be added.
    """

    def __init__(self, plan: FixedPlan, network: AcLimits, reach: Floats) -> None:
        """`reach` is the tap range of each of the network's regulators."""
        self.plan, self.network, self._parts = plan, network, _Parts()
        grid, self._y = plan.grid, np.arange(len(plan.columns))
        self._base = [plan.constant(own) for own in (grid.active, grid.reactive)]
        self.peak_mw = float(np.abs(plan.constant(grid.load.total())).max()) or 1.0
        cost = plan.prices(sum(grid.model.costs.values(), Affine.zero(1)))
        slack = sum(grid.model.slack.values(), Affine.zero(1))
        self._is_slack = plan.coefficients(slack)[0] != 0
        usual, greatest = np.abs(cost).mean(axis=0), np.abs(cost).max(axis=0, initial=0.0)
        self.penalty = PENALTY * (greatest.max(initial=0.0) or 1.0)
        self.slack_price = usual[self._is_slack].max(initial=0.0) or self.penalty
        self._loss_price = LOSS_PRICE * usual[usual > 0].min(initial=self.penalty / PENALTY)
        idle = IDLE_PRICE * self._loss_price
        self.opposed = self._opposed()
        cost[:, self.opposed.ravel()] += idle
        raised = self._columns(idle + 0 * reach, (1 + reach) ** 2 - 1)
        lowered = self._columns(idle + 0 * reach, 1 - (1 - reach) ** 2)

        self.shortfalls: list[tuple[Rows, Ints]] = []
        injections = [plan.coefficients(own) for own in (grid.active, grid.reactive)]
        self._add_balances(injections)
        self._add_limits()
        dearest = 2 * greatest[~self._is_slack].max(initial=0.0) + self._loss_price
        self._add_stores(dearest / grid.timeline.length)  # other costs are rates an hour
        self._add_circulation(injections[1] * ~self._is_slack, 0.1 * idle)
        for slopes, base in zip(injections, self._base, strict=True):
            self._add_loss_estimate(slopes * ~self._is_slack, base)

        parts, count, rules = self._parts, len(cost), plan.rules
        self.size = len(self._y) + len(parts.cost)
        self.cost = np.hstack([cost, np.tile(parts.cost, (count, 1))])
        self.lower = np.pad(plan.lower, ((0, 0), (0, len(parts.cost))))
        self.upper = np.hstack([self._finite(plan.upper), np.tile(parts.upper, (count, 1))])
        own = np.zeros((len(parts.rows), self.size))
        for row, entries in zip(own, parts.rows, strict=True):
            for columns, values in entries:
                row[columns] = values
        self.rows = Constraints(
            np.vstack([own, self._padded(rules.now)]),
            np.vstack([0 * own, self._padded(rules.before)]),
            np.column_stack([*parts.least, rules.least]),
            np.append(parts.equality, rules.equality),
        )
        self.slopes = *map(self._padded, injections), np.zeros((len(reach), self.size))
        self.slopes[2][np.arange(len(reach)), raised] = 1
        self.slopes[2][np.arange(len(reach)), lowered] = -1

    def injections(self, intervals: Ints, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The active and the reactive injection at each bus, and each regulator's squared ratio."""
        active, reactive, taps = (z @ slopes.T for slopes in self.slopes)
        return self._base[0][intervals] + active, self._base[1][intervals] + reactive, 1 + taps

    def _padded(self, matrix: Floats) -> Floats:
        return np.pad(matrix, ((0, 0), (0, self.size - matrix.shape[1])))

    def _columns(self, cost: Floats | list[float], upper: Floats | float = np.inf) -> Ints:
        first = len(self._y) + len(self._parts.cost)
        self._parts.cost += list(cost)
        self._parts.upper += list(np.broadcast_to(upper, len(cost)))
        return first + np.arange(len(cost))

    def _row(self, on_y: Floats, more: Ints, signs: Floats, least: Floats, equal: bool) -> int:
        self._parts.rows.append([(self._y, on_y), (more, signs)])
        self._parts.least.append(least)
        self._parts.equality.append(equal)
        return len(self._parts.rows) - 1

    def _opposed(self) -> Ints:
        """The pairs of variables, such as charge and discharge, of which one must be 0."""
        pairs = [np.zeros((0, 2), int)]
        for _, *sides in self.plan.grid.complementary:
            pairs.append(np.column_stack([side.y for side in sides]))
        every = np.vstack(pairs)
        return np.searchsorted(self.plan.columns, every[np.isin(every, self.plan.columns).all(1)])

    def _finite(self, upper: Floats) -> Floats:
        """Bound opposed powers by all else that flows, twice over to allow for losses."""
        units = sum(bound.total for bound in self.plan.grid.injections)
        most = 2 * (units + np.abs(self._base[0]).sum(axis=1).max())
        upper, columns = upper.copy(), self.opposed.ravel()
        upper[:, columns] = np.where(np.isfinite(upper[:, columns]), upper[:, columns], most)
        return upper

    def _add_balances(self, injections: list[Floats]) -> None:
        """If no asset sets a reactive power, the lines' own need for it is left to the source."""
        grid, self.balances = self.plan.grid, []
        source = grid.at_buses(np.array([grid.feeder.source]))
        self.counts_losses = np.array([True, injections[1][:, ~self._is_slack].any()])
        for name, unit, slopes, base in zip(
            ("active power balance", "reactive power balance"), ("MW", "Mvar"), injections,
            self._base, strict=True,
        ):  # fmt: skip
            short = self._columns([2 * self.penalty] * 2)
            row = self._row(slopes.sum(axis=0), short, np.array([1, -1]), -base.sum(axis=1), True)
            self.balances.append(row)
            rows = Rows(name, source * 2, Affine.zero(2), True, "physics", unit)
            self.shortfalls.append((rows, short))

    def _add_limits(self) -> None:
        for rows in self.plan.limits:
            short = self._columns([self.penalty] * rows.terms.size)
            slopes, least = self.plan.coefficients(rows.terms), -self.plan.constant(rows.terms)
            for k in range(rows.terms.size):
                self._row(slopes[k], short[k : k + 1], np.ones(1), least[:, k], False)
            self.shortfalls.append((rows, short))

    def _add_stores(self, price: float) -> None:
        """A battery ends the replay as it began, unless that takes shedding or passes a limit."""
        self.start = np.zeros(len(self._y))
        for store in self.plan.grid.stores:
            levels = store.start.of_plan(self.plan.inputs.x)
            for stored, level in zip(self.plan.coefficients(store.stored), levels, strict=True):
                if stored.any():
                    self.start += level * stored
                    least = np.append(np.zeros(len(self._base[0]) - 1), level)
                    self._row(stored, self._columns([price]), np.ones(1), least, False)

    def _add_circulation(self, reactive: Floats, price: float) -> None:
        """Price the reactive power of units that share a bus, or one could feed another."""
        shared = reactive[np.count_nonzero(reactive, axis=1) > 1].any(axis=0)
        for column in np.flatnonzero(shared):
            parts, zero = self._columns([price] * 2), np.zeros(len(self._base[0]))
            self._row(1.0 * (self._y == column), parts, np.array([-1, 1]), zero, True)

    def _add_loss_estimate(self, slopes: Floats, base: Floats) -> None:
        """Σ r flow², in pieces. Lines that feed the same units share one flow, about their mean."""
        feeds, r = self.network.feeds, self.network.feeder.r_pu
        distinct, which = np.unique(feeds @ slopes, axis=0, return_inverse=True)
        for k, fed in enumerate(distinct):
            if not fed.any() or not (resistance := r[which == k].sum()):
                continue
            flow = -base @ (r[which == k] @ feeds[which == k]) / resistance
            ends = LOSS_ENDS * max(np.abs(flow).max(), 0.02 * self.peak_mw)
            cost = self._loss_price * resistance * (ends[:-1] + ends[1:])
            widths = np.append(np.diff(ends)[:-1], np.inf)
            pieces = self._columns(np.tile(cost, 2), np.tile(widths, 2))
            self._row(fed, pieces, np.repeat([1.0, -1.0], len(cost)), flow, True)
