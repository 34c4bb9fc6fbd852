"""Keep a yearly limit in a dispatch that sees only a day or two ahead.

The limit gets a Lagrange multiplier, found by cutting planes on its dual function. At the best
multiplier one dispatch passes the limit and another keeps it, at the same priced cost. So the year
takes the lower price at first, and the higher one from the day on which that just suffices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats

TRIALS = 6
DUAL_GAP = 1e-3
SPARE = 1e-4  # of the limit, for what storage and losses change when the two prices are joined


class Trial(NamedTuple):
    """A dispatch under one price, its cost, and the room that each interval leaves."""

    price: float
    z: Floats
    cost: float
    room: Floats


def multipliers(free: Trial, trial: Callable[[float], Trial], highest: float) -> Floats:
    """The price of the limit in each interval, given the dispatch that ignores it."""
    low, high = free, trial(highest)
    if high.room.sum() < 0:
        return np.full(len(free.room), highest)
    for _ in range(TRIALS):
        price = (high.cost - low.cost) / (high.room.sum() - low.room.sum())
        if not low.price < price < high.price:
            break
        new, bound = trial(price), low.cost - price * low.room.sum()
        low, high = (new, high) if new.room.sum() < 0 else (low, new)
        if new.cost - price * new.room.sum() >= bound - DUAL_GAP * abs(bound):
            break
    total = high.room.sum() + np.cumsum(low.room - high.room)  # if the price rises after each
    can_wait = np.minimum.accumulate(total) >= SPARE * np.abs(free.room).sum()
    return np.where(can_wait, low.price, high.price)
