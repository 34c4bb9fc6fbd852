"""Run the methods that rest on an oracle, and hand over between them.

Each returns APPROXIMATE once it has finished; `SearchState.result` sees whether the bounds met.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np

from gridhedge.formulations.methods.acceleration import Acceleration
from gridhedge.formulations.methods.benders.branch_and_cut import search
from gridhedge.formulations.methods.benders.master import Master
from gridhedge.formulations.methods.benders.nodes import PROOF_SHARE, Separator
from gridhedge.formulations.methods.bounds import ABSOLUTE_GAP, SearchState, Stalled
from gridhedge.formulations.methods.ccg import ScenarioMaster, generate
from gridhedge.formulations.methods.extensive import extensive_form, solve_extensive
from gridhedge.formulations.methods.inexact import InexactOracle
from gridhedge.formulations.methods.interior import Relaxation, obstacle, solve_interior
from gridhedge.formulations.methods.policy_turns import PolicyTurns
from gridhedge.formulations.methods.run import Run
from gridhedge.formulations.methods.sdp.master import VertexMaster
from gridhedge.formulations.methods.selection import (
    is_slow_to_start,
    moment_oracles,
    second_choice,
    suits_benders,
)
from gridhedge.formulations.methods.stalling import Alternative, Watch
from gridhedge.formulations.model.program_builder import typical_size
from gridhedge.formulations.model.transforms import feasibility_problem, recession_in_x
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.oracles.base import Effort, SetOracle
from gridhedge.formulations.oracles.empirical import EmpiricalOracle
from gridhedge.formulations.oracles.integer import IntegerOracle
from gridhedge.formulations.recourse.evaluator import NoRecourse
from gridhedge.formulations.results.result import Result, Status, WorstCase
from gridhedge.formulations.runtime.clock import OutOfTime
from gridhedge.formulations.runtime.context import UnboundedError
from gridhedge.formulations.sets.base import UncertaintySet
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.solvers import Outcome, SolverError

PATIENCE = 2.0  # seconds without progress, after which a solver gives way to Benders
RETRIES = 4  # of the search, for a gap that an upper bound has left open


def decompose(run: Run, method: str) -> Status:
    """Search for a plan and a lower bound. Policies tighten any upper bound that is left loose."""
    run.state.message = ""
    if PolicyTurns.suits(run):
        ending = _with_policies(run, method)
    else:
        ending = _search(run, run.oracle, method, run.state.gap)
    if not run.oracle.can_prove:
        run.state.message = run.state.message or _what_is_proven(run)
    return ending


def _with_policies(run: Run, method: str) -> Status:
    state, turns, gap, retries = run.state, PolicyTurns(run), run.state.gap, RETRIES
    try:
        while (ending := _search(run, turns, method, gap)) == Status.APPROXIMATE:
            if state.message or not turns.finish():
                break
            run = replace(run, start=None)  # the search goes on from its cuts
            if (room := turns.room()) > 0:
                gap, retries = min(0.5 * gap, 0.8 * room * state.gap), retries - 1
                if retries < 0:
                    break
    except OutOfTime:
        turns.last_chance()
        raise
    return ending


def iterate(run: Run, method: str) -> Status:
    """Run the method as if the oracle were exact. Benders finishes what another leaves open."""
    state = run.state
    if run.start is not None:
        _begin_with(run, state.rounded(run.start))
    if method != "benders":
        if run.may_switch and is_slow_to_start(run):
            _first_bounds(run)
        may_switch = run.may_switch and suits_benders(run)
        watch = Watch(state, PATIENCE).is_stalled if may_switch else None
        with suppress(Stalled), state.watched(watch):
            if _by_solver(run, method) == Outcome.INFEASIBLE and not run.oracle.has_tight_cuts:
                state.note_infeasible(cast(IntegerOracle, run.oracle).samples)
                return Status.INFEASIBLE  # the solver's word, which no cut can confirm
        if state.is_closed():
            return Status.APPROXIMATE
        state.method = "benders" if run.may_switch else state.method
    elif run.may_switch and not state.first.integer.any() and not obstacle(run.blocks, run.oracle):
        faster = Acceleration(run, cast(EmpiricalOracle, run.oracle))
        with suppress(Stalled), state.watched(faster.is_due):
            return _benders(run)
        with suppress(SolverError, UnboundedError), state.retracting():  # Benders then decides
            faster.finish()
        if state.is_closed():
            return Status.APPROXIMATE
    return _benders(run)


def solve_aside(
    run: Run,
    problem: TwoStage,
    risk: UncertaintySet | None = None,
    absolute_gap: float = ABSOLUTE_GAP,
) -> Result:
    """Solve a derived problem roughly, on the same clock."""
    state = SearchState(problem, 0.5, run.state.clock, None)
    state.absolute_gap = absolute_gap
    own = Run.of(problem, risk or run.risk, state, run.solver, run.threads)
    return state.result(
        decompose(own, "benders" if own.oracle.has_tight_cuts else "extensive"), run.solver
    )


def _search(run: Run, oracle: SetOracle, method: str, gap: float) -> Status:
    """If the oracle cannot prove its values, treat them as exact, and then bound the last plan."""
    if oracle.can_prove:
        return iterate(replace(run, oracle=oracle), method)
    state, inexact = run.state, InexactOracle(oracle)
    heuristic = state.for_heuristic(gap)
    try:
        ending = iterate(replace(run, oracle=inexact, state=heuristic), method)
    finally:
        plan = state.take_over(heuristic, inexact.proven)
    is_open = ending == Status.APPROXIMATE and not state.is_closed()
    if plan and is_open and run.oracle.has_final_bound:
        worth = PROOF_SHARE * state.tolerance(plan.value)
        try:
            with state.clock.phase("bound"):
                upper = run.oracle.final_bound(plan.x, worth, run.context)
            state.take_over(heuristic, {plan.x.tobytes(): upper})
        except NoRecourse:
            state.message = "the plan has no feasible recourse along axes that PCA has left out"
    return ending


def _what_is_proven(run: Run) -> str:
    found = "that a local search found"
    found = found if run.oracle.covers_set else "along the principal components that are kept"
    proven = "no upper bound is proven, nor feasible recourse on the entire set"
    proven = proven if run.state.upper == math.inf else "the upper bound holds for the entire set"
    return f"the cost is that of the worst case {found}; {proven}"


def _begin_with(run: Run, start: Floats) -> None:
    """Offer a plan from elsewhere, unless it violates this problem's constraints."""
    state = run.state
    lower, upper = state.limits()
    if np.any(lower > upper) or not state.is_plan(start):
        return
    state.preferred = start.tobytes()
    if run.similar:
        run.recourse.start_like(run.similar)
    worth = state.tolerance(float(state.first.c @ start))
    response = run.oracle.respond(start, Effort.BOUND, 0.1 * worth)
    if response.value > -math.inf:
        state.offer(start, response, Effort.BOUND)
        state.note_cuts(state.eased(response.cuts, start))
        if response.value == math.inf:
            state.note_infeasible(response.worst_case().points)
        if run.risk.is_robust:
            state.scenarios += list(response.worst_case().points)


