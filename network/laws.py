"""Flow laws: the rows that carry power between buses."""

import itertools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.network.expression import Terms
from gridhedge.network.grid import Grid
from gridhedge.network.schema import Positive, Table

LOSS_PIECES = 6


class FlowLaw(Table):
    """The [flow] table."""

    law: Literal["linear"] = "linear"
    voltage_min_pu: Positive = 0.95
    voltage_max_pu: Positive = 1.05
    rating: Literal["polygon", "box"] = "polygon"
    rating_sides: Annotated[int, Field(ge=4, multiple_of=4)] = 8

    def add_to(self, grid: Grid, *, losses: bool = False) -> None:
        """Add linear DistFlow, in squared voltage and without losses.

        With `losses`, `grid.losses` becomes a convex stand-in for Σ r (P² + Q²), for breaking ties.
        """
        if self.voltage_min_pu > self.voltage_max_pu:
            raise ValueError("voltage_min_pu is above voltage_max_pu")
        feeder, model = grid.feeder, grid.model
        count, near, far = len(feeder.buses), feeder.line_from, feeder.line_to
        buses, lines = grid.at_buses(np.arange(count)), grid.at_lines(np.arange(count - 1))
        P, Q, v_far = (model.operate(count - 1, -np.inf) for _ in range(3))
        v = v_far.to(far, count) + feeder.source_voltage_pu**2 * (np.arange(count) == feeder.source)

        for name, flow, injection, shunt in (
            ("active power balance", P, grid.active, feeder.shunt_mw),
            ("reactive power balance", Q, grid.reactive, feeder.shunt_mvar),
        ):
            arriving = flow.to(far, count) - flow.to(near, count)
            model.require(name, buses, arriving + injection - shunt * v, zero=True)
        drop = 2 * (feeder.r_pu * P + feeder.x_pu * Q)
        model.require("voltage drop", lines, v[near] - v_far - drop, zero=True)
        ends = grid.at_buses(far)
        low, high = self.voltage_min_pu, self.voltage_max_pu
        model.require(f"lowest voltage of {low:g} p.u.", ends, v_far - low**2)
        model.require(f"highest voltage of {high:g} p.u.", ends, high**2 - v_far)
        self._limit_flows(grid, P, Q)
        if losses:
            grid.losses = _squares(grid, P) + _squares(grid, Q)

    def _limit_flows(self, grid: Grid, P: Terms, Q: Terms) -> None:
        """A polygon lies inside the circle P² + Q² ≤ S², and the box |P|, |Q| ≤ S around it."""
        rated = np.flatnonzero(np.isfinite(grid.feeder.rating_mva))
        rating = grid.added_rating[rated] + grid.feeder.rating_mva[rated]
        sides = 4 if self.rating == "box" else self.rating_sides
        reach = 1.0 if self.rating == "box" else np.cos(np.pi / sides)
        for angle in 2 * np.pi * np.arange(sides // 2) / sides:
            along = round(np.cos(angle), 15) * P[rated] + round(np.sin(angle), 15) * Q[rated]
            for sign in (1, -1):
                grid.model.require("rating", grid.at_lines(rated), reach * rating - sign * along)


def _squares(grid: Grid, flow: Terms) -> Terms:
    """Σ r flow², by chords that double in length up to the feeder's whole load."""
    feeder, model = grid.feeder, grid.model
    whole = float(np.hypot(feeder.load_mw, feeder.load_mvar).sum()) or 1.0
    ends = np.append(0.0, whole / 2.0 ** np.arange(LOSS_PIECES)[::-1])
    squares, rest = Terms.zero(flow.size), flow
    for start, end in itertools.pairwise(ends):
        for sign in (1, -1):
            piece = model.operate(flow.size, 0.0, end - start if end < whole else np.inf)
            squares, rest = squares + (start + end) * piece, rest - sign * piece
    model.require("loss estimate", grid.at_lines(np.arange(flow.size)), rest, zero=True)
    return (feeder.r_pu * squares).total()
