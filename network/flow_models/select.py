"""The [flow] table, which selects the power-flow formulation, and the constraints all share.

For a line with P + jQ arriving at its far end, squared current ℓ and squared voltages v, the branch
flow model (DistFlow) is

    sent = P + jQ + (r + jx) ℓ        v_near − v_far = 2 (r P + x Q) + (r² + x²) ℓ,

with ℓ = (P² + Q²) / v_far. The study key `law` says how that last equation is made convex:

- "linear": LinDistFlow, which sets ℓ = 0.
- "linearised": tangents around one operating point.
- "conic": the SOCP relaxation, with ≥ for =.
- "polyhedral": the Ben-Tal–Nemirovski approximation of that relaxation.

The last three could burn power. So the limits that this would relieve hold for `CountedFlows`.
"""

import itertools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.common.schema import NotNegative, Positive, Table
from gridhedge.network.feeder.feeder import total_load_mva
from gridhedge.network.flow_models.counted_flows import CountedFlows
from gridhedge.network.flow_models.lindistflow import add_lindistflow
from gridhedge.network.flow_models.linearised_losses import OperatingPoint, add_linearised_losses
from gridhedge.network.flow_models.socp import add_socp_relaxation
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid

LOSS_PIECES = 6
CURRENT_SIDES = 16  # at least, of the polygon that limits a reverse current under cones
SQUARED = "p.u.²"


