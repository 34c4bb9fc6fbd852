"""Solve a study, check the plan, and solve again with what the check found, until the two agree.

Each change makes the model more like the real feeder and year. The bounds hold for the last one.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridhedge.formulations.results.result import Callback, Iteration, Status
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.assets.storage import Battery
from gridhedge.network.planning.check import PlanCheck, expected_seconds
from gridhedge.network.planning.conic_refinement import three_steps
from gridhedge.network.planning.successive_linearisation import Solved, solve_study
from gridhedge.network.planning.until_policies import UntilPolicies
from gridhedge.network.replay.ac_check import SPARE
from gridhedge.network.replay.joining import Partition, can_join
from gridhedge.network.replay.years import NEGLIGIBLE
from gridhedge.network.series.intervals import HOUR
from gridhedge.network.study.study import Study, with_days, with_keys

ROUNDS = 12
AGREEMENT = 0.01  # of the cost, or the solver's gap if that is more
FIRST_SHARE = 1 / 3  # of the time, after which a solve's plan is checked before it goes on
MOST_KEPT = 0.4  # of the time limit, for a check that has not yet been timed
GRACE = 3.0, 0.05  # seconds, or a share of the limit, by which a check may pass it


@dataclass(frozen=True)
class Mending:
    """What was changed in the model after its plans had been checked.

    Attributes
    ----------
    solves : int
        The number of models that were solved.
    agreed : bool
        Whether the last check left nothing to mend.
    joined_days : tuple of str
        The real days that have left their clusters, or whose worst intervals were added.
    training_days : int
        The number of training days in the last model.
    voltage_margin_pu, rating_margin : float
        The most by which a voltage limit, and a rating as a fraction, were tightened.
    loss_share : float
        The share of the load that was added to it, for losses that the flow model leaves out.
    planned_charge : bool
        Whether ``initial_charge = "free"`` became ``"planned"``.
    """

    solves: int
    agreed: bool
    joined_days: tuple[str, ...]
    training_days: int
    voltage_margin_pu: float
    rating_margin: float
    loss_share: float
    planned_charge: bool


def solve_once(
    study: Study, callback: Callback | None, executor: Any, earlier: Solved | None = None
) -> Solved:
    method = three_steps if study.tables.flow.refine else solve_study
    return method(study, callback, executor, earlier)


class Mender:
    """After `run`, `solved` is the solve to report, and `check` that of its plan, if it has one.

    `refused` is a later solve that found no plan, and `doubt` says what was left unmended.
    """

    def __init__(
        self, study: Study, callback: Callback | None, executor: Any, *, bounds: bool
    ) -> None:
        """Without `bounds`, no time is spent on tightening an upper bound."""
        self.first, self.executor, self._bounds = study, executor, bounds
        self._callback, self.is_cancelled = callback, False
        self.clock, self.solves = Clock(study.tables.solver.time_limit_s), 0
        self.check: PlanCheck | None = None
        self.refused: Solved | None = None
        self.doubt: str | None = None
        self._partition = self._next_partition = Partition.of(study)
        self._kept = min(expected_seconds(study), self.clock.share(MOST_KEPT))

    def run(self) -> None:
        study, took = self.first, 0.0
        is_final = not study.tables.replay.mend
        solved: Solved | None = None
        while True:
            left = max(self.clock.share(1.0) - self._kept, self.clock.share(0.25))
            seconds = left if is_final else min(left, max(FIRST_SHARE * left, 2 * took))
            start, earlier = self.clock.elapsed(), self.check and self.check.solved
            solved = self._solve(study, seconds, earlier or None)
            took = self.clock.elapsed() - start
            can_go_on = solved.result.status == Status.STOPPED and seconds < left
            can_go_on = can_go_on and not self.is_cancelled
            changed = None
            if solved.dispatcher and self._accept(study, solved):
                changed = self._changed()
            elif self.check is None:
                self.solved = solved
            elif not can_go_on:
                self.refused = solved if self.check.study is not study else None
            if changed and self.solves < ROUNDS and self.clock.share(1.0) > self._kept:
                study, is_final = changed, not study.tables.replay.mend
            elif can_go_on and not changed:
                is_final = True
            else:
                return

    def finish(self) -> None:
        """Complete the check, if there is time."""
        assert self.check
        with self.clock.extended(*GRACE), suppress(OutOfTime):
            self.check.in_sample()
            self.check.replay()

    def mending(self) -> Mending | None:
        assert self.check
        study, first, now = self.check.study, Partition.of(self.first), self._partition
        if study is self.first and not study.tables.replay.mend:
            return None
        joined, margins = now.is_alone & ~first.is_alone, study.margins
        joined[list(now.peaks)] = True
        return Mending(
            self.solves,
            self.doubt is None and self.check.has_replay,
            tuple(np.array(study.split[0].labels)[joined].tolist()),
            len(study.training_days),
            float(np.maximum(margins.lowest, margins.highest).max(initial=0.0)),
            float(margins.rating.max(initial=0.0)),
            margins.losses,
            _has_free_charge(self.first) and not _has_free_charge(study),
        )

    def _solve(self, study: Study, seconds: float, earlier: Solved | None) -> Solved:
        def watch(step: Iteration) -> bool:
            self.is_cancelled |= bool(self._callback and self._callback(step))
            return self.is_cancelled

        if seconds < math.inf:
            study = with_keys(study, "solver", time_limit_s=float(seconds))
        until = UntilPolicies(watch)
        solved = solve_once(study, watch if self._bounds else until, self.executor, earlier)
        self.is_cancelled |= "interrupt" in solved.result.message
        return replace(solved, result=until.finished(solved.result))

    def _accept(self, study: Study, solved: Solved) -> bool:
        """Take a plan as the one to report, unless the same model has had a better one."""
        old, new = self.check, PlanCheck(study, solved, self.clock, self.check)
        if old and old.study is study:
            bounds = [own.result.upper_bound for own in (old.solved, solved)]
            if solved.result.status == Status.STOPPED and bounds[1] > bounds[0]:
                return False
        elif old and not study.tables.replay.mend:  # the change must be what the replay needed
            with suppress(OutOfTime):
                new.replay()
            if not new.has_replay or new.log.failure.sum() > 0.5 * old.log.failure.sum():
                return False
        self.solves += old is None or old.study is not study
        self.check, self.solved, self._partition = new, solved, self._next_partition
        return True

    def _changed(self) -> Study | None:
        """The study with what the check calls for. Sets `doubt`."""
        check, start = self.check, self.clock.elapsed()
        assert check
        self.doubt, changed = None, None
        if self.is_cancelled or not (
            check.study.tables.replay.mend or _has_free_charge(check.study)
        ):
            return None
        with self.clock.extended(*GRACE), suppress(OutOfTime):
            check.in_sample()
            check.replay(2)
            share = len(check.log.years) / (check.study.timeline.year[-1] + 1)
            self._kept = max(self._kept / 2, 1.2 * (self.clock.elapsed() - start) / share)
            changed = self._diagnosis(check)
            if changed is None and not check.has_replay:
                check.replay()
                changed = self._diagnosis(check)
        return changed

    def _diagnosis(self, check: PlanCheck) -> Study | None:
        study, log, old = check.study, check.log, self._partition
        in_sample, may_mend = study.split[0], study.tables.replay.mend
        changed, self.doubt, self._next_partition = study, None, old
        if may_mend and check.passes_ac:
            changed = replace(study, _margins=check.margins)
            self.doubt = "its dispatch in the model passes an AC limit"
        if not can_join(study):
            return None if changed is study else changed
        places = np.searchsorted(study.history.labels, in_sample.labels)
        failure, alone = log.by_day(log.failure, places, worst=True), old.is_alone
        excess = self._excess_cost(check, places)
        is_costly = [bool(excess[own].sum() > 1) for own in (~alone, alone)]
        new = old.with_alone(failure)
        if is_costly[0]:
            by_cluster = np.bincount(old.cluster, excess)[old.cluster]
            is_loose = by_cluster > 0.5 / (old.cluster.max() + 1)
            new = new.with_alone(excess * (excess > 0.1)).with_halves(is_loose, excess)
        # A day that the model has seen as it is, and misjudged, shows some other simplification.
        urgency = alone * (failure + is_costly[1] * may_mend * NEGLIGIBLE * excess.clip(0.0))
        if may_mend and study.series.step < HOUR and not study.timeline.own_periods:
            distress = log.failure + log.shed * (log.shed > NEGLIGIBLE)
            new = new.with_peaks(urgency, in_sample, study.series, places, distress)
        is_explained = len(new.peaks) > len(old.peaks) or changed is not study
        if urgency.any() and not is_explained:
            changed = _other_causes(check, places[urgency > 0])
        if may_mend and new.size() > old.size():
            days, self._next_partition = new.training(in_sample, study.series.step)[0], new
            changed = with_days(changed, in_sample, study.split[1], days)
        beside = study.series.day.clip(0, len(study.history) - 1)  # part days fail, but cannot join
        if may_mend and log.failure[np.isin(beside, places)].any():
            self.doubt = "it passes a limit in the replay of the training days"
        elif may_mend and is_costly[0]:
            self.doubt = "the replay of the training days costs more than the model expects"
        return None if changed is study else changed

    def _excess_cost(self, check: PlanCheck, places: Ints) -> Floats:
        """What each in-sample day costs beyond its cluster, where 1 is the tolerance of all.

        Losses that the flow model leaves out are no reason to split a cluster, and do not count.
        """
        study, log, timeline = check.study, check.log, check.study.timeline
        if (check.worst if timeline.own_periods else check.training) is None:
            return np.zeros(len(places))
        rates = np.concatenate(check.rates)[:, np.isin(timeline.year, log.years)]
        count = len(study.training_days)
        if timeline.own_periods:
            rates = rates.reshape(len(log.years), count, -1, 2).swapaxes(0, 1)
        by_day, weights = rates.reshape(count, -1, 2).mean(axis=1), study.training_days.weights
        owner = self._partition.training(study.split[0], study.series.step)[1]
        cost, lost = (
            (np.bincount(owner, weights * own) / np.bincount(owner, weights))[
                self._partition.cluster
            ]
            for own in by_day.T
        )
        paid, losses, load = (log.by_day(own / len(log.years), places) for own in log.rates)
        price = max(float(np.quantile(paid / np.maximum(load, 1e-9), 0.75)), 0.0)
        size = abs(check.solved.result.objective) / timeline.hours.sum()
        tolerance = max(study.tables.solver.gap, AGREEMENT) * max(size, np.abs(paid).mean(), 1e-12)
        return np.asarray((paid - cost - price * (losses - lost)) / (tolerance * len(places)))


def _has_free_charge(study: Study) -> bool:
    return any(
        isinstance(own, Battery) and own.initial_charge == "free" for own in study.tables.asset
    )


def _other_causes(check: PlanCheck, days: Ints) -> Study:
    """A battery that refills at midnight is a wrong result in any format. Then come the losses."""
    study, log = check.study, check.log
    if _has_free_charge(study):
        assets = [
            own.model_copy(update={"initial_charge": "planned"})
            if getattr(own, "initial_charge", None) == "free"
            else own
            for own in study.tables.asset
        ]
        return replace(study, _file=study.tables.model_copy(update={"asset": assets}))
    flow, distress = study.tables.flow, np.maximum(log.failure, log.shed)
    is_short = np.isin(study.series.day, days) & (distress > NEGLIGIBLE)
    is_short &= distress <= SPARE * log.loss_share  # by so little that losses can be the cause
    share = float(log.loss_share[is_short].max(initial=0.0))
    is_lossless = flow.law == "linear" and not flow.refine
    if study.tables.replay.mend and is_lossless and share > study.margins.losses:
        return replace(study, _margins=replace(study.margins, losses=SPARE * share))
    return study
