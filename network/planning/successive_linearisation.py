"""Solve a study, by successive linearisation of its losses if its flow model needs that.

The model changes with the operating point, so bounds hold only for the point they were found at,
and each round starts them afresh. Between rounds the point converges for the last plan, which
is kept while it is within the gap.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.methods.run import TunedStart
from gridhedge.formulations.results.result import Callback, Iteration, Result, Status
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.base.jit import thread_count
from gridhedge.network.common.schema import about
from gridhedge.network.flow_models.linearised_losses import OperatingPoint
from gridhedge.network.flow_models.operating_point import point_of
from gridhedge.network.planning.conic_bound import bounded_under_cones
from gridhedge.network.planning.dispatch import Dispatcher
from gridhedge.network.planning.until_policies import UntilPolicies
from gridhedge.network.study.formulate import Formulation, formulate
from gridhedge.network.study.study import Study

ROUNDS = 10
LOOSE_GAP = 0.02  # the first plans serve only to move the point
LOOSE_ROUNDS = 2
LONG_PROOF = 150  # iterations after a new plan, from which the point moves to it first
SPARE_ROUNDS = 3  # the last ones, which are never cut short
MOVES = 5  # of the point between two solves
LOSS_ERROR = 0.01
VOLTAGE_ERROR = 5e-4  # p.u.
CUT_SHORT = "stopped before the successive linearisation had converged"


@dataclass(frozen=True)
class Linearisation:
    """How successive linearisation ended. `settled` says whether it converged.

    The errors against the AC power flow, at mean loads and output, are the greatest in any period:
    relative for the losses, and in p.u. for voltages. They are None if that flow has no solution.
    """

    rounds: int
    settled: bool
    loss_error: float | None
    voltage_error_pu: float | None


@dataclass(frozen=True)
class Round:
    """One solve on the way to a plan. Its bounds hold for its own problem."""

    name: str
    status: str
    objective: float
    lower_bound: float
    upper_bound: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Solved:
    formulation: Formulation
    result: Result
    dispatcher: Dispatcher | None = None
    linearisation: Linearisation | None = None
    steps: tuple[Round, ...] = ()


class _NewPlan:
    """A callback that stops a long proof for a plan which the operating point was not made for."""

    def __init__(self, callback: Callback | None) -> None:
        self.callback, self.has_stopped = callback, False
        self._upper: float | None = None
        self._improved = math.inf  # the last iteration to find a better plan

    def __call__(self, step: Iteration) -> bool:
        if self.callback and self.callback(step):
            return True
        if self._upper is not None and step.upper_bound < self._upper:
            self._improved = step.number
        self._upper = step.upper_bound
        self.has_stopped = step.number > self._improved + LONG_PROOF
        return self.has_stopped


def solve_study(
    study: Study, callback: Callback | None, executor: Any = None, earlier: Solved | None = None
) -> Solved:
    """Ctrl-C, like the time limit, returns the last plan whose round has finished.

    `earlier` is a solve of the same study with other days or margins, to start from.
    """
    last: Solved | None = None
    try:
        for solved in _rounds(study, callback, executor, earlier):
            if last and solved.result.status == Status.STOPPED and _has_less(solved, last):
                # The last plan and its bounds still hold for their own operating point.
                cause = ", by an interrupt" * ("interrupt" in solved.result.message)
                return _with_status(last, Status.STOPPED, CUT_SHORT + cause)
            last = solved
    except KeyboardInterrupt:
        if last is None:
            raise
        return _with_status(last, Status.STOPPED, f"{CUT_SHORT}, by an interrupt")
    assert last is not None
    fit = last.linearisation
    if last.result.status == Status.OPTIMAL and fit and not fit.settled:
        message = "the plan is optimal only for a linearisation that has not converged"
        return _with_status(last, Status.APPROXIMATE, message)
    return last


def earlier_plan(earlier: Solved | None, formulation: Formulation) -> Floats | None:
    """The plan of an earlier solve, if it fits."""
    x = earlier.result.x if earlier else None
    return x if x is not None and len(x) == formulation.problem.x_size else None


def _resumed(earlier: Solved | None, formulation: Formulation) -> Result | None:
    """An earlier result whose cuts and lower bound still hold, as they do under tighter limits."""
    if earlier is None or formulation.point or earlier_plan(earlier, formulation) is None:
        return None
    old, new = earlier.formulation.grid, formulation.grid
    is_tighter = old.margins.losses == new.margins.losses and all(
        np.all(getattr(new.margins, name) >= getattr(old.margins, name))
        for name in ("lowest", "highest", "rating", "outage_losses")
    )
    is_tighter &= all(b.constant <= a.constant for a, b in zip(old.yearly, new.yearly, strict=True))
    if old.timeline is not new.timeline or not is_tighter:
        return None
    learnt = replace(earlier.result.warm_start, problem=formulation.problem)
    return replace(earlier.result, _learnt=learnt)


def _earlier_point(earlier: Solved | None, study: Study) -> OperatingPoint | None:
    if earlier is None or study.tables.flow.law != "linearised":
        return None
    is_same = list(earlier.formulation.grid.timeline.labels) == list(study.timeline.labels)
    return earlier.formulation.point if is_same else None


def _rounds(
    study: Study, callback: Callback | None, executor: Any, earlier: Solved | None
) -> Iterator[Solved]:
    settings, clock = study.tables.solver, Clock(study.tables.solver.time_limit_s)
    loose, threads = max(settings.gap, LOOSE_GAP), thread_count(settings.threads)

    def run(own: Formulation, start: Floats | None, gap: float, watch: Callback | None) -> Solved:
        method = own.rule or settings.method
        memory = study.tables.uncertainty.memory_hours if own.rule else None
        with about(f"{study.path}: solver"):
            options = method, settings.solver, gap, clock.left(), threads, executor, watch
            begin = _resumed(earlier, own) or points.start_at(start, own.point)
            result = solve(own.problem, own.uncertainty, *options, memory=memory, start=begin)
            if study.tables.flow.law == "polyhedral" and not own.rule:
                result = bounded_under_cones(study, result, clock.left(), threads, watch)
        if result.x is None:
            return Solved(own, result)
        return Solved(own, result, Dispatcher(study, own.point, result.x, threads, result.rule))

    points, point = _Points(study, threads, clock), _earlier_point(earlier, study)
    formulation = formulate(study, point)
    start = earlier_plan(earlier, formulation)
    if (point := formulation.point) and start is not None and not formulation.rule:
        with clock.limited(clock.share(0.25)):
            moved = points.for_plan(start, point)
        formulation = formulation if moved is point else formulate(study, moved)
    gap = settings.gap if formulation.point is None or points.has_settled else loose
    for number in range(1, ROUNDS + 1):
        may_move = start is not None and number < ROUNDS - SPARE_ROUNDS
        watch = _NewPlan(callback)
        own = watch if may_move and formulation.point else callback
        until = UntilPolicies(own)  # the bounds hold only for this operating point
        solved = run(formulation, start, gap, until if formulation.point else own)
        solved = replace(solved, result=until.finished(solved.result))
        unplanned = number == 1 and formulation.point and formulation.grid.model.links
        if unplanned and solved.result.status == Status.INFEASIBLE:
            # The losses before planning may be all that violates a yearly limit.
            guide = run(formulation.without_yearly_rows(), None, loose, callback)
            if guide.dispatcher:
                point = points.fit(guide.dispatcher, number)[1]
                formulation, start = formulate(study, point or formulation.point), guide.result.x
                continue
        if solved.dispatcher is None or formulation.point is None:
            yield solved
            return
        fit, point = points.fit(solved.dispatcher, number)
        is_unchecked = fit.loss_error is None and clock.left() == 0
        solved = replace(solved, linearisation=None if is_unchecked else fit)
        is_stopped = solved.result.status == Status.STOPPED and not watch.has_stopped
        is_late = clock.left() == 0 and not is_stopped
        is_tight = gap == settings.gap or _is_within(solved.result, settings.gap)
        is_final = is_tight and (fit.settled or not (point or is_late))
        is_cut_short = watch.has_stopped or (is_late and not is_final)
        yield _with_status(solved, Status.STOPPED, CUT_SHORT) if is_cut_short else solved
        if is_final and until.has_stopped and not is_late:
            again = run(formulation, solved.result.x, settings.gap, callback)
            if again.dispatcher:
                yield replace(again, linearisation=points.fit(again.dispatcher, number)[0])
        if is_stopped or is_late or (is_final and not watch.has_stopped):
            return
        start = solved.result.x
        if point and not fit.settled:
            if start is not None and not formulation.rule:
                point = points.for_plan(start, point)
            formulation = formulate(study, point)
        gap = settings.gap if points.has_settled or number >= LOOSE_ROUNDS else gap


class _Points:
    """Compares the model with the AC power flow of its own dispatch, which is the next point."""

    def __init__(self, study: Study, threads: int, clock: Clock) -> None:
        self.study, self.threads, self.clock = study, threads, clock
        self._last: tuple[Dispatcher, Linearisation, OperatingPoint | None] | None = None

    @property
    def has_settled(self) -> bool:
        return self._last is not None and self._last[1].settled

    def start_at(
        self, x: Floats | None, point: OperatingPoint | None
    ) -> TunedStart | Floats | None:
        """A start that says so if the point has converged for it."""
        if x is None or self._last is None or not self.has_settled:
            return x
        last = self._last[0]
        is_tuned = last.point is point and np.array_equal(last.x, x)
        return TunedStart(x, last.used_recourse) if is_tuned else x

    def for_plan(self, x: Floats, point: OperatingPoint) -> OperatingPoint:
        """Move the point until it suits a plan, which costs far less than a solve for each move."""
        for _ in range(MOVES):
            fit, moved = self.fit(Dispatcher(self.study, point, x, self.threads), 0)
            if fit.settled or moved is None:
                break
            point = moved
        return point

    def fit(
        self, dispatcher: Dispatcher, number: int
    ) -> tuple[Linearisation, OperatingPoint | None]:
        """There is no next point if the AC power flow has no solution, or if the time is up."""
        last = self._last and self._last[0]
        is_same_plan = last is not None and np.array_equal(last.x, dispatcher.x)
        if not (is_same_plan and last and last.point is dispatcher.point and not dispatcher.rule):
            try:
                self.clock.check()
                if last:
                    dispatcher.start_like(last)
                found = _fit(dispatcher, self.clock, is_same_plan or number > LOOSE_ROUNDS)
            except OutOfTime:
                found = Linearisation(0, False, None, None), None
            self._last = dispatcher, *found
        assert self._last is not None
        return replace(self._last[1], rounds=number), self._last[2]


def _is_within(result: Result, gap: float) -> bool:
    return result.upper_bound - result.lower_bound <= gap * abs(result.upper_bound) < math.inf


def _has_less(new: Solved, old: Solved) -> bool:
    """Whether it lacks the plan, or a bound, that the old one has."""
    ours, theirs = new.result, old.result
    lacks_lower = ours.lower_bound == -math.inf < theirs.lower_bound
    return ours.x is None or lacks_lower or ours.upper_bound == math.inf > theirs.upper_bound


def _with_status(solved: Solved, status: Status, message: str) -> Solved:
    return replace(solved, result=replace(solved.result, status=status, message=message))


def _fit(
    dispatcher: Dispatcher, clock: Clock, may_refine: bool
) -> tuple[Linearisation, OperatingPoint | None]:
    grid = dispatcher.grid
    run = dispatcher.run(grid.parameters.mean().reshape(1, -1), clock)
    if run is None or not run.flow.converged.all():
        return Linearisation(0, False, None, None), None
    true, modelled = run.flow.loss_mw, run.value(grid.losses).ravel()
    loss = float(np.max(np.abs(modelled - true) / np.maximum(true, 0.05 * true.max() + 1e-12)))
    voltage = float(np.abs(np.sqrt(run.value(grid.voltage)[0]) - run.flow.voltage_pu).max())
    fit = Linearisation(0, loss <= LOSS_ERROR and voltage <= VOLTAGE_ERROR, loss, voltage)
    was_fine = dispatcher.point is not None and dispatcher.point.is_fine
    is_fine = was_fine or (may_refine and loss > LOSS_ERROR)
    return fit, replace(point_of(dispatcher.feeder, run.flow, run.ratio), is_fine=is_fine)
