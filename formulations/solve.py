"""`solve`: check the arguments, pick a method, run it and pack what it has proven."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gridhedge.formulations import checks
from gridhedge.formulations.adversaries import Uncertainty, adversary_for, simplest
from gridhedge.formulations.adversaries.base import Adversary
from gridhedge.formulations.adversaries.wasserstein_free import FreeBallAdversary
from gridhedge.formulations.assembly import typical_size
from gridhedge.formulations.blocks import Blocks, find_blocks
from gridhedge.formulations.clock import Clock, OutOfTime
from gridhedge.formulations.derived import costless, far_plans
from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.extensive import counterpart, solve_counterpart
from gridhedge.formulations.loop.master import Master
from gridhedge.formulations.loop.nodes import Cutter, Unbounded
from gridhedge.formulations.loop.search import search
from gridhedge.formulations.problem import TwoStage
from gridhedge.formulations.record import ABSOLUTE_GAP, Callback, Record, Stop
from gridhedge.formulations.recourse import Recourse, require_problem, require_width
from gridhedge.formulations.result import Result, Status
from gridhedge.kernels.jit import thread_count
from gridhedge.kernels.solvers import choose_solver

METHODS = ("auto", "extensive", "benders")
SMALL = 1500  # rows of an extensive form that solves before the loop has started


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
) -> Result:
    """Minimise c'x plus the risk of Q(x, ξ) that `uncertainty` defines.

    `method` is "extensive", "benders" or "auto", and `solver` is "highs", "mosek", "clarabel" or
    "auto". The solve ends as `optimal` when upper − lower ≤ max(`gap` × |upper|, 1e-7), and as
    `stopped` after `time_limit` seconds or Ctrl-C. `threads=None` uses every core. `callback` is
    given each `Iteration`, perhaps on a solver's thread, and stops the solve by returning True.

    Bad input raises ValueError. Infeasibility is a status.

    >>> newsvendor = TwoStage.from_efg(c=[2], d=[10], E=[[1]], F=[[1]], G=[[1]])
    >>> solve(newsvendor, Empirical([[80], [100], [120]])).objective
    240.0
    """
    require_problem(problem)
    risk = simplest(uncertainty)
    require_width("uncertainty", risk.size, problem)
    if method not in METHODS:
        raise ValueError(f"method is {method!r}, but it must be one of {', '.join(METHODS)}")
    if problem._stages is not None:
        raise ValueError(
            "the problem has stages (y_stage, xi_stage), which need a decision rule;"
            " the methods here let the recourse see all of ξ"
        )
    if executor is not None:
        raise ValueError("executor must be None: a solve runs on this machine's threads")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function or None, not {type(callback).__name__}")
    unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    clock = Clock(None if unlimited else checks.number("time_limit", time_limit, 0))
    record = Record(problem._first, checks.number("gap", gap, 0), clock, callback)
    run = _Run(problem, risk, record, solver, thread_count(threads))
    return run.result(run.fastest_method() if method == "auto" else method, method == "auto")


@dataclass
class _Run:
    problem: TwoStage
    risk: Uncertainty
    record: Record
    solver: str
    threads: int

    def __post_init__(self) -> None:
        self.chosen = choose_solver(self.solver, integer=bool(self.problem._first.integer.any()))
        with self.record.clock.phase("set-up"):
            self.blocks: Blocks = find_blocks(self.problem)
            recourse = Recourse(self.blocks, self.threads, self.record.clock)
            self.adversary: Adversary = adversary_for(
                self.problem, recourse, self.risk, self.chosen
            )
        self.record.unserved.append(np.zeros((0, self.problem.xi_size)))

    def fastest_method(self) -> str:
        if isinstance(self.risk, Wasserstein):
            return "benders"
        samples = np.count_nonzero(self.risk.weights)
        rows = sum(self.blocks.families[f].F.shape[0] for f in self.blocks.family)
        few = samples * len(self.blocks) <= max(2, self.problem.x_size // 10)
        return "extensive" if few or samples * rows <= SMALL else "benders"

    def result(self, method: str, may_switch: bool = False) -> Result:
        clock = self.record.clock
        try:
            clock.check()
            ending = self._extensive() if method == "extensive" else self._benders()
            if (
                may_switch
                and method == "extensive"
                and ending == Status.APPROXIMATE
                and not self.record.is_closed()
            ):
                # The solver's plan leaned on its tolerances, and did not survive rounding.
                method, ending = "benders", self._benders()
            if ending == Status.APPROXIMATE and (clock.cut_short or clock.left() == 0):
                ending, message = Status.STOPPED, "stopped with a proof too long for the time limit"
            else:
                message = self._explain(ending)
        except Stop:
            ending, message = Status.STOPPED, "stopped by the callback"
        except OutOfTime:
            ending, message = Status.STOPPED, "stopped at the time limit"
        except KeyboardInterrupt:
            ending, message = Status.STOPPED, "stopped by an interrupt"
        return self.record.result(ending, method, self.chosen, message)

    def _explain(self, ending: Status) -> str:
        """Say why a finished method has no optimal plan, should it have none."""
        if ending == Status.UNBOUNDED:
            return "there are feasible plans, and their cost has no floor"
        if ending == Status.APPROXIMATE:
            return (
                "the method finished without closing the bounds; the likely cause is a gap near"
                " rounding error, or coefficients of very different sizes"
            )
        if isinstance(self.adversary, FreeBallAdversary):
            mean = Empirical(self.risk.samples, self.risk.weights)
            if self._aside(costless(self.problem), mean).status != Status.INFEASIBLE:
                self.record.unserved.append(self.adversary.far_points())
                return (
                    "a Wasserstein ball without a support needs complete recourse, and no plan has"
                    " recourse for every ξ; give a support, or priced slack to each uncertain row."
                    " worst_case.points only show the directions if x can grow to serve them"
                )
            self.record.unserved.append(mean.samples[mean.weights > 0])
        if any(len(points) for points in self.record.unserved):
            return "no plan within the constraints of x has recourse at all of worst_case.points"
        return "no x meets its own bounds, constraints and integrality"

    def _extensive(self) -> Status:
        with self.record.clock.phase("set-up"):
            single = counterpart(self.problem, self.blocks, self.risk)
        return solve_counterpart(single, self.adversary, self.record, self.chosen, self.threads)

    def _benders(self) -> Status:
        record = self.record
        lower, upper = record.limits()
        if np.any(lower > upper):
            return Status.INFEASIBLE
        first = record.first._replace(lower=lower, upper=upper)
        master = Master(first, self.adversary, self.chosen, self.threads, record.clock)
        try:
            return search(Cutter(master, self.adversary, record, cache(self._has_ray)))
        except Unbounded:
            feasible = self._aside(costless(self.problem))
        if feasible.status == Status.INFEASIBLE:
            assert feasible.worst_case is not None
            record.unserved.append(feasible.worst_case.points)
            return Status.INFEASIBLE
        return Status.UNBOUNDED if feasible.status == Status.OPTIMAL else Status.APPROXIMATE

    def _has_ray(self) -> bool:
        """A ray counts if its gain stands out from the least cost, and from rounding."""
        c = self.problem._first.c
        costs = np.abs(c if c.any() else np.concatenate([p.d for p in self.problem._periods]))
        typical = typical_size(costs)
        least = 1e-7 * max(costs[costs > 0].min(initial=typical), 1e-5 * typical)
        ray = self._aside(far_plans(self.problem), absolute_gap=least)
        invested = 0.0 if ray.x is None else float(np.abs(c * ray.x).sum())
        return bool(ray.upper_bound < -least - 1e-7 * invested)

    def _aside(
        self, problem: TwoStage, risk: Uncertainty | None = None, absolute_gap: float = ABSOLUTE_GAP
    ) -> Result:
        """Solve a derived problem on this solve's clock."""
        record = Record(problem._first, 0.5, self.record.clock, None)
        record.absolute_gap = absolute_gap
        run = _Run(problem, risk or self.risk, record, self.chosen, self.threads)
        return record.result(run._benders(), "benders", self.chosen)
