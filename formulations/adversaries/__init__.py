"""One adversary for each kind of uncertainty set."""

from typing import Any

import numpy as np

from gridhedge.formulations.adversaries.base import Adversary
from gridhedge.formulations.adversaries.empirical import SampleAdversary
from gridhedge.formulations.adversaries.wasserstein_free import FreeBallAdversary
from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.problem import TwoStage
from gridhedge.formulations.recourse import Recourse

Uncertainty = Empirical | Wasserstein


def simplest(uncertainty: Any) -> Uncertainty:
    """Return the simplest set with the same risk."""
    if not isinstance(uncertainty, Uncertainty):
        raise ValueError(
            f"uncertainty must be Empirical or Wasserstein, not {type(uncertainty).__name__}"
        )
    if isinstance(uncertainty, Wasserstein):
        box = uncertainty.support
        if not (uncertainty.radius and uncertainty.size) or (
            box and np.all(box.lower == box.upper)
        ):
            return Empirical(uncertainty.samples, uncertainty.weights)
    return uncertainty


def adversary_for(
    problem: TwoStage, recourse: Recourse, uncertainty: Uncertainty, solver: str
) -> Adversary:
    if isinstance(uncertainty, Empirical):
        return SampleAdversary(recourse, uncertainty)
    from gridhedge.formulations.adversaries.wasserstein import BoxBallAdversary

    blocks, box = recourse.blocks, uncertainty.support
    moving = blocks.split(box.upper - box.lower) > 0 if box else blocks.coordinates >= 0
    if len(both := blocks.coordinates[blocks.priced() & moving]):
        raise ValueError(
            f"D makes the cost concave in ξ[{both[0]}], and Wasserstein has no valid bounds for"
            " that; use Empirical, or give a support that holds this coordinate still"
        )
    if box is None:
        return FreeBallAdversary(problem, recourse, uncertainty)
    return BoxBallAdversary(problem, recourse, uncertainty, solver)
