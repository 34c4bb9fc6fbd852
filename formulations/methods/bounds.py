"""The incumbent and the bounds of a running solve. Only this file decides what is `optimal`."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridhedge.formulations.model.two_stage import FirstStage, TwoStage
from gridhedge.formulations.oracles.base import Cuts, Effort, Response
from gridhedge.formulations.results.decision_rule import Rule
from gridhedge.formulations.results.result import Callback, Iteration, Result, Status, WorstCase
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.solvers import SolverError

ABSOLUTE_GAP = 1e-7
ROUNDING = 1e-10  # bounds this close, relative to their size, are one number
CONTRADICTION = 1e-6  # a lower bound this far above the upper one shows that a solver erred
ROW_TOLERANCE = 1e-7  # on the constraints of x, relative to the terms of a row
SLOPE_ERROR = 2e-14  # of the greatest cost of the recourse
NEAR = 32.0  # the size of an ordinary entry of a scaled plan, at the most
MOST_ENTRIES = 1 << 20  # of the cuts that are kept for a warm start


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A plan that satisfies the first-stage constraints. It costs between `value` and `upper`."""

    x: Floats
    value: float
    upper: float
    effort: Effort
    worst_case: Callable[[], WorstCase]
    policy: object = None


class Stop(OutOfTime):
    """The callback asked to stop."""


class Stalled(Exception):
    """Ends a method that makes no progress."""


class BeyondBounds(Exception):
    """The best plan of a relaxation violates a large bound that was left out."""


