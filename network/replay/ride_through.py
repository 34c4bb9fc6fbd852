"""An outage in a replay: the reserve that each start needs, and how long the plan lasts from it.

Each start is one window of the islanded grid, by AC power flow. Load that is not served costs the
more the earlier it is, so its first shortfall is the latest that any dispatch could reach.
"""

import math

import numpy as np

from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.intervals import HOUR, HOURS, Intervals
from gridhedge.network.replay.ac_check import passes_a_limit
from gridhedge.network.replay.ac_limits import AcLimits
from gridhedge.network.replay.fixed_plan import FixedPlan
from gridhedge.network.replay.interval_lp import NEGLIGIBLE, IntervalLP
from gridhedge.network.replay.rolling_horizon import VALUES_AT_ONCE, RollingHorizon
from gridhedge.network.study.outage_columns import start_seconds_of, steps_of
from gridhedge.network.study.site_sections import OutageTable

EARLINESS = 0.5  # by which a shortfall costs less at the end of a window than at its start


class RideThrough:
    """`starts` are the whole hours and any given start, and `required` flags those to survive.

    After `reserve`, `loss_share` is the most that the lines lose of the critical load.
    """

    def __init__(
        self,
        outage: OutageTable,
        series: Intervals,
        plan: FixedPlan,
        network: tuple[AcLimits, Floats],
        options: tuple[Clock, int],
    ) -> None:
        self.outage, self._step, self._options = outage, series.step, options
        self._lp, self.loss_share = IntervalLP(plan, *network, is_outage=True), 0.0
        is_start = is_required = series.local % HOUR == 0
        if outage.start:
            given = series.local // series.step == start_seconds_of(outage, series) // series.step
            is_start, is_required = is_start | given, given
        self.starts, self.required = np.flatnonzero(is_start), is_required[is_start]
        steps = steps_of(outage, series, series.step)
        self._steps, self.hours = math.ceil(steps), steps * series.step / HOUR
        self.longest = max(2 * self.hours, float(HOURS))

    def reserve(self) -> Floats:
        """The least energy in each battery before each interval. All have one state of charge."""
        lp, starts = self._lp, self.starts[self.required]
        empty, full = lp.lower[0, lp.stores], lp.upper[0, lp.stores]
        reserve = np.zeros((len(lp.cost), len(lp.stores)))
        if len(lp.stores) or len(lp.network.feeder.r_pu):
            share = self._run(starts, np.tile(empty, (len(starts), 1)), self._steps, borrows=True)[
                1
            ]
            reserve[starts] = empty + np.outer(share, full - empty)
        return reserve

    def lasts(self, stored: Floats) -> Floats:
        """The hours from each start, up to `longest`, given the energy before each interval."""
        steps = math.ceil(self.longest * HOUR / self._step)
        return self._run(self.starts, stored[self.starts], steps, borrows=False)[0]

    def _run(
        self, starts: Ints, stored: Floats, steps: int, *, borrows: bool
    ) -> tuple[Floats, Floats]:
        """The hours until the first shortfall, and the share of the batteries that was borrowed."""
        lp, network = self._lp, self._lp.network
        horizon = RollingHorizon(lp, steps, 0, *self._options, lp.cost, earliness=EARLINESS)
        hours, shares = np.zeros((2, len(starts)))
        load = lp.plan.constant(lp.plan.grid.load.total())[:, 0]
        charging = lp.plan.coefficients(lp.plan.grid.charging)[0]
        chunks = 1 + len(starts) * steps * lp.size // VALUES_AT_ONCE
        for own in np.array_split(np.arange(len(starts)), chunks):
            index = (starts[own, None] + np.arange(steps)) % len(lp.cost)
            upper, before = lp.upper[index], np.zeros((len(own), lp.size))
            upper[:, int(borrows) :, lp.borrowed], before[:, lp.stores] = 0.0, stored[own]
            z = horizon.from_rest(index, before, upper)
            flow = network.flow(*lp.injections(index.ravel(), z.reshape(-1, lp.size)))
            short = z[..., np.concatenate([columns for _, columns in lp.shortfalls])].sum(axis=2)
            is_passed = passes_a_limit(flow, network.limits, network.feeder.source)
            fails = (short > NEGLIGIBLE * lp.peak_mw) | is_passed.reshape(short.shape)
            at = np.arange(len(own)), fails.argmax(axis=1)
            # If the batteries run empty in that interval, they have lasted for a part of it.
            last, given = z[at], (z[at][:, : len(lp.start)] @ -charging).clip(0.0)
            is_empty = (last[:, lp.stores] <= lp.lower[0, lp.stores] + 1e-7 * lp.peak_mw).all(
                axis=1
            )
            part = given / np.maximum(given + short[at], 1e-300) * (is_empty & (short[at] > 0))
            hours[own] = np.where(fails.any(axis=1), at[1] + part, steps) * self._step / HOUR
            shares[own] = z[:, 0, lp.borrowed].sum(axis=1)
            if borrows:
                losses = np.nan_to_num(flow.loss_mw) / load[index].ravel().clip(0.1 * lp.peak_mw)
                self.loss_share = max(self.loss_share, float(losses.max()))
        return hours, shares
