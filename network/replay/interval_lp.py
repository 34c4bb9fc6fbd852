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
from gridhedge.network.replay.demand import MonthlyPeaks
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

    def __init__(
        self,
        plan: FixedPlan,
        network: AcLimits,
        reach: Floats,
        *,
        peaks: MonthlyPeaks | None = None,
        reserve: Floats | None = None,
        is_outage: bool = False,
    ) -> None:
        """`reach` is the tap range of each of the network's regulators.

        `reserve` has the least energy of the `stores` before each interval. In an outage they can
        instead take a share of their capacity from the variable `borrowed`.
        """
        self.plan, self.network, self._parts = plan, network, _Parts()
        grid, self._y = plan.grid, np.arange(len(plan.columns))
        self._base = [plan.constant(own) for own in (grid.active, grid.reactive)]
        self.peak_mw = float(np.abs(plan.constant(grid.load.total())).max()) or 1.0
        cost = plan.prices(sum(grid.model.costs.values(), Affine.zero(1)))
        slack = sum(grid.model.slack.values(), Affine.zero(1))
        self._is_slack = plan.coefficients(slack)[0] != 0
        usual, greatest = np.abs(cost).mean(axis=0), np.abs(cost).max(axis=0, initial=0.0)
        demand = (
            peaks.rate / grid.timeline.length if peaks else 0.0
        )  # other costs are rates an hour
        self.penalty = max(PENALTY * (greatest.max(initial=0.0) or 1.0), 10 * demand)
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
        self._find_stores()
        self.borrowed = self._columns([1.0] * is_outage, 1.0)
        if not is_outage:
            self._add_floors(dearest / grid.timeline.length, reserve)
        paid = self._add_peaks(peaks, demand) if peaks else None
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
        now, before = self._padded(rules.now), np.vstack([0 * own, self._padded(rules.before)])
        usable = plan.upper[0, self.stores] - plan.lower[0, self.stores]
        now[:, self.borrowed] = (rules.before[:, self.stores] @ usable)[:, None]
        if peaks and paid is not None:
            before[paid[0], paid[1:]], self.upper[peaks.opens_month, paid[1]] = 1.0, 0.0
        self.rows = Constraints(
            np.vstack([own, now]),
            before,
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

    def _most_power(self) -> float:
        """All that can flow, twice over to allow for losses."""
        units = sum(bound.total for bound in self.plan.grid.injections)
        return float(2 * (units + np.abs(self._base[0]).sum(axis=1).max()))

    def _finite(self, upper: Floats) -> Floats:
        """Bound the opposed powers."""
        upper, columns, most = upper.copy(), self.opposed.ravel(), self._most_power()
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

    def _find_stores(self) -> None:
        """The variables of the stored energy, and y before the first interval."""
        plan, self.start, stores = self.plan, np.zeros(len(self._y)), []
        for store in plan.grid.stores:
            place, column = np.nonzero(plan.coefficients(store.stored))
            self.start[column] = store.start.of_plan(plan.inputs.x)[place]
            stores += column.tolist()
        self.stores = own = np.array(stores, int)
        self.start[own] = self.start[own].clip(plan.lower[0, own], plan.upper[0, own])

    def _add_floors(self, price: float, reserve: Floats | None) -> None:
        """A battery keeps its reserve. It ends the replay as it began, unless that sheds load."""
        for k, column in enumerate(self.stores):
            floors = []
            if reserve is not None:
                self.start[column] = max(self.start[column], reserve[0, k])
                floors.append((np.roll(reserve[:, k], -1), 0.5 * self.penalty))
            floors.append((np.append(np.zeros(len(self._base[0]) - 1), self.start[column]), price))
            for least, own in floors:
                self._row(1.0 * (self._y == column), self._columns([own]), np.ones(1), least, False)

    def _add_peaks(self, peaks: MonthlyPeaks, price: float) -> Ints:
        """An import above the planned peak is what was paid for earlier in the month, and a rise.

        Returns the row that carries their sum on to the next interval, and the two variables.
        """
        most = self._most_power()
        both = np.append(self._columns([-1e-6 * price], most), self._columns([price]))
        self._row(
            -self.plan.coefficients(self.plan.grid.bought)[0],
            both,
            np.ones(2),
            -peaks.planned,
            False,
        )
        carry = self._row(np.zeros(len(self._y)), both[:1], -np.ones(1), 0 * peaks.planned, False)
        return np.append(carry, both)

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