class SearchState:
    """The incumbent and the bounds. Unless it `is_exact`, its upper bound only ends the search."""

    def __init__(
        self,
        problem: TwoStage,
        gap: float,
        clock: Clock,
        callback: Callback | None,
        is_exact: bool = True,
    ) -> None:
        self.problem, self.is_exact = problem, is_exact
        self.method = ""  # that has done the work
        self.message = ""  # why the bounds may be open when it has finished
        self.gap, self.clock, self._callback = gap, clock, callback
        self.first, self.xi_size = problem.first_stage, problem.xi_size
        first = self.stated = self.first  # `first` may be relaxed
        self.absolute_gap = ABSOLUTE_GAP
        self._largest_cost = max(
            p.weight * np.abs(p.d).max(initial=0.0) for p in set(problem.periods)
        )
        self.lower = -math.inf
        self.incumbent: Incumbent | None = None  # the plan with the least upper bound
        self.plans: dict[bytes, Incumbent] = {}  # those that may yet turn out better
        self.rule: Rule | None = None  # by which the incumbent attains its cost, if by any
        self.infeasible_points: dict[bytes, Floats] = {}
        self.scenarios: list[Floats] = []  # that a master has scenario blocks for
        self.cuts: deque[Cuts] = deque()  # the latest
        self.options: Mapping[str, Any] = {}  # the user's, for the solver
        self._watch: Callable[[], bool] | None = None
        self._entries = 0
        self.taken_over = b""  # the plan that a heuristic has ended with
        self.preferred = b""  # a plan that yields only to one better by `preference` gaps
        self.preference = 0.5
        self._history: list[Iteration] = []
        self._sizes = abs(first.A)
        # An integer or fixed entry is exact, so its big-M must not loosen the row when it is 0.
        self._noise = 1e-2 * (~first.integer & (first.lower < first.upper))

    @property
    def upper(self) -> float:
        return self.incumbent.upper if self.incumbent else math.inf

    @property
    def candidate(self) -> Incumbent | None:
        """The plan with the least value, proven or not, unless a proof has been tried in vain."""
        open_ = [p for p in self.plans.values() if p.effort < Effort.PROVE or p.upper < math.inf]
        return min(open_, key=lambda plan: plan.value, default=None)

    def tolerance(self, cost: float) -> float:
        return (
            max(self.gap * abs(cost), self.absolute_gap, ROUNDING) if math.isfinite(cost) else 0.0
        )

    def is_closed(self) -> bool:
        lower, upper = self.bounds()
        return upper - lower <= self.tolerance(upper)

    def closing(self) -> float:
        """The lower bound that would close the gap."""
        return self.upper - self.tolerance(self.upper) * (1 - 1e-6)

    def bounds(self) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        if not self.is_exact:
            return lower, max(lower, upper)
        if self.incumbent and math.isfinite(upper):
            terms = float(np.abs(self.first.c * self.incumbent.x).sum()) + abs(upper)
            if lower - upper > CONTRADICTION * (size := terms + 1.0):
                raise SolverError(
                    f"a lower bound exceeds the cost of a plan by {(lower - upper) / size:.1e} of"
                    " its size, so a solver has erred; the likely cause is coefficients of very"
                    " different sizes."
                )
            # At an optimum of 0 the unit of money may be far too large to measure rounding by.
            if upper - lower <= ROUNDING * (terms if upper - lower <= self.absolute_gap else size):
                lower = upper
        return lower, upper

    def open_gap(self) -> float:
        """Between the lower bound and the value of the best plan, proven or not."""
        return (plan.value if (plan := self.candidate) else math.inf) - self.lower

    def for_heuristic(self, gap: float) -> "SearchState":
        """A state that shares cuts and points with this one, and reports only lower bounds."""

        def report(step: Iteration) -> None:
            self.report(step.phase, step.lower_bound)

        problem = self.problem.changed(first_stage=self.first)
        own = SearchState(problem, gap, self.clock, report, is_exact=False)
        own.scenarios, own.cuts = self.scenarios, self.cuts
        own.infeasible_points = self.infeasible_points
        own.lower, own.stated, own.method = self.lower, self.stated, self.method
        own.absolute_gap, own.options = self.absolute_gap, self.options
        own.preference = self.preference
        return own

    def take_over(self, other: "SearchState", proven: Mapping[bytes, float]) -> Incumbent | None:
        """Take a heuristic's lower bound, and its plan with the bound on its risk in `proven`."""
        self.lower, self.method = max(self.lower, other.lower), other.method
        self.infeasible_points = other.infeasible_points
        if plan := other.incumbent or other.candidate:
            risk, self.taken_over = plan.value - float(self.first.c @ plan.x), plan.x.tobytes()
            self.offer_bounds(plan.x, risk, proven.get(plan.x.tobytes(), math.inf), plan.worst_case)
        return plan

    @contextmanager
    def retracting(self) -> Iterator[None]:
        """Go back to the present lower bound if a plan shows one from inside to be false."""
        lower = self.lower
        try:
            yield
        finally:
            self._retract(lower)

    def _retract(self, lower: float) -> None:
        try:
            self.bounds()
        except SolverError:
            self.lower = lower
            self._history = [
                replace(step, lower_bound=min(step.lower_bound, lower)) for step in self._history
            ]

    def rounded(self, x: Floats) -> Floats:
        first = self.first
        return np.asarray(np.clip(np.where(first.integer, np.round(x), x), *self.limits()) + 0.0)

    def limits(self) -> tuple[Floats, Floats]:
        """The bounds of x, rounded inwards for its integer entries."""
        first = self.first
        lower = np.where(first.integer, np.ceil(first.lower - 1e-9), first.lower)
        return lower, np.where(first.integer, np.floor(first.upper + 1e-9), first.upper)

    def is_plan(self, x: Floats) -> bool:
        """Whether x, within its bounds, satisfies integrality and the first-stage rows."""
        return not np.any(x[self.first.integer] % 1) and self._meets(x, self.first)

    def _meets(self, x: Floats, first: FirstStage) -> bool:
        rows, slack = first.A @ x, ROW_TOLERANCE * (self._sizes @ (np.abs(x) + self._noise))
        return bool(np.all((rows >= first.row_lower - slack) & (rows <= first.row_upper + slack)))

    def offer_bounds(
        self, x: Floats, value: float, upper: float, case: Callable[[], WorstCase]
    ) -> None:
        """Offer a plan with final bounds on its risk, which come without cuts."""
        self.offer(x, Response(Cuts.none(len(x), 0), value, upper, case), Effort.PROVE)

    def offer(self, x: Floats, response: Response, effort: Effort) -> None:
        """Record the oracle's bounds on a plan, keeping the tightest, and update the incumbent."""
        invested = float((self.first.c * x).sum())
        value, upper = float(invested + response.value), float(invested + response.upper)
        plan = Incumbent(x, value, upper, effort, response.worst_case, response.policy)
        if known := self.plans.pop(x.tobytes(), None):
            worse, effort = plan if plan.value >= known.value else known, max(effort, known.effort)
            tighter = plan if plan.upper < known.upper else known
            plan = replace(worse, upper=tighter.upper, effort=effort, policy=tighter.policy)
        if plan.value == math.inf:
            return
        bar, stated = self.upper, self.stated
        if stated is not self.first and not (
            np.all((stated.lower <= x) & (x <= stated.upper)) and self._meets(x, stated)
        ):
            if plan.value < bar:
                raise BeyondBounds
            return
        if self.incumbent and self.incumbent.x.tobytes() == self.preferred:
            bar -= self.preference * self.tolerance(bar)
        if plan.upper < bar or (known is not None and known is self.incumbent):
            self.incumbent = plan
            self.plans = {
                key: other for key, other in self.plans.items() if other.value < plan.upper
            }
        if plan.value < bar or plan is self.incumbent:
            self.plans[x.tobytes()] = plan

    def drop_unused(self, in_recourse: Ints) -> None:
        """Remove from the incumbent what has a cost and no use, such as an empty site.

        Within the gap such a plan is optimal, but nobody would build it. The recourse depends only
        on the entries `in_recourse`, so it is unchanged.
        """
        if (plan := self.incumbent) is None:
            return
        first, x, lower = self.first, plan.x, self.limits()[0]
        for j in np.setdiff1d(
            np.flatnonzero(first.integer & (first.c > 0) & (x > lower)), in_recourse
        ):
            less = x - (np.arange(len(x)) == j)
            x = less if self.is_plan(less) else x
        saved = float(first.c @ (plan.x - x))
        self.incumbent = replace(plan, x=x, value=plan.value - saved, upper=plan.upper - saved)

    def eased(self, cuts: Cuts, x: Floats) -> Cuts:
        """Weaken cuts made at a very large x, by the rounding error of their slopes times x."""
        error = SLOPE_ERROR * self._largest_cost * float((np.abs(x) - NEAR).clip(0.0).sum())
        return cuts._replace(bound=cuts.bound - error * cuts.on_aux.any(axis=1)) if error else cuts

    def note_cuts(self, cuts: Cuts) -> None:
        self.cuts.append(cuts)
        self._entries += cuts.on_x.size + cuts.on_aux.size
        while self._entries > MOST_ENTRIES and len(self.cuts) > 1:
            old = self.cuts.popleft()
            self._entries -= old.on_x.size + old.on_aux.size

    def note_infeasible(self, points: Floats) -> None:
        """Keep the scenarios behind some feasibility cuts, each once, the latest last."""
        for point in points + 0.0:
            self.infeasible_points.pop(point.tobytes(), None)
            self.infeasible_points[point.tobytes()] = point

    def conflict(self) -> Floats:
        """The scenarios behind the feasibility cuts, one in each row."""
        points = list(self.infeasible_points.values())
        return np.reshape(points, (len(points), self.xi_size))

    @contextmanager
    def watched(self, is_stalled: Callable[[], bool] | None) -> Iterator[None]:
        """Let each `report` inside raise `Stalled`."""
        self._watch = is_stalled
        try:
            yield
        finally:
            self._watch = None

    def report(self, phase: str, lower: float = -math.inf) -> None:
        """End an iteration, with a lower bound that has been proven."""
        self.lower = max(self.lower, lower)
        step = Iteration(len(self._history) + 1, phase, *self.bounds(), self.clock.elapsed())
        self._history.append(step)
        if self._callback and self._callback(step):
            raise Stop
        if self._watch and self._watch():
            raise Stalled

    def result(self, ending: Status, solver: str, message: str = "") -> Result:
        """Pack the result. `ending` is APPROXIMATE if the method finished, and else its verdict."""
        plan = self.incumbent or min(self.plans.values(), key=lambda p: p.value, default=None)
        x, worst = None, None
        if ending == Status.INFEASIBLE:
            lower = upper = objective = math.inf
            points = self.conflict()
            worst = WorstCase(points, np.full(len(points), 1 / max(len(points), 1)))
        elif ending == Status.UNBOUNDED:
            lower = upper = objective = -math.inf
        else:
            lower, upper = self.bounds()
            objective = math.inf
            if plan:
                x, objective = plan.x, min(plan.value, upper)
                with self.clock.extended():
                    worst = plan.worst_case()
                worst = replace(worst, shortfall=worst.shortfall + upper - objective)
                objective = max(objective, lower)
            if math.isfinite(upper) and self.is_closed():
                ending, message = Status.OPTIMAL, ""
            elif ending == Status.APPROXIMATE and not plan:
                ending = Status.INCONCLUSIVE
        last = self._history[-1] if self._history else None
        if last is None or (last.lower_bound, last.upper_bound) != (lower, upper):
            self._history.append(
                Iteration(len(self._history) + 1, "end", lower, upper, self.clock.elapsed())
            )
        history, seconds = tuple(self._history), self.clock.seconds()
        found = ending, x, objective, lower, upper, worst
        rule, policy = (self.rule, plan.policy) if plan else (None, None)
        return Result(*found, self.method, solver, history, seconds, message, rule, _policy=policy)
