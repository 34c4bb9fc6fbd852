"""The interface between the decomposition methods and an uncertainty or ambiguity set.

An oracle (also called the adversary, or the worst-case subproblem) states its risk as  min cost'a
over auxiliary variables a that satisfy cuts in (x, a). For a fixed plan it returns cuts, a
worst-case distribution and, where it can prove one, an upper bound.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple

import numpy as np

from gridhedge.formulations.recourse.evaluator import Recourse
from gridhedge.formulations.results.result import WorstCase
from gridhedge.formulations.runtime.context import SolverContext
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.recourse.lp import Batch

MAX_RAYS = 24  # feasibility cuts from one response
ROUNDING = 2e-15  # of the terms of a sum


class Effort(IntEnum):
    SEARCH = 0  # cuts, which may not be tight, and any upper bound that costs nothing more
    BOUND = 1  # also a bound that costs a few searches
    PROVE = 2  # the tightest bound that time allows


class Cuts(NamedTuple):
    """on_x x + on_aux a ≥ bound: a feasibility cut if on_aux is zero, else an optimality cut."""

    on_x: Floats
    on_aux: Floats
    bound: Floats

    @classmethod
    def none(cls, x_size: int, aux: int) -> "Cuts":
        return cls(np.zeros((0, x_size)), np.zeros((0, aux)), np.zeros(0))

    @classmethod
    def tangents(cls, x: Floats, values: Floats, gradients: Floats, on_aux: Floats) -> "Cuts":
        """Return on_aux a ≥ values + gradients (x' − x), as cuts in x'."""
        terms = gradients * x
        rounding = ROUNDING * np.abs(terms).sum(axis=1)  # which is large if x is large
        return cls(-gradients, on_aux, values - terms.sum(axis=1) - rounding)

    def joined(self, *others: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, *others, strict=True))) if others else self


@dataclass(frozen=True, eq=False)
class Response:
    """The risk of one plan lies between `value` and `upper`, and the cuts attain `value` there.

    Both are inf if the recourse is infeasible; then `worst_case` holds the cuts' scenarios.
    """

    cuts: Cuts
    value: float
    upper: float
    worst_case: Callable[[], WorstCase]
    policy: object = None  # that proves `upper`, if one does

    @classmethod
    def infeasible(cls, cuts: Cuts, points: Floats) -> "Response":
        """For a plan that has no feasible recourse at `points`."""
        weights = np.full(len(points), 1 / max(len(points), 1))
        return cls(cuts, np.inf, np.inf, lambda: WorstCase(points, weights))

    @classmethod
    def unbounded(cls, x: Floats, aux: int, worst_case: WorstCase) -> "Response":
        """For a plan whose recourse is unbounded below."""
        return cls(Cuts.none(len(x), aux), -np.inf, -np.inf, lambda: worst_case)


class SetOracle(ABC):
    """The worst-case subproblem of one kind of set. Its attributes say what it can do.

    The risk of x is the least  cost'a  over  a ≥ lower  and all of its cuts.
    """

    cost: Floats
    lower: Floats
    stored_name: ClassVar[str]  # checkpoints know the meaning of `a` by it, so it never changes
    parts: Ints | None = None  # of each block, if the parts have worst cases of their own
    can_prove = True  # whether `Effort.PROVE` closes a plan's bounds, given time
    covers_set = True  # whether `Response.upper` holds for all of the set, which PCA prevents
    is_attained = True  # whether a worst distribution exists, as "ccg" needs
    has_final_bound = False  # whether `final_bound` can be tighter than `respond`
    has_tight_cuts = True  # whether its cuts attain the risk, as decomposition needs
    has_extensive_form = False
    has_cheap_rays = False  # whether an infeasible plan takes far less time than a feasible one
    rules: tuple[str, ...] = ()  # the decision rules that it takes

    @abstractmethod
    def respond(self, x: Floats, effort: Effort, tolerance: float) -> Response:
        """Evaluate the risk of a plan. A proof may stop once its bounds are within `tolerance`."""

    def to_keep(self, cuts: Cuts) -> Cuts:
        """What the cuts of one response imply for a warm start."""
        return cuts

    def leaves(self) -> "Sequence[SetOracle]":
        """The oracles of a product's sets, or just this one."""
        return [self]

    def final_bound(self, x: Floats, tolerance: float, context: SolverContext) -> float:
        """An upper bound on all of the set, which may be too slow for any but the final plan.

        Raises `NoRecourse` if x is infeasible in a scenario that the search has left out.
        """
        return self.respond(x, Effort.PROVE, tolerance).upper


def feasibility_cuts(
    recourse: Recourse, x: Floats, block: Ints, points: Floats, batch: Batch, aux: int
) -> tuple[Cuts, Ints]:
    """Cut off x by the most violated Farkas ray of each block, then the second, and so on.

    Returns the cuts and the positions of their points.
    """
    failed = np.flatnonzero(batch.cost == np.inf)
    failed = failed[np.lexsort((-batch.violation[failed], block[failed]))]
    rank = np.arange(len(failed)) - np.searchsorted(block[failed], block[failed])
    chosen = failed[np.lexsort((-batch.violation[failed], rank))][:MAX_RAYS]
    rays = recourse.solve(x, block[chosen], points[chosen], gradients=True)
    real = rays.cost == np.inf  # a point on the boundary may be feasible this time
    on_aux = np.zeros((real.sum(), aux))
    return Cuts.tangents(x, rays.violation[real], rays.gradients[real], on_aux), chosen
