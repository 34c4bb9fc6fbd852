"""The SOCP relaxation of the branch flow model,  P² + Q² ≤ v ℓ,  and its polyhedral approximation.

The cone is  ‖(2P, 2Q, v − ℓ)‖ ≤ v + ℓ,  and any error in it is relative to v + ℓ. That would swamp
a small ℓ, so each line's flows are scaled to a base of their own, in which ℓ is about v.
"""

import math

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.feeder.feeder import total_load_mva
from gridhedge.network.flow_models.counted_flows import Excess
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid, RelaxedFlows

NEGLIGIBLE_FLOW = 2e-3  # of the feeder's load: the least that counts as a line's usual flow
LIGHT, HEAVY = 0.25, 2.5  # the flows that a line's unit lies between, over its mean load


def add_socp_relaxation(
    grid: Grid, voltage: Affine, error: float | None
) -> tuple[list[Affine], Excess]:
    """Return each line's P, Q, active and reactive loss, and drop in squared voltage; and its ℓ.

    `voltage` is squared, at the far end. Given an `error`, each cone is replaced by its
    Ben-Tal–Nemirovski outer approximation, with that relative error.
    """
    if grid.conductors:
        raise ValueError('a choice of conductors needs law = "linear" or "linearised"')
    feeder, model, unit = grid.feeder, grid.model, _flow_units(grid)
    p, q, current = (model.operate(len(unit), -np.inf) for _ in range(3))
    bound, apart = 0.5 * (voltage + current), 0.5 * (voltage - current)
    if error is None:
        model.cone("losses", grid.at_lines(), bound, p, q, apart)
    else:
        levels, apparent = tower_levels(error), model.operate(len(unit))
        _tower(grid, p, q, apparent, levels)
        _tower(grid, apparent, apart, bound, levels)
    P, Q, squared, r, x = unit * p, unit * q, unit**2 * current, feeder.r_pu, feeder.x_pu
    grid.relaxed = RelaxedFlows(P, Q, squared, voltage)
    drop = 2 * (r * P + x * Q) + (r**2 + x**2) * squared
    return [P, Q, r * squared, x * squared, drop], Excess(squared, (0 * r, 0 * r), r, x)


def tower_levels(error: float) -> int:
    """The least u for which 1 / cos(π / 2^(u + 1)) − 1 is at most `error`."""
    return max(math.ceil(math.log2(math.pi / math.acos(1 / (1 + error))) - 1 - 1e-12), 1)


def _tower(grid: Grid, a: Affine, b: Affine, bound: Affine, levels: int) -> None:
    """Ben-Tal–Nemirovski for ‖(a, b)‖ ≤ bound: rotate by half the angle, reflect, and repeat."""
    model, lines = grid.model, grid.at_lines()

    def folded(terms: Affine) -> Affine:
        above, below = model.operate(terms.size), model.operate(terms.size)
        model.require("losses", lines, terms - above + below, zero=True)
        return above + below

    along, across = folded(a), folded(b)
    for level in range(1, levels + 1):
        cos, sin = (f(math.pi / 2 ** (level + 1)) for f in (math.cos, math.sin))
        along, across = (cos * along + sin * across).merged(), cos * across - sin * along
        if level < levels:
            across = folded(across)
    # The last reflection needs no variables: the polygon's two nearest faces are equivalent.
    for sign in (1, -1):
        model.require("losses", lines, bound - along * cos - sign * sin * across, kind="physics")


def _flow_units(grid: Grid) -> Floats:
    """The geometric mean of a light flow and of the heaviest, whether from loads or from units."""
    loads = (grid.at_mean(grid.beyond(load)) for load in (grid.load, grid.reactive_load))
    total_load = total_load_mva(grid.feeder) or 1.0
    mean_flow = np.average(np.hypot(*loads), 0, grid.timeline.hours)
    usual = np.maximum(mean_flow, NEGLIGIBLE_FLOW * total_load)
    active = (bound for bound in grid.injections if not bound.reactive)
    given = sum(map(grid.most_beyond, active), np.zeros(len(usual)))
    heaviest = np.maximum(HEAVY * usual, given.clip(max=total_load))
    return np.asarray(np.sqrt(LIGHT * usual * heaviest))
