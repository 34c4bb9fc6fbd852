"""The best affine rule, modelled in RSOME and solved by the same HiGHS.

RSOME is handed the problem with its flows and voltages already eliminated, as a careful modeller
would write it, and that work is not timed. Its `ro` module is used throughout: an affine rule's
mean cost is its cost at the mean, so the slower `dro` module is not needed.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge.bench.peers.raw_highs import Timed, fastest
from gridhedge.formulations.counterparts.recourse_rows import ONE, System, reduced, stated
from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.formulations.sets.mean_support import MeanSupport
from gridhedge.formulations.sets.polyhedral import Box, Budget
from gridhedge.kernels.base.arrays import Floats, Ints, Sparse
from gridhedge.kernels.solvers import Program


@dataclass
class OnHighs:
    """A solver in RSOME's sense. Its own default is the older HiGHS inside SciPy."""

    gap: float
    threads: int
    clock: Clock
    found: Timed | None = None
    spare: float = 0.0  # seconds that went to the slower algorithms

    def solve(self, formula: Any, *_: Any) -> None:
        kind, before = np.asarray(formula.vtype), self.clock.elapsed()
        program = Program(
            np.ravel(formula.obj),
            sparse.csr_array(formula.linear),
            np.where(formula.sense == 1, formula.const, -np.inf),
            formula.const,
            np.where(kind == "B", np.maximum(formula.lb, 0.0), formula.lb),
            np.where(kind == "B", np.minimum(formula.ub, 1.0), formula.ub),
            kind != "C" if np.any(kind != "C") else None,
        )
        left = self.clock.left()
        self.found = fastest(program, self.gap, math.inf if left is None else left, self.threads)
        self.spare = self.clock.elapsed() - before - self.found.seconds


class AffineRule:
    """Takes a `Box`, or a `MeanSupport` at the nominal point of a `Budget`."""

    def __init__(self, problem: TwoStage, uncertainty: Box | MeanSupport) -> None:
        from rsome import ro

        assert problem.stages is not None
        self._ro, self.first, self.stages = ro, problem.first_stage, problem.stages
        self.points = uncertainty if isinstance(uncertainty, Box) else uncertainty.support
        if isinstance(self.points, Budget):
            self.centre = self.points.nominal
            self.moving = np.flatnonzero(self.points.up + self.points.down)
        else:
            assert isinstance(self.points, Box)
            self.centre, self.moving = 0 * self.points.lower, np.arange(self.points.size)
        whole = stated(find_blocks(problem), problem.y_size, self.centre)
        self.system = reduced(whole, *self.stages, np.inf, self.centre)[0]

    def solve(self, gap: float, time_limit: float, threads: int) -> Timed:
        """Build and solve. Of an LP's algorithms, only the fastest is timed."""
        solver, model = OnHighs(gap, threads, Clock(time_limit)), self._ro.Model()
        first, system, points = self.first, self.system, self.points
        x = model.dvar(len(first.c), "".join(np.where(first.integer, "I", "C")))
        z = model.rvar(len(self.moving))
        if isinstance(points, Budget):
            up, down = model.rvar(len(self.moving)), model.rvar(len(self.moving))
            groups, group = np.unique(points.groups[self.moving], return_inverse=True)
            spent = (group == np.arange(len(groups))[:, None]) * 1.0 @ (up + down)
            moves = z == points.up[self.moving] * up - points.down[self.moving] * down
            within = [moves, up >= 0, down >= 0, up + down <= 1, spent <= points.budget[groups]]
        else:
            assert isinstance(points, Box)
            within = [z >= points.lower, z <= points.upper]
        y, y_stage = model.ldr(len(system.y)), self.stages[0][system.y]
        for stage in np.unique(y_stage):
            if len(seen := np.flatnonzero(self.stages[1][self.moving] <= stage)):
                y[np.flatnonzero(y_stage == stage).tolist()].adapt(z[seen.tolist()])

        cost = (
            first.c @ x + expression(system, system.cost, self.centre, self.moving, x, y, z).sum()
        )
        model.minmax(cost, [z == 0] if isinstance(points, Budget) else within)
        model.st(x >= first.lower, x <= first.upper)
        for sign, side in ((1, first.row_lower), (-1, first.row_upper)):
            if (held := np.isfinite(side)).any():
                model.st(sign * first.A[held].toarray() @ x >= sign * side[held])
        for rows, zero in ((~system.equality, False), (system.equality, True)):
            if rows.any():
                room = expression(system, system.rows[rows], self.centre, self.moving, x, y, z)
                model.st((room == 0 if zero else room >= 0).forall(within))
        model.solve(solver, display=False)
        assert solver.found is not None
        return solver.found._replace(seconds=solver.clock.elapsed() - solver.spare)


def expression(
    system: System, rows: Sparse, centre: Floats, moving: Ints, x: Any, y: Any, z: Any
) -> Any:
    """Some of a system's rows, where the coordinates `moving` of ξ stand at z from `centre`."""
    count, n = len(system.y), int(x.size)
    on_products, each = rows[:, count:].toarray(), np.eye(n + 1)[system.x_index]
    at_centre = on_products * system.products(np.ones(n), centre) @ each
    total = rows[:, :count].toarray() @ y + at_centre[:, :n] @ x + at_centre[:, n]
    moves, place = (
        np.isin(system.xi_index, moving),
        np.searchsorted(moving, system.xi_index),
    )
    if len(own := np.flatnonzero(moves & (system.x_index == ONE))):
        total += on_products[:, own] @ np.eye(len(moving))[place[own]] @ z
    if len(own := np.flatnonzero(moves & (system.x_index != ONE))):
        total += on_products[:, own] @ (x[system.x_index[own].tolist()] * z[place[own].tolist()])
    return total
