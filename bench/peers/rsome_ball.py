"""A Wasserstein plan in RSOME, under a rule that is affine in ξ and in the distance it has moved.

RSOME's `dro` module would give every row multipliers for the whole day. So the model is written
hour by hour in its `ro` module, with flows and voltages eliminated beforehand and untimed.
"""

from dataclasses import replace

import numpy as np

from gridhedge.bench.peers.hour import Hour
from gridhedge.bench.peers.raw_highs import Timed
from gridhedge.bench.peers.rsome_rule import OnHighs, expression
from gridhedge.formulations.counterparts.recourse_rows import reduced, stated
from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.formulations.sets.sample_based import Wasserstein


class AffineBall:
    def __init__(self, problem: TwoStage, ball: Wasserstein) -> None:
        import rsome  # noqa: F401  (so that its absence is reported before any timing)

        self.first, self.ball, self.hour = problem.first_stage, ball, Hour(problem)
        one = problem.changed(periods=(replace(problem.periods[0], weight=1.0),))
        centre = self.hour.points(ball.samples).mean(axis=0)
        whole = stated(find_blocks(one), one.y_size, centre)
        self.system = reduced(whole, np.zeros(one.y_size), 0 * centre, np.inf, centre)[0]

    def solve(self, gap: float, time_limit: float, threads: int) -> Timed:
        from rsome import norm, ro

        solver, model = OnHighs(gap, threads, Clock(time_limit)), ro.Model()
        first, system, ball = self.first, self.system, self.ball
        assert ball.support is not None
        points = self.hour.points(ball.samples)
        sides = ball.support.lower, ball.support.upper, ball.scale
        lower, upper, scale = (self.hour.points(np.tile(own, len(ball.samples))) for own in sides)
        x = model.dvar(len(first.c), "".join(np.where(first.integer, "I", "C")))
        price, theta = model.dvar(), model.dvar(len(points))
        z, moved, every = model.rvar(points.shape[1]), model.rvar(), np.arange(points.shape[1])
        weights = self.hour.weights(len(ball.samples))
        model.min(first.c @ x + ball.radius * price + theta.sum() * (1 / len(ball.samples)))
        model.st(x >= first.lower, x <= first.upper, price >= 0)
        for t, point in enumerate(points):
            within = [z >= lower[t] - point, z <= upper[t] - point, norm(scale[t] * z, 1) <= moved]
            y = model.ldr(len(system.y))
            y.adapt(z)
            y.adapt(moved)
            cost = expression(system, system.cost, point, every, x, y, z).sum()
            hours = weights[t] * len(ball.samples)
            model.st((hours * cost - price * moved <= theta[t]).forall(within))
            for rows, zero in ((~system.equality, False), (system.equality, True)):
                if rows.any():
                    room = expression(system, system.rows[rows], point, every, x, y, z)
                    model.st((room == 0 if zero else room >= 0).forall(within))
        model.solve(solver, display=False)
        assert solver.found is not None
        return solver.found
