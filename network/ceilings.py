"""The most power that can flow outwards on each line, as a function of the loads.

A rating would do as the bound that switches off a conductor which is not chosen. But the relaxation
could then send a line's whole flow through a small fraction of a better conductor. These bounds are
what the loads beyond the line can take, with all that assets and the model's losses can add.
"""

import numpy as np

from gridhedge.kernels.arrays import Floats
from gridhedge.network.expression import ABSENT, Terms
from gridhedge.network.grid import Grid


def flow_ceilings(grid: Grid, slopes: Floats, highest: float) -> list[Terms] | None:
    """Bound P and Q for loads that are not negative. None if some draw or loss has no bound.

    `slopes` holds ∂ℓ/∂P and ∂ℓ/∂Q by period and line, and `highest` the greatest squared voltage.
    """
    feeder, width = grid.feeder, len(grid.factors) + 1  # the last place holds a constant
    if any(np.isinf(draw.total) for draw in grid.draws):
        return None
    near, far = feeder.line_from, feeder.line_to
    taken = np.zeros((2, len(grid.timeline.hours), len(feeder.buses), width))
    for part, load, shunt in (
        (0, grid.load, feeder.shunt_mw),
        (1, grid.reactive_load, feeder.shunt_mvar),
    ):
        np.add.at(np.moveaxis(taken[part], 0, -1), (load.row, load.xi), load.value.clip(0.0).T)
        taken[part, ..., ABSENT] += highest * np.maximum(shunt, 0.0)
    drawn = np.zeros((len(grid.draws), len(feeder.buses)))
    for own, draw in zip(drawn, grid.draws, strict=True):
        own[draw.buses] = draw.each
    totals, reactive = (
        np.array([d.total for d in grid.draws]),
        np.array([d.reactive for d in grid.draws], bool),
    )
    impedance, rating = (
        np.array([feeder.r_pu, np.maximum(feeder.x_pu, 0.0)]),
        feeder.rating_mva.copy(),
    )
    for other in grid.conductors:
        impedance[:, other.lines] = np.maximum(impedance[:, other.lines], [other.r_pu, other.x_pu])
        rating[other.lines] = np.maximum(rating[other.lines], other.rating_mva)

    ceiling = np.zeros((2, taken.shape[1], len(near), width))
    for line in range(len(near) - 1, -1, -1):
        ceiling[:, :, line] = taken[:, :, far[line]]
        by_assets = np.minimum(drawn[:, far[line]], totals)
        ceiling[:, :, line, ABSENT] += [[by_assets[~reactive].sum()], [by_assets[reactive].sum()]]
        # ℓ is at most slope × flow. A flow towards the source is bounded by the rating alone.
        slope = slopes[:, :, line, None]
        current = (np.maximum(slope, 0.0) * ceiling[:, :, line]).sum(axis=0)
        backwards = np.maximum(-slope, 0.0).sum(axis=0)[:, 0]
        if backwards.any():
            if np.isinf(rating[line]):
                return None
            current[:, ABSENT] += backwards * (rating + grid.most_added_rating)[line]
        taken[:, :, near[line]] += taken[:, :, far[line]] + impedance[:, line, None, None] * current
        drawn[:, near[line]] += drawn[:, far[line]]
    return [_as_terms(part) for part in ceiling]


def _as_terms(table: Floats) -> Terms:
    line, place = np.nonzero(table.any(axis=0))
    xi = np.where(place == table.shape[2] - 1, ABSENT, place)
    return (Terms.of(len(line), xi=xi) * table[:, line, place]).to(line, table.shape[1])
