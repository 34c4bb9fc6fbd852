"""Test a plan against what its model leaves out: the AC power flow, and the real intervals."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.assets.storage import Battery
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.scenarios import Scenarios, distribution, real_days
from gridhedge.network.planning.dispatch import Dispatch, Dispatcher
from gridhedge.network.planning.operation import Operation, operate
from gridhedge.network.planning.replay import ReplayLog
from gridhedge.network.planning.successive_linearisation import Solved
from gridhedge.network.replay.ac_check import margins_for, passes_a_limit
from gridhedge.network.replay.years import replayed_years
from gridhedge.network.study.study import Study, with_socp

# Rough seconds for one bus in one interval, to keep time back for a check that has not yet run.
REPLAY_SECONDS = {False: 2e-6, True: 3e-5}  # by whether there is storage
DISPATCH_SECONDS = {"linear": 3e-6, "linearised": 2e-5, "conic": 4e-5, "polyhedral": 4e-5}


def expected_seconds(study: Study) -> float:
    timeline, flow = study.timeline, study.tables.flow
    has_storage = any(isinstance(asset, Battery) for asset in study.tables.asset)
    has_demand = any(getattr(own, "demand_charge_per_mw_month", 0) for own in study.tables.asset)
    runs = (1 + 6 * study.tables.has_yearly_limit) * (
        1 + 3 * has_demand + 10 * len(study.tables.outage)
    )
    replayed = len(study.series) * REPLAY_SECONDS[has_storage] * runs
    days = (
        len(study.split[0]) if timeline.own_periods or timeline.by_hour else len(timeline.samples)
    )
    days = days * (1 + (study.tables.uncertainty.model != "stochastic")) + len(study.split[1] or ())
    dispatched = 24 * days * DISPATCH_SECONDS["conic" if flow.refine else flow.law]
    return float((replayed + dispatched) * len(study.feeder.buses) * (timeline.year[-1] + 1))


class PlanCheck:
    """Each step runs at most once, and raises `OutOfTime` at the clock's limit.

    After `in_sample`, `passes_ac` says whether the model's own dispatch passes an AC limit, and
    `margins` would prevent that. `rates` has the model's cost and losses an hour, by training
    sample and period.
    """

    def __init__(
        self, study: Study, solved: Solved, clock: Clock, earlier: "PlanCheck | None"
    ) -> None:
        assert solved.dispatcher is not None
        self.study, self.solved, self.clock, self.own = study, solved, clock, solved.dispatcher
        self.training: Operation | None = None
        self.worst: Operation | None = None
        self.days: Scenarios | None = None  # those of `training`
        self.margins, self.passes_ac, self.rates = study.margins, False, list[Floats]()
        self.log = ReplayLog(study)
        self._years = replayed_years(study, self.own.x, clock, self.own.threads)
        if earlier and np.array_equal(earlier.own.x, self.own.x) and not study.timeline.own_periods:
            self.log, self._years = earlier.log, earlier._years
        self._real = self.own
        if study.tables.flow.law == "polyhedral" and not self.own.rule:
            # On many hours, the SOCP is 10 times as fast.
            self._real = Dispatcher(with_socp(study), None, self.own.x, self.own.threads)

    @property
    def has_replay(self) -> bool:
        return len(self.log.years) > int(self.study.timeline.year[-1])

    def in_sample(self) -> None:
        if self.days is not None:
            return
        formulation, case = self.solved.formulation, self.solved.result.worst_case
        parameters, timeline = formulation.grid.parameters, formulation.grid.timeline
        assert case is not None
        if is_split := timeline.own_periods or timeline.by_hour:
            days, same = real_days(parameters, held_out=False), False
        else:
            same = np.array_equal(case.points, formulation.samples)
            same = same and np.allclose(case.weights, timeline.weights)
            days = Scenarios.unsplit(formulation.samples, timeline.weights, len(timeline.hours))
        self.rates.clear()
        self.training = self._in_sample(days, self.own if same else self._real, not is_split)
        worst = None if same else distribution(parameters, case)
        self.worst = self._in_sample(worst, self.own, is_split) if worst else self.training
        self.days = days

    def replay(self, years: int | None = None) -> None:
        """Replay so many more years, or all that are left."""
        for number, year in islice(self._years, years):
            self.log.add(number, year)

    def held_out(self) -> Operation | None:
        days = real_days(self.solved.formulation.grid.parameters, held_out=True)
        return self._operate(days, self._real, None)

    def _in_sample(self, days: Scenarios, own: Dispatcher, are_samples: bool) -> Operation | None:
        grid, limits = own.grid, self.study.tables.flow

        def observe(run: Dispatch, hours: Floats) -> None:
            cases = (run.feasible & (hours > 0)).ravel() & run.flow.converged
            self.passes_ac |= bool(passes_a_limit(run.flow, limits, own.feeder.source)[cases].any())
            voltage, active, reactive = (
                run.value(terms).reshape(len(cases), -1)
                for terms in (grid.voltage, grid.active, grid.reactive)
            )
            self.margins = margins_for(
                self.study.margins, self.margins, own.feeder, limits, run.flow, cases,
                (voltage, active, reactive),
            )  # fmt: skip
            if are_samples:
                cost = sum(own.costs.values(), Affine.zero(1))
                lost = grid.losses + grid.margins.losses * grid.load.total()
                self.rates.append(np.concatenate([run.value(cost), run.value(lost)], axis=2))

        return self._operate(days, own, observe)

    def _operate(
        self, days: Scenarios, own: Dispatcher, observe: Callable[[Dispatch, Floats], None] | None
    ) -> Operation | None:
        limits = self.study.tables.flow
        return operate(own, self.solved.formulation, limits, days, observe, self.clock)
