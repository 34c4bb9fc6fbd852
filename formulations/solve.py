"""`solve`: check the arguments, pick a method, run it and pack what it has proven."""

import math
from dataclasses import replace
from typing import Any

from gridhedge.formulations import checks
from gridhedge.formulations.adversaries import simplest
from gridhedge.formulations.adversaries.product import marginals
from gridhedge.formulations.clock import Clock
from gridhedge.formulations.method_choice import METHODS, RULES, choose, method_for_stages
from gridhedge.formulations.problem import TwoStage
from gridhedge.formulations.record import Callback, Record
from gridhedge.formulations.recourse import require_problem, require_width
from gridhedge.formulations.result import Result
from gridhedge.formulations.run import Run
from gridhedge.formulations.sets import Product
from gridhedge.kernels.arrays import Floats
from gridhedge.kernels.jit import thread_count


def solve(
    problem: TwoStage,
    uncertainty: Any,
    method: str = "auto",
    solver: str = "auto",
    gap: float = 1e-4,
    time_limit: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    callback: Callback | None = None,
    *,
    memory: int | None = None,
) -> Result:
    """Minimise c'x plus the risk of Q(x, ξ) that `uncertainty` defines.

    `method` is "extensive", "benders", "ccg", "sdp", "affine", "lifted" or "auto", and `solver` is
    "highs", "mosek", "clarabel" or "auto". The solve ends as `optimal` when upper − lower ≤
    max(`gap` × |upper|, 1e-7), and as `stopped` after `time_limit` seconds or Ctrl-C.
    `threads=None` uses every core. `callback` is given each `Iteration`, perhaps on a solver's
    thread, and stops the solve by returning True. Under a rule with a `memory`, y[i] sees ξ[j] only
    while y_stage[i] − xi_stage[j] is less than that.

    Bad input raises ValueError. Infeasibility is a status.

    >>> newsvendor = TwoStage.from_efg(c=[2], d=[10], E=[[1]], F=[[1]], G=[[1]])
    >>> solve(newsvendor, Empirical([[80], [100], [120]])).objective
    240.0
    """
    if executor is not None:
        raise ValueError("executor must be None: a solve runs on this machine's threads")
    return solve_from(
        None, problem, uncertainty, method, solver, gap, time_limit, threads, callback, memory
    )


def solve_from(
    start: Floats | None,
    problem: TwoStage,
    uncertainty: Any,
    method: str,
    solver: str,
    gap: float,
    time_limit: float | None,
    threads: int | None,
    callback: Callback | None,
    memory: int | None = None,
) -> Result:
    """Like `solve`, but keep the plan `start` unless another is better by half the gap."""
    require_problem(problem)
    risk = simplest(uncertainty)
    require_width("uncertainty", risk.size, problem)
    if method not in METHODS:
        raise ValueError(f"method is {method!r}, but it must be one of {', '.join(METHODS)}")
    method = method_for_stages(problem, risk, method)
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function or None, not {type(callback).__name__}")
    unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    clock = Clock(None if unlimited else checks.number("time_limit", time_limit, 0))
    record = Record(problem, checks.number("gap", gap, 0), clock, callback)
    run = Run(
        problem, risk, record, solver, thread_count(threads), _memory(memory, problem, method)
    )
    result = run.result(
        choose(method, problem, run.blocks, risk, run.adversary), method == "auto", start
    )
    if isinstance(uncertainty, Product) and (worst := result.worst_case):
        parts = marginals(worst, [member.size for member in uncertainty.sets])
        return replace(result, worst_case=replace(worst, parts=parts))
    return result


def _memory(memory: Any, problem: TwoStage, method: str) -> float:
    if memory is None:
        return math.inf
    stages = checks.number("memory", memory, 0)
    if method not in RULES or problem._stages is None:
        raise ValueError('memory needs y_stage and xi_stage, and method "affine" or "lifted"')
    return stages
