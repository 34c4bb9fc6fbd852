"""Flow laws: the rows that carry power between buses.

For a line with P + jQ arriving at its far end, squared current ℓ and squared voltages v,

    sent = P + jQ + (r + jx) ℓ        v_near − v_far = 2 (r P + x Q) + (r² + x²) ℓ.

The linear law sets ℓ = 0. The linearised law replaces P² and Q² in ℓ = (P² + Q²) / v_far by their
tangents at an operating point, each cut off at 0, where it would turn negative.
"""

import itertools
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.network.ceilings import flow_ceilings
from gridhedge.network.expression import Terms
from gridhedge.network.grid import Conductor, Grid
from gridhedge.network.schema import NotNegative, Positive, Table

LOSS_PIECES = 6
FAINT_FLOW = 5e-4  # of the feeder's load: a flow whose losses are left out


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """P, Q and v at the far end of each line, before any regulator, in each period."""

    active: Floats
    reactive: Floats
    voltage: Floats
    losses: Floats  # active and reactive, over all lines


class FlowLaw(Table):
    """The [flow] table."""

    law: Literal["linear", "linearised"] = "linear"
    voltage_min_pu: Positive = 0.95
    voltage_max_pu: Positive = 1.05
    voltage_margin_pu: NotNegative = 0.0
    rating: Literal["polygon", "box"] = "polygon"
    rating_sides: Annotated[int, Field(ge=4, le=256, multiple_of=4)] = 8

    def add_to(
        self, grid: Grid, point: OperatingPoint | None, *, ties: bool, ceilings: bool
    ) -> None:
        """Add the law, without losses if there is no `point`.

        `ties` asks for `grid.ties`. `ceilings` says that no load can be negative.
        """
        low, high = (
            self.voltage_min_pu + self.voltage_margin_pu,
            self.voltage_max_pu - self.voltage_margin_pu,
        )
        if low > high:
            raise ValueError("voltage_min_pu is above voltage_max_pu, or within twice the margin")
        feeder, model = grid.feeder, grid.model
        count, near, far = len(feeder.buses), feeder.line_from, feeder.line_to
        buses, lines = grid.at_buses(np.arange(count)), grid.at_lines(np.arange(count - 1))
        v_far = model.operate(count - 1, -np.inf)
        v = v_far.to(far, count) + feeder.source_voltage_pu**2 * (np.arange(count) == feeder.source)
        P, Q, lost_p, lost_q, drop = _carry(grid, point, high**2 if ceilings else None)
        for name, flow, lost, injection, shunt in (
            ("active power balance", P, lost_p, grid.active, feeder.shunt_mw),
            ("reactive power balance", Q, lost_q, grid.reactive, feeder.shunt_mvar),
        ):
            arriving = flow.to(far, count) - (flow + lost).to(near, count)
            model.require(name, buses, arriving + injection - shunt * v, zero=True)
        boost = _regulate(grid, v_far, high**2)
        model.require("voltage drop", lines, v[near] - drop + boost - v_far, zero=True)
        ends = grid.at_buses(far)
        model.require(f"lowest voltage of {low:g} p.u.", ends, v_far - low**2, kind="limit")
        model.require(f"highest voltage of {high:g} p.u.", ends, high**2 - v_far, kind="limit")
        # A rating is a current, so with losses it is taken at the lowest voltage that a line sees.
        self._limit_flows(
            grid,
            P,
            Q,
            np.minimum(np.sqrt(point.voltage), low) if point else np.ones((1, count - 1)),
        )
        grid.voltage, grid.losses, grid.reactive_losses = v, lost_p.total(), lost_q.total()
        grid.add_yearly(point.losses if point else np.zeros((2, len(grid.timeline.hours))))
        if ties:  # high taps, like low flows, mean low losses
            grid.ties = -1e-2 * boost.total() + (
                grid.losses if point else _squares(grid, P) + _squares(grid, Q)
            )

    def _limit_flows(self, grid: Grid, P: Terms, Q: Terms, voltage: Floats) -> None:
        """A polygon lies inside the circle P² + Q² ≤ S², and the box |P|, |Q| ≤ S around it."""
        present = grid.feeder.rating_mva
        rated, rating = np.flatnonzero(np.isfinite(present)), grid.added_rating
        for other in grid.conductors:
            gain = (other.rating_mva - present[other.lines]) * other.chosen
            rating += gain.to(other.lines, len(present))
        rating = (rating[rated] + present[rated]) * voltage[:, rated]
        sides = 4 if self.rating == "box" else self.rating_sides
        reach = 1.0 if self.rating == "box" else np.cos(np.pi / sides)
        for angle in 2 * np.pi * np.arange(sides // 2) / sides:
            along = round(np.cos(angle), 15) * P[rated] + round(np.sin(angle), 15) * Q[rated]
            for sign in (1, -1):
                room = reach * rating - sign * along
                grid.model.require("rating", grid.at_lines(rated), room, kind="limit")


def _carry(grid: Grid, point: OperatingPoint | None, highest: float | None) -> list[Terms]:
    """Return each line's P, Q, active and reactive loss, and drop in squared voltage.

    Each conductor that a line may have carries a flow of its own, which is 0 unless it is chosen.
    """
    feeder, count = grid.feeder, len(grid.feeder.r_pu)
    replaced = sum((c.chosen.to(c.lines, count) for c in grid.conductors), Terms.zero(count))
    present = Conductor(np.arange(count), feeder.r_pu, feeder.x_pu, feeder.rating_mva, 1 - replaced)
    at = None
    if point:
        faint = FAINT_FLOW * np.hypot(feeder.load_mw, feeder.load_mvar).sum()
        at = np.array([np.where(np.abs(f) > faint, f, 0.0) for f in (point.active, point.reactive)])
    slopes = np.zeros((2, 1, count)) if point is None or at is None else 2 * at / point.voltage
    ceilings = flow_ceilings(grid, slopes, highest) if highest and grid.conductors else None
    totals = [Terms.zero(count)] * 5
    for conductor in (present, *grid.conductors):
        own, flows, current = conductor.lines, [], Terms.zero(len(conductor.lines))
        choices = np.flatnonzero(np.isin(own, replaced.row))
        for part in range(2):
            flow, steep = _flow(grid, conductor, None if at is None else at[part][:, own], choices)
            flows.append(flow)
            current += steep * np.abs(slopes[part][:, own])
            if ceilings and conductor is not present:
                room = ceilings[part][own] * conductor.chosen - flow
                grid.model.require("conductor choice", grid.at_lines(own), room, kind="law")
        r, x = conductor.r_pu, conductor.x_pu
        drop = 2 * (r * flows[0] + x * flows[1]) + (r**2 + x**2) * current
        parts = (*flows, r * current, x * current, drop)
        totals = [total + part.to(own, count) for total, part in zip(totals, parts, strict=True)]
    return totals


def _flow(
    grid: Grid, conductor: Conductor, at: Floats | None, choices: Ints
) -> tuple[Terms, Terms]:
    """Return a flow, and its part beyond half of `at`: there the tangent of its square passes 0."""
    model, own = grid.model, conductor.lines
    flat, steep, sign = model.operate(len(own), -np.inf), Terms.zero(len(own)), np.ones(len(own))
    if at is not None:
        steep, sign = model.operate(len(own)), np.where(at < 0, -1.0, 1.0)
        model.require(
            "losses", grid.at_lines(own), np.abs(at) / 2 * conductor.chosen - flat, kind="law"
        )
    most = (conductor.rating_mva + grid.most_added_rating[own])[choices] * conductor.chosen[choices]
    for room in (most + flat[choices], most - (flat if at is None else steep)[choices]):
        model.require("conductor choice", grid.at_lines(own[choices]), room, kind="law")
    return sign * (flat + steep), steep


def _regulate(grid: Grid, v_far: Terms, highest: float) -> Terms:
    """A tap ratio within 1 ± reach adds between v (1 − 1 / ratio²) at its two ends to v."""
    total = Terms.zero(v_far.size)
    for own in grid.regulators:
        places = grid.at_lines(own.lines)
        for sign in (1, -1):
            share = 1 - (1 + sign * own.reach) ** -2
            for room in (share * v_far[own.lines], share * highest * own.built):
                grid.model.require("regulator range", places, sign * (room - own.boost))
        total += own.boost.to(own.lines, total.size)
    return total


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
