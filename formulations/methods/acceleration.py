"""When Benders is slow on a sample average with continuous x, go on from a subsample's optimum.

The interior-point method solves the subsample, and a trust region then goes on with all samples.
If that converges slowly too, the interior-point method gets them all. Each change is made once a
method has had a share of the work that is forecast for the next, unless its progress shows that it
will finish sooner.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridhedge.formulations.methods.benders.master import Master
from gridhedge.formulations.methods.benders.nodes import Separator
from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.methods.interior import Relaxation, solve_interior
from gridhedge.formulations.methods.run import Run
from gridhedge.formulations.methods.trust_region import trust_region
from gridhedge.formulations.oracles.empirical import EmpiricalOracle
from gridhedge.kernels.interior.block_angular import WIDTH

WAIT = 0.15  # of the forecast for the subsample: the work that Benders gets first
LEAST_WORK = 8e6  # of that, so that a short solve is not charged for the forecast
ONE_IN = 12  # pairs is in the subsample
SUBSAMPLE = 16, 512  # the least and the most
ROUGH = 1e-2  # the gap to which it is solved
GROUPS = 8.0  # times the root of the number of pairs
MOST_GROUPS = 400
FEW_ROUNDS = 15  # of the trust region: it takes more on all but the easiest problems
MASTER_WORK = 6e6  # in one of them
LAST_RESORT = 2.0  # times the forecast for all pairs: the work that it gets
LATELY = 0.3  # the last share of a method's work, whose progress is extrapolated
GRACE = 8.0  # by which a method may overrun its share, while it seems about to finish


class _Progress:
    """The gap of one method against its work."""

    def __init__(self, state: SearchState) -> None:
        self.state, self._start = state, state.clock.work
        self.work, self._gaps = [0.0], [math.inf]

    @property
    def each_round(self) -> float:
        return self.work[-1] / (len(self.work) - 1)

    def note(self) -> None:
        self.work.append(self.state.clock.work - self._start)
        self._gaps.append(self.state.open_gap())

    def is_slower(self, other: float, share: float) -> bool:
        """Whether it has had a share of another method's work, and needs more than that work."""
        spent, gap = self.work[-1], self._gaps[-1]
        earlier = bisect_right(self.work, (1 - LATELY) * spent) - 1
        if not 0 < gap < self._gaps[earlier] < math.inf or spent > GRACE * share * other:
            return spent > share * other
        rate = math.log(self._gaps[earlier] / gap) / max(spent - self.work[earlier], 1.0)
        left = math.log(gap / self.state.tolerance(self.state.lower)) / rate
        return spent > share * other and left > other


class Acceleration:
    def __init__(self, run: Run, oracle: EmpiricalOracle) -> None:
        self.run, self.oracle, self.count = run, oracle, len(oracle.pairs.block)
        self.groups = min(int(GROUPS * math.sqrt(self.count)), self.count, MOST_GROUPS)
        self._progress = _Progress(run.state)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self.run.state.first, self.run.blocks)

    @cached_property
    def size(self) -> int:
        """The number of pairs that the interior-point method gets first."""
        recourse = min(10 * self.count * self.oracle.recourse.pivot_work, self._progress.each_round)
        if self._relaxation.forecast(self.count) < FEW_ROUNDS * (MASTER_WORK + recourse):
            return self.count
        return min(int(np.clip(self.count // ONE_IN // WIDTH * WIDTH, *SUBSAMPLE)), self.count)

    def is_due(self) -> bool:
        self._progress.note()
        if self._progress.work[-1] < LEAST_WORK or self.run.state.is_closed():
            return False
        return self._progress.is_slower(self._relaxation.forecast(self.size), WAIT)

    def finish(self) -> None:
        """Try to close the gap."""
        run, state = self.run, self.run.state
        if self.size == self.count or self._from_subsample():
            solve_interior(self._relaxation, self.oracle, state, run.context)
            state.method = "interior" if state.is_closed() else state.method

    def _from_subsample(self) -> bool:
        """Returns whether the interior-point method should take over."""
        state, pairs, clock = self.run.state, self.oracle.pairs, self.run.state.clock
        total = pairs.weight.sum()
        own = np.random.default_rng(0).choice(self.count, self.size, p=pairs.weight / total)
        weight = np.full(self.size, total / self.size)
        some = replace(
            pairs, block=pairs.block[own], weight=weight, point=pairs.point[own], group=0 * own
        )
        with clock.phase("interior"):
            found = next(self._relaxation.offers(some, ROUGH, self.run.context), None)
        if found is None:
            return False
        finer = self.oracle.finer(self.groups)
        master = Master(state.first, finer, self.run.context.solver, self.run.threads, clock)
        separator = Separator(master, finer, state, lambda: False)
        progress = _Progress(state)
        for _ in trust_region(separator, state.rounded(found[0])):
            progress.note()
            if progress.is_slower(self._relaxation.forecast(self.count), LAST_RESORT):
                break
        return not state.is_closed()
