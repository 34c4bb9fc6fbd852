"""A basis for each scenario, for as long as it is a better start than a neighbour's."""

import math

import numpy as np

from gridhedge.kernels.base.arrays import Ints

REFACTORING = 6.0  # the cost of loading a basis, in pivots
MOST_BYTES = 1 << 28
MANY_VARIABLES = 10_000  # from which bases are kept from the first call on
FIRST_WAIT = 2  # calls, after which the slower start is tried again


class KeptBases:
    """Serves one list of scenarios, which is solved again and again for other plans.

    A scenario's last basis suits a plan near the last one. The basis of the scenario before it
    suits a ξ near that one's. The start that took fewer pivots is used, and the other now and then.
    """

    def __init__(self, pivots: float = math.inf) -> None:
        """`pivots` is what a start from the neighbour took, if that is known."""
        self._table: Ints | None = None
        self._pivots = {True: 0.0, False: pivots}  # for each solve: from its own basis, or not
        self._from_own, self._calls, self._wait = False, 0, FIRST_WAIT

    def fresh(self) -> "KeptBases":
        """For the same scenarios at plans that are far from the last."""
        return KeptBases(self._pivots[False])

    def lend(self, count: int, variables: int) -> Ints | None:
        """The bases to start from, which the solve overwrites; or None if none are worth it."""
        own, other = self._pivots[True], self._pivots[False]
        self._from_own = False
        is_worth = other > 1.2 * REFACTORING if other < math.inf else variables >= MANY_VARIABLES
        if not is_worth or count * variables > MOST_BYTES:
            return None
        if self._table is None:
            self._table = np.zeros((count, variables), np.int8)
            return self._table
        self._from_own, self._calls = own < other, self._calls + 1
        if self._calls > self._wait * max(own / other, other / max(own, REFACTORING)):
            self._from_own, self._calls, self._wait = not self._from_own, 0, 2 * self._wait
        self._table *= self._from_own
        return self._table

    def took(self, pivots: float) -> float:
        """Note the mean number of pivots since `lend`, and return it with that of loading."""
        self._pivots[self._from_own] = pivots + REFACTORING * self._from_own
        return self._pivots[self._from_own]
