"""The three steps of Li et al.: LinDistFlow, its worst-case scenarios, and the SOCP on those.

The SOCP covers only some scenarios of the set, so it proves a lower bound. The oracle then
evaluates its plan on the whole set, which gives the objective and any upper bound it can prove.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gridhedge.formulations.api.plan_bound import bound_plan
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.methods.bounds import ABSOLUTE_GAP, CONTRADICTION
from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.transforms import with_plan
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.results.result import Callback, Result, Status, WorstCase
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.formulations.sets.mean_shift import MeanShift
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.base.jit import thread_count
from gridhedge.kernels.solvers import SolverError
from gridhedge.kernels.worst_case.clustering import split_clusters
from gridhedge.network.common.schema import about
from gridhedge.network.planning.dispatch import Dispatcher
from gridhedge.network.planning.successive_linearisation import Round, Solved, earlier_plan
from gridhedge.network.planning.until_policies import UntilPolicies
from gridhedge.network.study.formulate import Formulation, formulate
from gridhedge.network.study.study import Study, with_socp
from gridhedge.network.study.uncertainty_section import Uncertainty

ROUGH = 0.01  # the gap of the plan that step two starts from
MOST_POINTS = 64  # of a worst distribution, beyond which the SOCP plans for its clusters
LEVELS = 4  # of bisection, which give 16 clusters
ROUNDS = 5  # of adding scenarios in which the refined plan is infeasible, or costs more


def three_steps(
    study: Study, callback: Callback | None, executor: Any = None, earlier: Solved | None = None
) -> Solved:
    """`earlier` is a solve of the same study with other days or margins, to start from."""
    settings, clock = study.tables.solver, Clock(study.tables.solver.time_limit_s)
    threads, steps = thread_count(settings.threads), list[Round]()

    def run(
        name: str,
        problem: TwoStage,
        risk: Uncertainty,
        method: str,
        start: Floats | None = None,
        gap: float = settings.gap,
    ) -> Result:
        until = UntilPolicies(callback)  # LinDistFlow's upper bound is of no use later
        watch = until if problem is linear.problem else callback
        with about(f"{study.path}: solver"):
            options = method, settings.solver, gap, clock.left(), threads, executor, watch
            own = until.finished(solve(problem, risk, *options, start=start))
        return noted(name, own)

    def noted(name: str, own: Result) -> Result:
        seconds = clock.elapsed() - sum(step.seconds for step in steps)
        values = own.objective, own.lower_bound, own.upper_bound, seconds
        steps.append(Round(name, str(own.status), *values))
        return own

    def solved(own: Study, formulation: Formulation, result: Result) -> Solved:
        dispatcher = None if result.x is None else Dispatcher(own, None, result.x, threads)
        return Solved(formulation, result, dispatcher, steps=tuple(steps))

    linear, conic = formulate(study), formulate(with_socp(study))
    by_samples = study.tables.flow.refine == "samples"
    with about(f"{study.path}: flow"):
        if linear.rule:
            raise ValueError("refine ends with second-order cones, which rule out a decision rule")
        if by_samples and not isinstance(linear.uncertainty, MeanShift):
            raise ValueError('refine = "samples" needs uncertainty.model = "mean_shift"')
    is_points = linear.uncertainty.is_robust
    method = "ccg" if is_points and settings.method == "auto" else settings.method
    start = earlier_plan(earlier, linear)
    if method == "ccg":  # a warm start avoids the scenarios of poor plans, and so large masters
        rough_gap = max(settings.gap, ROUGH)
        rough = run("Linear flow", linear.problem, linear.uncertainty, "benders", start, rough_gap)
        if rough.status == Status.STOPPED:
            return solved(study, linear, _unrefined(rough))
        start = rough.x
        steps.clear()
    second = run("Linear flow", linear.problem, linear.uncertainty, method, start)
    if second.x is None or second.status == Status.STOPPED:
        return solved(study, linear, _unrefined(second))
    risk = known_cases(linear.uncertainty, second, by_samples)
    case = second.worst_case
    assert case is not None
    is_large = not (is_points or risk is linear.uncertainty) and len(case.weights) > MOST_POINTS
    if is_large and find_blocks(conic.problem).is_convex_in_xi:
        risk = _cluster_means(case)
    for _ in range(ROUNDS):
        share = 1.0 if risk is linear.uncertainty else 0.5  # the rest is for the upper bound
        with clock.limited(clock.share(0.5) if is_large else math.inf):
            third = run("Cone program", conic.problem, risk, "auto", second.x, share * settings.gap)
        if third.x is None and third.status == Status.STOPPED:
            return solved(study, linear, _unrefined(second))
        if third.status == Status.INFEASIBLE and by_samples:  # they lie outside the set
            message = 'no plan is feasible for every shifted sample; try refine = "scenarios"'
            third = replace(
                third, status=Status.INCONCLUSIVE, message=message, lower_bound=-math.inf
            )
        if third.x is None or risk is linear.uncertainty:
            return solved(with_socp(study), conic, third)
        if is_large:  # a search under cones would cost every point many times over
            known = third.x, case, third.lower_bound
            limits = settings.solver, settings.gap, clock.left(), threads
            again = bound_plan(conic.problem, conic.uncertainty, known, limits, callback)
            if again.x is not None or again.status == Status.STOPPED:
                noted("Worst case of its plan", again)
                break
        fixed = with_plan(conic.problem, third.x)
        used = (third.objective - third.lower_bound) / (abs(third.objective) or 1.0)
        left = 0.9 * float(np.clip(settings.gap - used, 0.25 * settings.gap, settings.gap))
        again = run("Worst case of its plan", fixed, conic.uncertainty, "benders", gap=left)
        allowed = settings.gap * abs(again.objective)
        is_missed = is_points and again.objective - third.objective > 0.5 * allowed
        is_missed = is_missed and again.x is not None and clock.share_used() < 0.5
        if by_samples or not (is_missed or again.status == Status.INFEASIBLE):
            break
        assert again.worst_case is not None
        risk = _also_feasible(risk, again.worst_case.points)
    joined = _joined(third, again, by_samples, settings.gap)
    return solved(with_socp(study), conic, _with_true_history(joined))


def known_cases(uncertainty: Uncertainty, result: Result, by_samples: bool) -> Uncertainty:
    """The scenarios that the SOCP plans for, as an uncertainty set."""
    case = result.worst_case
    assert case is not None
    if isinstance(uncertainty, Empirical):
        return uncertainty
    if by_samples:
        assert isinstance(uncertainty, MeanShift)
        case = uncertainty.distribution(case.points[0])
    elif uncertainty.is_robust:
        points = np.unique([*result.warm_start.scenarios, *case.points], axis=0)
        return Empirical(points, cvar_weight=1, cvar_level=1)
    return Empirical(case.points, case.weights)


def _cluster_means(case: WorstCase) -> Empirical:
    """By Jensen's inequality they cost no more than the points, if cost is convex in ξ."""
    points, weights = case.points[case.weights > 0], case.weights[case.weights > 0]
    label = split_clusters(np.zeros(len(points), np.int64), weights, points, 1 + 0 * points, LEVELS)
    member = (np.unique(label)[:, None] == label) * weights
    return Empirical(member @ points / member.sum(axis=1)[:, None], member.sum(axis=1))


