"""Solve a study, check the plan, and solve again with what the check found, until the two agree.

Each change makes the model more like the real feeder and year. The bounds hold for the last one.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gridhedge.formulations.results.result import Callback, Iteration, Status
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.network.planning.conic_refinement import three_steps
from gridhedge.network.planning.mending.changes import diagnosis, has_free_charge, starting_study
from gridhedge.network.planning.mending.check import PlanCheck, expected_seconds
from gridhedge.network.planning.successive_linearisation import Solved, solve_study
from gridhedge.network.planning.until_policies import UntilPolicies
from gridhedge.network.study.study import Study, for_last_year, with_keys

ROUNDS = 12
FIRST_SHARE = 1 / 3  # of the time, after which a solve's plan is checked before it goes on
MOST_KEPT = 0.4  # of the time limit, for a check that has not yet been timed
MANY_YEARS, GUIDE_GAP, GUIDE_SHARE = 5, 0.02, 0.1
GRACE = 3.0, 0.05  # seconds, or a share of the limit, by which a check may pass it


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
        self.first, self.executor, self._bounds = starting_study(study), executor, bounds
        self._callback, self.is_cancelled = callback, False
        self.clock, self.solves = Clock(study.tables.solver.time_limit_s), 0
        self.check: PlanCheck | None = None
        self.refused: Solved | None = None
        self.doubt: str | None = None
        self.is_cut_short = False  # whether there was no time to mend more
        self._kept = min(expected_seconds(study), self.clock.share(MOST_KEPT))

    def run(self) -> None:
        study, took = self.first, 0.0
        is_final = not study.tables.replay.mend
        guide = self._guide()
        while True:
            left = max(self.clock.share(1.0) - self._kept, self.clock.share(0.25))
            seconds = left if is_final else min(left, max(FIRST_SHARE * left, 2 * took))
            start, earlier = self.clock.elapsed(), self.check.solved if self.check else guide
            solved, has_more = self._solve(study, seconds, earlier, is_final)
            took = self.clock.elapsed() - start
            is_open = solved.result.status == Status.APPROXIMATE and took > 0.8 * seconds
            is_open |= solved.result.status == Status.STOPPED
            can_go_on = (has_more or (is_open and seconds < left)) and not self.is_cancelled
            changed = None
            if solved.dispatcher and self._accept(study, solved):
                changed = self._changed()
            elif self.check is None:
                self.solved = solved
            elif not can_go_on:
                self.refused = solved if self.check.study is not study else None
                self.is_cut_short = bool(self.refused) and solved.result.status == Status.STOPPED
            if changed and self.solves < ROUNDS and self.clock.share(1.0) > self._kept:
                study, is_final = changed, not study.tables.replay.mend
            elif can_go_on and not changed:
                is_final = True
            else:
                self.is_cut_short |= bool(changed) and self.solves < ROUNDS
                return

    def finish(self) -> None:
        """Complete the check, if there is time."""
        assert self.check
        with self.clock.extended(*GRACE), suppress(OutOfTime):
            self.check.in_sample()
            self.check.replay()

    def _guide(self) -> Solved | None:
        """A rough plan for the last year alone, at which the losses of all years are linearised."""
        study, settings = self.first, self.first.tables.solver
        if study.tables.flow.law != "linearised" or study.timeline.year[-1] + 1 < MANY_YEARS:
            return None
        rough = with_keys(for_last_year(study), "solver", gap=max(settings.gap, GUIDE_GAP))
        if (seconds := self.clock.share(GUIDE_SHARE)) < math.inf:
            rough = with_keys(rough, "solver", time_limit_s=float(seconds))
        guide = solve_once(rough, UntilPolicies(None), self.executor)  # its bounds are for no user
        if "interrupt" in guide.result.message:
            raise KeyboardInterrupt
        return guide

    def _solve(
        self, study: Study, seconds: float, earlier: Solved | None, is_final: bool
    ) -> tuple[Solved, bool]:
        """Also say whether the upper bound was put off, as it is until the plan has been checked.

        The three steps cannot resume, so they go on to theirs.
        """

        def watch(step: Iteration) -> bool:
            self.is_cancelled |= bool(self._callback and self._callback(step))
            return self.is_cancelled

        if seconds < math.inf:
            study = with_keys(study, "solver", time_limit_s=float(seconds))
        until = UntilPolicies(watch)
        tightens = self._bounds and (is_final or bool(study.tables.flow.refine))
        solved = solve_once(study, watch if tightens else until, self.executor, earlier)
        self.is_cancelled |= "interrupt" in solved.result.message
        result = until.finished(solved.result)
        return replace(solved, result=result), self._bounds and until.has_stopped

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
        self.check, self.solved = new, solved
        return True

    def _changed(self) -> Study | None:
        """The study with what the check calls for. Sets `doubt`."""
        check, start = self.check, self.clock.elapsed()
        assert check
        self.doubt, changed = None, None
        if self.is_cancelled or not (
            check.study.tables.replay.mend or has_free_charge(check.study)
        ):
            return None
        with self.clock.extended(*GRACE), suppress(OutOfTime):
            check.in_sample()
            check.replay(2)
            share = len(check.log.years) / (check.study.timeline.year[-1] + 1)
            self._kept = max(self._kept / 2, 1.2 * (self.clock.elapsed() - start) / share)
            changed, self.doubt = diagnosis(check)
            if changed is None and not check.has_replay:
                check.replay()
                changed, self.doubt = diagnosis(check)
        return changed