class FlowTable(Table):
    """The [flow] table."""

    law: Literal["linear", "linearised", "polyhedral", "conic"] = "linear"
    """The flow model. In order: LinDistFlow; losses by successive linearisation; the
    Ben-Tal–Nemirovski approximation; and the SOCP relaxation of the branch flow model."""
    refine: Literal["scenarios", "samples"] | None = None
    """Refines a LinDistFlow plan by the SOCP relaxation: on its worst-case scenarios, or on each
    shifted sample of `"mean_shift"`."""
    cone_error: Annotated[float, Field(ge=1e-9, le=0.1)] = 4e-4
    """The relative error of each cone in the Ben-Tal–Nemirovski approximation."""
    plain_relaxation: bool = False
    """Puts every limit on the flows with losses, as the papers do. The model is smaller, but
    fictitious losses can then relieve a limit, which the output reports."""
    voltage_min_pu: Positive = 0.95
    """The lower voltage limit, at every bus but the source."""
    voltage_max_pu: Positive = 1.05
    """The upper voltage limit, at every bus but the source."""
    voltage_margin_pu: NotNegative = 0.0
    """Tightens both limits in the model, but not in the AC check."""
    rating: Literal["polygon", "box"] = "polygon"
    """A polygon lies inside the rating's circle, and a box limits P and Q separately. `"conic"`
    and `"polyhedral"` limit the current instead."""
    max_loading: Positive = 1.0
    """The share of each rating that may be used."""
    rating_sides: Annotated[int, Field(ge=4, le=256, multiple_of=4)] = 8
    """The number of sides of the polygon; a multiple of 4."""

    def add_to(
        self, grid: Grid, point: OperatingPoint | None, *, ties: bool, bound_flows: bool
    ) -> None:
        """Add the flow model. Linearised losses need an operating `point`.

        `ties` asks for the tie-breaker `grid.ties`. `bound_flows` says that no load is negative.
        """
        low = self.voltage_min_pu + self.voltage_margin_pu
        high = self.voltage_max_pu - self.voltage_margin_pu
        if low > high:
            raise ValueError("voltage_min_pu is above voltage_max_pu, or within twice the margin")
        if self.refine and self.law != "linear":
            raise ValueError('refine starts from law = "linear", and ends with law = "conic"')
        if (self.law != "linear" or self.refine) and not len(grid.feeder.r_pu):
            raise ValueError("a site has no lines, and so no losses; remove law and refine")
        feeder, model, margins = grid.feeder, grid.model, grid.margins
        count, near, far = len(feeder.buses), feeder.line_from, feeder.line_to
        buses, lines = grid.at_buses(), grid.at_lines()
        v_far = model.operate(count - 1, -np.inf)
        v = v_far.to(far, count) + feeder.source_voltage_pu**2 * (np.arange(count) == feeder.source)
        boost, lossy = _regulate(grid, v_far, high**2), self.law != "linear"
        excess, highest = None, (high - margins.highest) ** 2
        if point:
            carried, excess = add_linearised_losses(grid, point)
        elif lossy:
            error = None if self.law == "conic" else self.cone_error
            carried, excess = add_socp_relaxation(grid, v_far - boost, error)
        else:
            carried = add_lindistflow(grid, high**2 if bound_flows else None)
        P, Q, lost_p, lost_q, drop = carried
        active = grid.active
        if margins.losses:
            active -= (margins.losses * grid.load).to(feeder.source, count)
        for name, unit, flow, lost, injection, shunt in (
            ("active power balance", "MW", P, lost_p, active, feeder.shunt_mw),
            ("reactive power balance", "Mvar", Q, lost_q, grid.reactive, feeder.shunt_mvar),
        ):
            arriving = flow.to(far, count) - (flow + lost).to(near, count)
            model.require(name, buses, arriving + injection - shunt * v, zero=True, unit=unit)
        model.require(
            "voltage drop", lines, v[near] - drop + boost - v_far, zero=True, unit=SQUARED
        )
        counted = None
        if excess and not self.plain_relaxation:
            counted = CountedFlows(grid, excess, v_far, highest)
        for name, room in (
            (f"lowest voltage of {low:g} p.u.", v_far - (low + margins.lowest) ** 2),
            (
                f"highest voltage of {high:g} p.u.",
                highest - (counted.voltage() if counted else v_far),
            ),
        ):
            model.require(name, grid.at_buses(far), room, kind="limit", unit=SQUARED)
        # A rating is a current, so with losses it is taken at the lowest voltage that a line sees.
        self._limit_flows(
            grid,
            P,
            Q,
            np.minimum(np.sqrt(point.voltage), low)
            if point
            else np.full((1, count - 1), low if lossy else 1.0),
            counted,
        )
        if counted and grid.relaxed:
            self._limit_reverse_current(grid, counted, low, high)
        if counted and grid.export_room and grid.has_forced_injection:
            name, room = grid.export_room
            source = grid.at_buses(np.array([feeder.source]))
            model.require(name, source, room - counted.burnt_in_all(), kind="limit")
        grid.voltage = v
        if lossy:  # variables of their own, for costs and yearly constraints to refer to
            grid.losses, grid.reactive_losses = model.operate(1, -np.inf), model.operate(1, -np.inf)
            for total, lost in ((grid.losses, lost_p), (grid.reactive_losses, lost_q)):
                model.require("losses", ["all lines"], total - lost.total(), zero=True)
        grid.add_yearly(point.losses if point else np.zeros((2, len(grid.timeline.hours))))
        if ties:  # high taps, like low flows, mean low losses
            for _, one, other in grid.complementary:
                grid.ties += 0.1 * (one + other).total()
            grid.ties += -1e-2 * boost.total() + (
                grid.losses if lossy else _squares(grid, P) + _squares(grid, Q)
            )

    def _limit_flows(
        self, grid: Grid, P: Affine, Q: Affine, voltage: Floats, counted: CountedFlows | None
    ) -> None:
        """A polygon lies inside the circle P² + Q² ≤ S², and the box |P|, |Q| ≤ S around it."""
        present = grid.feeder.rating_mva
        rated, rating = np.flatnonzero(np.isfinite(present)), grid.added_rating
        usable = self.max_loading * (1 - grid.margins.rating)
        if grid.relaxed:  # it has the current itself, which also caps any fictitious losses
            most = (usable * (present + grid.most_added_rating))[rated]
            room = (most**2 - grid.relaxed.current[rated]) * (0.5 / most)
            grid.model.require("rating", grid.at_lines(rated), room, kind="limit", unit="MVA")
            rated = rated[grid.most_added_rating[rated] > 0]
        least = present.copy()
        for other in grid.conductors:
            least[other.lines] = np.minimum(least[other.lines], other.rating_mva)
            gain = (other.rating_mva - present[other.lines]) * other.chosen
            rating += gain.to(other.lines, len(present))
        rating = (rating[rated] + present[rated]) * (usable * voltage)[:, rated]
        sides = 4 if self.rating == "box" else self.rating_sides
        reach = 1.0 if self.rating == "box" else np.cos(np.pi / sides)
        radius = least * usable * voltage.min(axis=0)
        for angle in 2 * np.pi * np.arange(sides // 2) / sides:
            for sign in (1, -1):
                cos, sin = (sign * round(f(angle), 15) for f in (np.cos, np.sin))
                along = cos * P + sin * Q
                if counted:
                    along -= counted.relief(cos, sin, counted.may_reach(cos, sin, sides, radius))
                room = reach * rating - along[rated]
                grid.model.require("rating", grid.at_lines(rated), room, kind="limit", unit="MVA")

    def _limit_reverse_current(
        self, grid: Grid, counted: CountedFlows, low: float, high: float
    ) -> None:
        """Add the backward faces of a polygon, whose size follows a chord of √v."""
        assert grid.relaxed is not None
        flows, sides = grid.relaxed, max(self.rating_sides, CURRENT_SIDES)
        current = self.max_loading * (1 - grid.margins.rating) * grid.feeder.rating_mva
        current[grid.most_added_rating > 0] = np.inf  # those have a whole polygon
        bottom, top = low, high
        for own in grid.regulators:  # the line ends before its regulator
            bottom, top = min(bottom, low / (1 + own.reach)), max(top, high / (1 - own.reach))
        magnitude = (flows.voltage + bottom * top) * (1 / (bottom + top))
        for angle in 2 * np.pi * (np.arange(sides) + 0.5) / sides:
            cos, sin = float(np.cos(angle)), float(np.sin(angle))
            near = counted.may_reach(cos, sin, sides, bottom * current)
            if len(lines := np.flatnonzero(near)):
                along = cos * flows.P + sin * flows.Q - counted.relief(cos, sin, near)
                room = np.cos(np.pi / sides) * current[lines] * magnitude[lines] - along[lines]
                grid.model.require("rating", grid.at_lines(lines), room, kind="limit", unit="MVA")


def _regulate(grid: Grid, v_far: Affine, highest: float) -> Affine:
    """A tap ratio raises v by v (1 − 1 / ratio²), and lies within 1 ± reach."""
    total = Affine.zero(v_far.size)
    for own in grid.regulators:
        places = grid.at_lines(own.lines)
        for sign in (1, -1):
            share = 1 - (1 + sign * own.reach) ** -2
            for room in (share * v_far[own.lines], share * highest * own.built):
                grid.model.require(
                    "regulator range", places, sign * (room - own.boost), unit=SQUARED
                )
        total += own.boost.to(own.lines, total.size)
    return total


def _squares(grid: Grid, flow: Affine) -> Affine:
    """Σ r flow², piecewise linear in segments that double in length up to the total load."""
    feeder, model = grid.feeder, grid.model
    total_load = total_load_mva(feeder) or 1.0
    ends = np.append(0.0, total_load / 2.0 ** np.arange(LOSS_PIECES)[::-1])
    squares, rest = Affine.zero(flow.size), flow
    for start, end in itertools.pairwise(ends):
        for sign in (1, -1):
            piece = model.operate(flow.size, 0.0, end - start if end < total_load else np.inf)
            squares, rest = squares + (start + end) * piece, rest - sign * piece
    model.require("loss estimate", grid.at_lines(), rest, zero=True)
    return (feeder.r_pu * squares).total()
