"""Keep a yearly limit in a dispatch that sees only a day or two ahead.

The limit gets a Lagrange multiplier, found by cutting planes on its dual function. At the best
multiplier one dispatch passes the limit and another keeps it, at the same priced cost. So the year
takes the lower price at first, and the higher one from the day on which that just suffices.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.days import HOURS
from gridhedge.network.model.grid import YearlyLimit
from gridhedge.network.replay.interval_lp import NEGLIGIBLE, IntervalLP
from gridhedge.network.replay.rolling_horizon import RollingHorizon

YEAR = 365 * HOURS
TRIALS = 6
DUAL_GAP = 1e-3
SPARE = 1e-4  # of the limit, for what storage and losses change when the two prices are joined


class Trial(NamedTuple):
    """The cost of a dispatch under one price, and the room that each interval leaves."""

    price: float
    cost: float
    room: Floats


class PricedYear:
    """`z` is the dispatch once each limit that it would violate has a price, one after another.

    `strained` has the limits that only shedding can keep, with their excess without it.
    """

    def __init__(self, lp: IntervalLP, horizon: Callable[[Floats], RollingHorizon]) -> None:
        self._lp, self._horizon, self._cost = lp, horizon, lp.cost
        self.z, self.strained = horizon(lp.cost).run(), dict[str, Floats]()
        for limit in filter(self._is_violated, lp.plan.grid.yearly):
            slopes = np.pad(lp.plan.prices(limit.rate), ((0, 0), (0, lp.size - len(lp.start))))
            if not (steepest := np.abs(slopes).mean(axis=0).max()):
                continue
            trial = partial(self._trial, limit, slopes)
            low, high = trial(0.0), trial(0.1 * lp.slack_price / steepest)
            if high.room.sum() < 0:
                self.strained[limit.name] = -YEAR * high.room
                low, high = high, trial(0.5 * lp.penalty / steepest)
            self._cost = self._cost - _multipliers(low, high, trial)[:, None] * slopes
            self.z = horizon(self._cost).run()

    def missed(self) -> dict[str, Floats]:
        """For each limit that is violated, each interval's excess as a yearly amount."""
        violated = filter(self._is_violated, self._lp.plan.grid.yearly)
        return {limit.name: -YEAR * self._room(limit, self.z) for limit in violated}

    def _room(self, limit: YearlyLimit, z: Floats) -> Floats:
        rate = self._lp.plan.value(limit.rate, z[:, : len(self._lp.start)])[:, 0]
        return np.asarray(rate + limit.constant / YEAR)

    def _is_violated(self, limit: YearlyLimit) -> bool:
        room = self._room(limit, self.z)
        return bool(room.mean() < -NEGLIGIBLE * max(np.abs(room).mean(), limit.constant / YEAR))

    def _trial(self, limit: YearlyLimit, slopes: Floats, price: float) -> Trial:
        z = self._horizon(self._cost - price * slopes).run() if price else self.z
        return Trial(price, float((self._cost * z).sum()), self._room(limit, z))


def _multipliers(low: Trial, high: Trial, trial: Callable[[float], Trial]) -> Floats:
    """The price of the limit in each interval, between one that is too low and the highest."""
    if high.room.sum() < 0:
        return np.full(len(low.room), high.price)
    spare = SPARE * np.abs(low.room).sum()
    for _ in range(TRIALS):
        price = (high.cost - low.cost) / (high.room.sum() - low.room.sum())
        if not low.price < price < high.price:
            break
        new, bound = trial(price), low.cost - price * low.room.sum()
        low, high = (new, high) if new.room.sum() < 0 else (low, new)
        if new.cost - price * new.room.sum() >= bound - DUAL_GAP * abs(bound):
            break
    total = high.room.sum() + np.cumsum(low.room - high.room)  # if the price rises after each
    can_wait = np.minimum.accumulate(total) >= spare
    return np.where(can_wait, low.price, high.price)
