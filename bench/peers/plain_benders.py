"""Multi-cut Benders on HiGHS: in-out stabilisation on the relaxation, and then MILP masters.

Each hour of the day has a cost variable. One warm LP solves all the subproblems.
"""

import math
import time
from contextlib import suppress

import numpy as np
from scipy import sparse

from gridhedge.bench.peers.highs_loop import OPTIONS
from gridhedge.bench.peers.hour import Hour
from gridhedge.bench.peers.raw_highs import STATUS, RawHighs
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.solvers import Program

STEP = 0.5  # from the core point towards the master's
RELAXED_GAP = 1e-3
PLANS = 5  # of one MILP, that get cuts
SLICE = 0.1  # of the time limit, for one MILP


class PlainBenders:
    """Takes complete recourse, and periods that are alike."""

    def __init__(self, problem: TwoStage, samples: Floats, threads: int) -> None:
        hour, self.first, self.threads = Hour(problem), problem.first_stage, threads
        xi, self.hours = hour.points(samples), len(problem.periods)
        self.on_x, self.rhs, self.weights = hour.on_x(xi), hour.rhs(xi), hour.weights(len(samples))
        self.row = np.arange(len(hour.e)).repeat(np.diff(hour.x_start))
        self.column, self.spread = hour.x_column, np.where(problem.equality, 0.0, np.inf)
        lp = Program(hour.d, hour.F, 0 * hour.e, self.spread, *problem.y_bounds)
        self.sub = RawHighs(math.inf, threads).load(lp, **OPTIONS)

    def solve(self, gap: float, time_limit: float) -> tuple[float, float]:
        """The lower and the upper bound."""
        solver, first = RawHighs(time.perf_counter() + time_limit, self.threads), self.first
        n, free, none = len(first.c), np.full(self.hours, np.inf), np.zeros(0)
        cost, A = np.append(first.c, np.ones(self.hours)), sparse.csr_array((0, n + self.hours))
        bounds = np.append(first.lower, -free), np.append(first.upper, free)
        self.master = master = solver.load(Program(cost, A, none, none, *bounds))
        core, lower, upper = (first.lower + first.upper) / 2, -math.inf, math.inf
        best = self._cut(core)
        with suppress(TimeoutError):
            while best - lower > RELAXED_GAP * abs(best) and solver.run(master):
                lower, x = master.getObjectiveValue(), np.array(master.getSolution().col_value[:n])
                if (value := self._cut(x := core + STEP * (x - core))) < best:
                    core, best = x, value
        # Cuts that are slack at the relaxation's optimum would only slow the MILPs.
        idle = np.flatnonzero(np.array(master.getSolution().row_dual) == 0).astype(np.int32)
        master.deleteRows(len(idle), idle)
        columns, plan = np.arange(n, dtype=np.int32), None
        master.changeColsIntegrality(n, columns, first.integer.astype(np.uint8))
        master.setOptionValue("mip_rel_gap", gap / 2)
        master.setOptionValue("mip_improving_solution_save", True)
        while not lower >= upper - gap * abs(upper):
            if (left := solver.deadline - time.perf_counter()) <= 0:
                break
            master.setOptionValue("time_limit", min(left, SLICE * time_limit))
            if plan is not None:
                master.setSolution(n, columns, plan)
            master.run()
            lower = max(lower, master.getInfo().mip_dual_bound)
            for found in master.getSavedMipSolutions()[-PLANS:]:
                x = np.array(found.col_value[:n])
                if (value := self._cut(x := np.where(first.integer, x.round(), x))) < upper:
                    plan, upper = x, value
        return lower, upper

    def _cut(self, x: Floats) -> float:
        """Add a cut for each hour, and return the cost of x."""
        (count, m), n = self.rhs.shape, len(x)
        by_row = sparse.eye_array(m, format="csr")[self.row]
        sides, rows = self.rhs - (self.on_x * x[self.column]) @ by_row, np.arange(m, dtype=np.int32)
        values, duals = np.empty(count), np.empty((count, m))
        for k in range(count):
            self.sub.changeRowsBounds(m, rows, sides[k], sides[k] + self.spread)
            self.sub.run()
            if self.sub.getModelStatus() != STATUS.kOptimal:
                raise RuntimeError(f"a subproblem ended with {self.sub.getModelStatus()}")
            values[k], duals[k] = self.sub.getObjectiveValue(), self.sub.getSolution().row_dual
        slopes = (duals[:, self.row] * self.on_x) @ sparse.eye_array(n, format="csr")[self.column]
        table = self.weights[:, None] * np.column_stack([slopes, values])
        table = table.reshape(-1, self.hours, n + 1).sum(axis=0)
        cuts = sparse.csr_array(np.hstack([table[:, :n], np.eye(self.hours)]))
        sides, free = table[:, n] + table[:, :n] @ x, np.full(self.hours, np.inf)
        self.master.addRows(self.hours, sides, free, cuts.nnz, cuts.indptr, cuts.indices, cuts.data)
        return float(self.first.c @ x + table[:, n].sum())