def _first_bounds(run: Run) -> None:
    """Take one round of Benders, for the cheapest first stage and a lower bound."""
    state, (lower, upper) = run.state, run.state.limits()
    if np.any(lower > upper) or not np.isfinite([lower, upper]).all():
        return
    first = state.first._replace(lower=lower, upper=upper)
    with suppress(SolverError, UnboundedError):
        master = Master(first, run.oracle, run.context.solver, run.threads, state.clock)
        if (cheapest := master.solve()).bound < math.inf:
            separator = Separator(master, run.oracle, state, lambda: False)
            separator.separate(cheapest, state.rounded(cheapest.x))
            if (bound := master.solve().bound) < math.inf:
                state.report("relaxation", bound)


def _by_solver(run: Run, method: str) -> Outcome | None:
    """Run a method that hands complete programs to a solver.

    It may leave the bounds open after a solver's failure, by rounding, and on every claim that the
    problem is infeasible or unbounded.
    """
    state, outcome = run.state, None
    with suppress(SolverError, UnboundedError), state.retracting():
        if method == "interior":
            with state.clock.phase("set-up"):
                relaxation = Relaxation(state.first, run.blocks)
            solve_interior(relaxation, cast(EmpiricalOracle, run.oracle), state, run.context)
            if run.may_switch and not state.is_closed():
                return _by_solver(run, "extensive")
        elif method == "extensive":
            with state.clock.phase("set-up"):
                form = extensive_form(run.risk, run.problem, run.blocks)
            outcome = solve_extensive(
                form, run.oracle, state, run.solver, run.threads, run.may_switch
            )
        else:
            generate(_scenario_master(run, method), run.oracle, run.solver, run.threads)
    if run.may_switch and state.is_closed():
        state.method = method
    return outcome


def _scenario_master(run: Run, method: str) -> ScenarioMaster:
    state, parts = run.state, run.oracle.parts
    if method == "sdp":
        master: ScenarioMaster = VertexMaster(run.blocks, moment_oracles(run.oracle), state)
    else:
        parts = np.zeros(len(run.blocks), int) if parts is None else parts
        master = ScenarioMaster(run.blocks, parts, state)
    known = state.scenarios[:] if run.risk.is_robust else []
    state.scenarios.clear()
    for point in known:
        master.add(WorstCase(point[None], np.ones(1)), True, point[:0])
    return master


def _benders(run: Run) -> Status:
    state, solver = run.state, run.context.solver
    lower, upper = state.limits()
    if np.any(lower > upper):
        return Status.INFEASIBLE
    first = state.first._replace(lower=lower, upper=upper)
    master, others = Master(first, run.oracle, solver, run.threads, state.clock), []
    for cuts in reversed(state.cuts):  # from a warm start, or from a method that has stalled
        master.add(cuts, None)
    if run.may_switch and (other := second_choice(run)):
        others = [Alternative(partial(_by_solver, run, other[0]), other[1])]
    try:
        separator = Separator(master, run.oracle, state, cache(partial(_has_ray, run)))
        return search(separator, solver, run.threads, others)
    except UnboundedError:
        feasible = solve_aside(run, feasibility_problem(run.problem))
    if feasible.status == Status.INFEASIBLE:
        assert feasible.worst_case is not None
        state.note_infeasible(feasible.worst_case.points)
        return Status.INFEASIBLE
    return Status.UNBOUNDED if feasible.status == Status.OPTIMAL else Status.APPROXIMATE


def _has_ray(run: Run) -> bool:
    """Whether the recession problem has a cost below 0 by more than rounding error."""
    c = run.problem.first_stage.c
    costs = np.abs(c if c.any() else np.concatenate([p.d for p in run.problem.periods]))
    typical = typical_size(costs)
    least = 1e-7 * max(costs[costs > 0].min(initial=typical), 1e-5 * typical)
    ray = solve_aside(run, recession_in_x(run.problem), absolute_gap=least)
    invested = 0.0 if ray.x is None else float(np.abs(c * ray.x).sum())
    return bool(ray.upper_bound < -least - 1e-7 * invested)
