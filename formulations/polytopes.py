"""The geometry of a polytope: its extent, its corners, and its farthest point in a direction."""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import sparse

from gridhedge.formulations.copies import largest_in_rows, power_of_two
from gridhedge.kernels.arrays import Floats, Ints, Sparse
from gridhedge.kernels.solvers import Outcome, Program, Session, SolverError

MOST_BASES = 60_000  # choices of rows that are tried as corners
INSIDE = 1e-9  # by which a corner may miss a row, in shares of the polytope's extent


class Shape:
    """A ξ ≤ b, checked to hold some points and to be bounded."""

    def __init__(self, A: Sparse, b: Floats) -> None:
        scale = 1 / power_of_two(largest_in_rows(A))
        self.A: Sparse = A.multiply(scale[:, None]).tocsr()
        self.b: Floats = scale * b
        self.size = A.shape[1]
        extremes = self.farthest(
            np.vstack([np.zeros(self.size), np.eye(self.size), -np.eye(self.size)])
        )
        self.lower: Floats = extremes.min(axis=0)
        self.upper: Floats = extremes.max(axis=0)
        self.inside: Floats = extremes.mean(axis=0)

    def farthest(self, directions: Floats) -> Floats:
        """Return a point that is farthest along each row of `directions`."""
        if "corners" in self.__dict__ and self.corners is not None:
            best: Ints = np.argmax(directions @ self.corners.T, axis=1)
            return self.corners[best]
        free = np.full(self.size, np.inf)
        unit = float(power_of_two(np.median(np.abs(self.b[self.b != 0])) if self.b.any() else 1.0))
        program = Program(
            np.zeros(self.size), self.A, np.full(len(self.b), -np.inf), self.b / unit, -free, free
        )
        points = np.empty_like(directions)
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        with Session(program, "highs", threads=1, options=tight) as session:
            for i, direction in enumerate(directions):
                largest = np.abs(direction).max(initial=0.0)
                session.set_cost(np.arange(self.size), -direction / (largest or 1.0))
                solution = session.solve()
                if solution.interrupted:
                    raise KeyboardInterrupt
                if solution.outcome == Outcome.INFEASIBLE:
                    raise ValueError("the polytope is empty: no ξ has A ξ ≤ b")
                if solution.outcome == Outcome.UNBOUNDED:
                    j = int(np.abs(direction).argmax())
                    side = "upper" if direction[j] > 0 else "lower"
                    raise ValueError(
                        f"the polytope is unbounded: A ξ ≤ b gives ξ[{j}] no {side} limit"
                    )
                if solution.z is None:
                    raise SolverError("HiGHS found no point of a polytope.", session.program())
                points[i] = unit * solution.z
        return points

    @cached_property
    def slack(self) -> Floats:
        """The most room that each row ever has."""
        rows = self.A.toarray()
        least: Floats = (rows * self.farthest(-rows)).sum(axis=1)
        return np.maximum(self.b - least, 0.0)

    @cached_property
    def corners(self) -> Floats | None:
        """Every corner, or None if there are too many choices of rows to try."""
        axes = np.flatnonzero(self.upper > self.lower)
        if math.comb(len(self.b), len(axes)) * max(len(axes) ** 2 / 100, 1) > MOST_BASES:
            return None
        if not len(axes):
            return self.inside[None]
        extent = (self.upper - self.lower)[axes]
        rows = (self.A[:, axes] @ sparse.diags_array(extent)).toarray()
        length = np.linalg.norm(rows, axis=1)
        room = (self.b - self.A @ self.inside)[length > 0] / length[length > 0]
        rows = rows[length > 0] / length[length > 0, None]
        chosen = np.array(list(itertools.combinations(range(len(rows)), len(axes))))
        chosen = chosen[np.linalg.slogdet(rows[chosen])[0] != 0]
        steps = np.linalg.solve(rows[chosen], room[chosen, None])[..., 0]
        with np.errstate(all="ignore"):
            steps = steps[(steps @ rows.T <= room + INSIDE).all(axis=1)]
        steps = steps[np.unique(steps.round(11), axis=0, return_index=True)[1]]
        corners = np.tile(self.inside, (len(steps), 1))
        corners[:, axes] += steps * extent
        return np.clip(corners, self.lower, self.upper)
