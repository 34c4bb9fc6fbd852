"""`solve`: check the arguments, pick a method, run it and pack what it has proven."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.methods.driver import drive
from gridhedge.formulations.methods.run import Run, TunedStart
from gridhedge.formulations.methods.selection import METHODS, choose, memory_of
from gridhedge.formulations.methods.warm_start import (
    Checkpoint,
    WarmStart,
    layout_of,
    warm_start_of,
)
from gridhedge.formulations.model import validation
from gridhedge.formulations.model.program_builder import Assembly
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.oracles.product import marginals
from gridhedge.formulations.presolve.scaling import Scaling
from gridhedge.formulations.presolve.slacks import Slacks
from gridhedge.formulations.results.result import Callback, Iteration, Result
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.formulations.runtime.executor import Workers
from gridhedge.formulations.sets.base import UncertaintySet, canonical
from gridhedge.formulations.sets.product import Product
from gridhedge.kernels.base.jit import thread_count
from gridhedge.kernels.solvers import Session
from gridhedge.kernels.solvers.worker import spares

TUNED_PREFERENCE = 0.8  # of the gap. The rest must be closed by the lower bound.


def solve(
    problem: TwoStage,
    uncertainty: UncertaintySet,
    method: str = "auto",
    solver: str = "auto",
    gap: float = 1e-4,
    time_limit: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    callback: Callback | None = None,
    *,
    memory: int | None = None,
    start: Result | ArrayLike | TunedStart | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise c'x plus the risk of Q(x, ξ) that `uncertainty` defines.

    Parameters
    ----------
    problem : TwoStage
    uncertainty : UncertaintySet
        An uncertainty set, an ambiguity set or `Empirical`, of size ``problem.xi_size``.
    method : {"auto", "extensive", "benders", "ccg", "interior", "sdp", "affine", "lifted"}
        The extensive form (deterministic equivalent), Benders branch-and-cut,
        column-and-constraint generation, an interior-point method for sample averages, the
        semidefinite master for `Moments`, or an affine or lifted decision rule. "auto" starts with
        the one that should be fastest, and switches by its progress.
    solver : {"auto", "highs", "mosek", "clarabel"}
        The back end for complete programs. The recourse runs on gridhedge's own kernels.
    gap : float, default 1e-4
        The result is optimal once upper − lower ≤ max(`gap` × |upper|, 1e-7).
    time_limit : float, optional
        In seconds. After it, or after Ctrl-C, the status is "stopped" and the bounds are valid.
        The time for compiling kernels does not count.
    threads : int, optional
        By default every core is used.
    executor : concurrent.futures.Executor or Dask client, optional
        Workers for large batches of recourse problems.
    callback : callable, optional
        It is given each `Iteration`, perhaps on a solver's thread. Returning True stops the solve.
    memory : int, optional
        Under a decision rule, y[i] may depend on ξ[j] only if y_stage[i] − xi_stage[j] < `memory`.
    start : Result or array_like of shape (x_size,), optional
        A warm start. Its plan is kept unless another is better by half the gap. An earlier result
        also lends the cuts that are still valid.
    checkpoint : str or path-like, optional
        A file that the solve keeps up to date, and resumes from if it exists.
    solver_options : mapping, optional
        Options under the solver's own names. `solver` must then name it.

    Returns
    -------
    Result
        The plan, the bounds and the worst case. Infeasibility is a status, and not an error.

    Raises
    ------
    ValueError
        If an argument is invalid, the method does not suit the problem or the set, or the
        checkpoint is damaged or belongs to another problem.
    SolverError
        If the named solver cannot run, or every solver fails on one program.

    Examples
    --------
    Capacity costs 2 a unit, and demand beyond it costs 10:

    >>> from gridhedge import Empirical, TwoStage, solve
    >>> problem = TwoStage.from_efg(c=[2], d=[10], E=[[1]], F=[[1]], G=[[1]])
    >>> result = solve(problem, Empirical([[80], [100], [120]]))
    >>> print(result.status, result.x.round(3), round(result.objective, 3))
    optimal [120.] 240.0
    """
    risk = canonical(uncertainty, problem)
    if method not in METHODS:
        raise ValueError(f"method is {method!r}, but it must be one of {', '.join(METHODS)}")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function or None, not {type(callback).__name__}")
    unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    clock = Clock(None if unlimited else validation.number("time_limit", time_limit, 0))
    file = None if checkpoint is None else Checkpoint(Path(checkpoint), problem, uncertainty)

    with clock.phase("set-up"):
        slacks = Slacks.of(problem)
        units = Scaling.of(presolved := slacks.problem(), risk.usual_range())
        scaled = units.problem(presolved)

    def known() -> WarmStart:
        return warm_start_of(state, problem, uncertainty, run.oracle).in_units(units.money, units.x)

    def report(step: Iteration) -> object:
        if file and file.is_due:
            file.write(known())
        return callback and callback(units.iteration(step))

    state = SearchState(scaled, validation.number("gap", gap, 0), clock, report)
    state.absolute_gap /= max(units.money, 1.0)
    workers = None if executor is None else Workers(executor)
    run = Run.of(scaled, risk, state, solver, thread_count(threads), workers)
    if (chosen := choose(method, run)) == "benders":  # a MIP solver derives such rows itself
        run = run.strengthened()
    run = replace(run, memory=memory_of(memory, problem, chosen), may_switch=method == "auto")
    state.options = _options(solver_options, solver)
    if isinstance(start, TunedStart):
        state.preference = TUNED_PREFERENCE
        run, start = replace(run, similar=start.similar), start.x
    begin: Any = (file and file.read()) or start
    if isinstance(earlier := begin.warm_start if isinstance(begin, Result) else begin, WarmStart):
        valid = earlier.for_another(problem, uncertainty, layout_of(run.oracle))
        if valid:
            valid.in_units(1 / units.money, 1 / units.x).resume(state)
    if (x := begin.x if isinstance(begin, Result | WarmStart) else begin) is not None:
        x = validation.vector("start", x, problem.x_size, "entry of c")
        run = replace(run, start=slacks.plan(x) / units.x)
    with spares.kept():
        result = slacks.result(units.result(drive(run, chosen)))
    result = replace(result, _learnt=known())
    if file:
        file.write(result.warm_start)
    if isinstance(uncertainty, Product) and (worst := result.worst_case):
        parts = marginals(worst, [member.size for member in uncertainty.sets])
        return replace(result, worst_case=replace(worst, parts=parts))
    return result


def _options(options: Any, solver: str) -> Mapping[str, Any]:
    """Try them at once, so that a wrong name is an error under every method."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or solver == "auto":
        raise ValueError(
            "solver_options must be a dict, and solver must name the solver they are for"
        )
    Session(Assembly().program(), solver, options=options).close()
    return dict(options)