def _also_feasible(risk: Uncertainty, points: Floats) -> Empirical:
    """Add scenarios that must be feasible. They count in a worst case, but hardly in a mean."""
    assert isinstance(risk, Empirical)
    weights = np.append(risk.weights, np.full(len(points), 1e-12))
    options = {"cvar_weight": risk.cvar_weight, "cvar_level": risk.cvar_level}
    return Empirical(np.vstack([risk.samples, points]), weights, **options)


def _unrefined(result: Result) -> Result:
    if result.x is None:
        return result
    message = "stopped before the plan was refined; the bounds hold for LinDistFlow"
    return replace(result, status=Status.STOPPED, message=message)


def _joined(third: Result, again: Result, by_samples: bool, gap: float) -> Result:
    """Shifted samples lie outside the set, so they prove no lower bound for it."""
    lower = -math.inf if by_samples else third.lower_bound
    stopped = Status.STOPPED in (third.status, again.status)
    status = Status.STOPPED if stopped else Status.APPROXIMATE
    if again.x is None:
        message = "the refined plan " + (
            "has not been evaluated on the set" if stopped else "is infeasible somewhere in the set"
        )
        return replace(
            third, status=status, message=message, lower_bound=lower, upper_bound=math.inf
        )
    upper, message = again.upper_bound, "the plan was refined on LinDistFlow's worst-case scenarios"
    if lower - upper > CONTRADICTION * abs(upper) + ABSOLUTE_GAP:
        raise SolverError(f"the refined plan costs {upper:.9g}, below the bound {lower:.9g}.")
    if math.isfinite(upper) and upper - lower <= max(gap * abs(upper), ABSOLUTE_GAP):
        status, message = Status.OPTIMAL, ""
    lower, cost = min(lower, upper), max(again.objective, min(lower, upper))
    return replace(
        third, status=status, message=message, objective=cost, lower_bound=lower, upper_bound=upper,
        worst_case=again.worst_case, _policy=again.policy_proof,
    )  # fmt: skip


def _with_true_history(own: Result) -> Result:
    """The SOCP's upper bounds hold for its scenarios, and not for the whole set."""
    history = [
        replace(step, lower_bound=min(step.lower_bound, own.lower_bound), upper_bound=math.inf)
        for step in own.history
    ]
    history[-1:] = [replace(step, upper_bound=own.upper_bound) for step in history[-1:]]
    return replace(own, history=tuple(history))
