"""When Benders is slow on a sample average with continuous x, go on from a subsample's optimum.

The interior-point method solves the subsample, and a trust region then goes on with all samples.
If that converges slowly too, the interior-point method gets them all. Each change is made when the
work that has been counted exceeds a share of the forecast for the next method.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridhedge.formulations.methods.benders.master import Master
from gridhedge.formulations.methods.benders.nodes import Separator
from gridhedge.formulations.methods.interior import Relaxation, solve_interior
from gridhedge.formulations.methods.run import Run
from gridhedge.formulations.methods.trust_region import trust_region
from gridhedge.formulations.oracles.empirical import EmpiricalOracle
from gridhedge.kernels.interior.block_angular import WIDTH

WAIT = 0.25  # of the forecast for the subsample: the work that Benders gets first
LEAST_WORK = 8e6  # of that, so that a short solve is not charged for the forecast
ONE_IN = 12  # pairs is in the subsample
SUBSAMPLE = 16, 512  # the least and the most
ROUGH = 1e-2  # the gap to which it is solved
GROUPS = 8.0  # times the root of the number of pairs
MOST_GROUPS = 400
FEW_ROUNDS = 15  # of the trust region: it takes more on all but the easiest problems
MASTER_WORK = 6e6  # in one of them
LAST_RESORT = 2.0  # times the forecast for all pairs: the work that it gets
NEARLY = 300.0  # times the gap that is asked for, from which a method is likely to finish soon
GRACE = 8.0  # by which its work may then grow


class Acceleration:
    def __init__(self, run: Run, oracle: EmpiricalOracle) -> None:
        self.run, self.oracle, self.count = run, oracle, len(oracle.pairs.block)
        self.groups = min(int(GROUPS * math.sqrt(self.count)), self.count, MOST_GROUPS)
        self._before, self._spent, self._rounds = run.state.clock.work, 0.0, 0

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self.run.state.first, self.run.blocks)

    @cached_property
    def size(self) -> int:
        """The number of pairs that the interior-point method gets first."""
        recourse = min(
            10 * self.count * self.oracle.recourse.pivot_work, self._spent / self._rounds
        )
        if self._relaxation.forecast(self.count) < FEW_ROUNDS * (MASTER_WORK + recourse):
            return self.count
        return min(int(np.clip(self.count // ONE_IN // WIDTH * WIDTH, *SUBSAMPLE)), self.count)

    def is_due(self) -> bool:
        self._spent, self._rounds = self.run.state.clock.work - self._before, self._rounds + 1
        if self._spent < LEAST_WORK or self.run.state.is_closed():
            return False
        return self._exceeds(self._spent, WAIT * self._relaxation.forecast(self.size))

    def _exceeds(self, spent: float, allowed: float) -> bool:
        state = self.run.state
        is_near = state.open_gap() <= NEARLY * state.tolerance(state.lower)
        return spent > allowed * (GRACE if is_near else 1.0)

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
        before, whole = clock.work, self._relaxation.forecast(self.count)
        for _ in trust_region(separator, state.rounded(found[0])):
            if self._exceeds(clock.work - before, LAST_RESORT * whole):
                break
        return not state.is_closed()
