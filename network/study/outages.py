"""Ride through an outage that starts in any period.

Each period gets a copy of the islanded grid's variables and rows for every step of the outage. The
first step starts from that period's state of charge, so the plan keeps the reserve that it needs.
The copies cost nothing, and have LinDistFlow for their network.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.model.expression import ABSENT, Affine
from gridhedge.network.model.grid import Grid
from gridhedge.network.study.outage_columns import ahead_column, start_column


def add_outage(grid: Grid, islands: Sequence[Grid], number: int, name: str) -> None:
    """Each step's island has the same first stage, the critical load, and a flow model."""
    model = grid.model
    earlier: Ints | None = None
    for step, island in enumerate(islands):
        columns = model.operate(len(island.model.y_bounds[0]), *island.model.y_bounds).y
        xi, factor = _parameters(grid, island, number, step)

        def moved(
            terms: Affine, y: Ints = columns, xi: Ints = xi, factor: Floats = factor
        ) -> Affine:
            own = np.where(terms.y == ABSENT, ABSENT, y[terms.y])
            return replace(terms, y=own, xi=xi[terms.xi], value=terms.value * factor[:, terms.xi])

        blocks = [(rows, moved(rows.terms)) for rows in island.model.rows]
        for chain in island.model.chains:
            if chain.before is None or not chain.periods.all():
                continue
            if earlier is not None:
                blocks.append((chain.rows, moved(chain.rows.terms) + moved(chain.before, earlier)))
            elif (opening := _opening(grid, island, chain.before)) is not None:
                blocks.append((chain.rows, moved(chain.rows.terms) - opening))
        for rows, terms in blocks:
            model.rows.append(replace(rows, name=f"{rows.name} in an {name}", terms=terms))
        earlier = columns


def _opening(grid: Grid, island: Grid, before: Affine) -> Affine | None:
    """What a battery holds as the period starts. No ramp limits the first step."""
    for own, theirs in zip(grid.stores, island.stores, strict=True):
        if np.array_equal(theirs.stored.y, before.y):
            return own.opening
    return None


def _parameters(grid: Grid, island: Grid, number: int, step: int) -> tuple[Ints, Floats]:
    """For each of the island's parameters, and last for none: its place in ξ, and a factor.

    A model without the real days takes the highest load and the lowest output that any has.
    """
    parameters, history = grid.parameters, grid.timeline.history
    xi, factor = (
        np.full(len(island.parameters) + 1, ABSENT),
        np.ones((1, len(island.parameters) + 1)),
    )
    for own, place in island.parameters.listed.items():
        if own.role not in ("load", "output"):
            continue
        name = ahead_column(own.column, number, step)
        if parameters.has_real_days:
            xi[place] = parameters.use(name, "calendar", [name]).xi[0]
            continue
        values, flags = (
            history[..., parameters.history.columns.index(column)]
            for column in (name, start_column(number))
        )
        sign = 1.0 if own.role == "load" and not own.column.endswith("fed in") else -1.0
        worst = np.where(flags > 0, sign * values, -np.inf).max(axis=0)
        factor = factor * np.ones((len(worst), 1))
        factor[:, place] = np.where(np.isfinite(worst), sign * worst, 0.0)
    return xi, factor
