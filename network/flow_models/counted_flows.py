"""The flows less the effect of any losses that the dispatch could inflate.

A convex model bounds each squared current ℓ only from below, so it can burn power to lower a
voltage, a reverse flow or an export. Those limits therefore hold for a second set of flows, which
is linear in the injections (Gan, Li, Topcu and Low, 2015). It counts the losses of one tangent to
ℓ, or none. With u = ℓ − (that tangent at the second set), the sets differ by

    ΔP = Σ (ΔP + r u)     ΔQ = Σ (ΔQ + x u)     over the lines that leave the far end,
    Δv_far = Δv_near + 2 (r ΔP + x ΔQ) + (r² + x²) u,

and the second set is P − ΔP, Q − ΔQ and v + Δv. A tangent lies below ℓ, so that is cautious.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.network.model.expression import ABSENT, Affine
from gridhedge.network.model.grid import Grid


@dataclass(frozen=True, eq=False)
class Excess:
    """Each line's ℓ less its tangent, the tangent's slopes in P and Q, and the impedance."""

    current: Affine
    slopes: tuple[Floats, Floats]
    r_pu: Floats
    x_pu: Floats


class CountedFlows:
    """The second set of flows. Its variables are added only once a limit needs them."""

    def __init__(self, grid: Grid, excess: Excess, v_far: Affine, highest: Floats) -> None:
        """`highest` is the limit on each squared voltage `v_far`."""
        self.grid, self.excess, self.v_far = grid, excess, v_far
        self.most_reverse = _most_reverse(grid, float(highest.max(initial=0.0)))
        self._may_pass = _may_pass(grid, self.most_reverse, highest)

    def voltage(self) -> Affine:
        """v + Δv at each far end where that can pass its limit, and else v."""
        if not self._may_pass.any():
            return self.v_far
        own, other, size = *map(np.flatnonzero, (self._may_pass, ~self._may_pass)), self.v_far.size
        return self._added[3][own].to(own, size) + self.v_far[other].to(other, size)

    def may_reach(self, cos: float, sin: float, sides: int, radius: Floats) -> Mask:
        """Flag the lines whose reverse flow can reach a face of a polygon inside `radius`."""
        flags = np.isfinite(radius) & (min(cos, sin) < 0)
        for own, other, most in zip((cos, sin), (sin, cos), self.most_reverse, strict=True):
            if own < 0:
                nearest = -own * np.cos(np.pi / sides) - abs(other) * np.sin(np.pi / sides)
                flags &= most > max(nearest, 0.0) * np.where(flags, radius, 0.0)
        return np.asarray(flags)

    def relief(self, cos: float, sin: float, lines: Mask) -> Affine:
        """What burning adds to cos P + sin Q through its negative terms, on the flagged lines."""
        own, total = np.flatnonzero(lines), Affine.zero(len(lines))
        for part, share in enumerate((cos, sin)):
            if share < 0 and len(own):
                total += (share * self._added[part][own]).to(own, len(lines))
        return total

    def burnt_in_all(self) -> Affine:
        """The active power that the source supplies beyond that of the second set."""
        return self._added[2]

    @cached_property
    def _added(self) -> tuple[Affine, Affine, Affine, Affine]:
        """ΔP, ΔQ, the source's ΔP, and v + Δv."""
        grid, excess = self.grid, self.excess
        feeder, model, r, x = grid.feeder, grid.model, excess.r_pu, excess.x_pu
        near, far, lines, buses = feeder.line_from, feeder.line_to, len(r), len(feeder.buses)
        has_shunt = ((feeder.shunt_mw != 0) | (feeder.shunt_mvar != 0))[far]
        inner = np.flatnonzero(np.isin(far, near) | has_shunt)
        needed = np.flatnonzero(_sum_beyond(grid, (self._may_pass | has_shunt) * 1.0))
        dP, dQ = (model.operate(len(inner), -np.inf).to(inner, lines) for _ in range(2))
        raised = model.operate(len(needed), -np.inf)
        dv = (raised - self.v_far[needed]).to(far[needed], buses)
        u = excess.current
        if np.any(excess.slopes):  # a variable, or its many terms times r² + x² would spoil scaling
            u = model.operate(lines, -np.inf)
            rest = excess.current + excess.slopes[0] * dP + excess.slopes[1] * dQ - u
            model.require("losses", grid.at_lines(), rest, zero=True)
        drawn = []
        for flow, part, shunt in ((dP, r, feeder.shunt_mw), (dQ, x, feeder.shunt_mvar)):
            drawn.append((flow + part * u).to(near, buses) - shunt * dv)
            rest = flow[inner] - drawn[-1][far[inner]]
            model.require("losses", grid.at_lines(inner), rest, zero=True)
        rest = dv[near] + 2 * (r * dP + x * dQ) + (r**2 + x**2) * u - dv[far]
        model.require("losses", grid.at_lines(needed), rest[needed], zero=True)
        return dP, dQ, drawn[0][feeder.source], raised.to(needed, lines)


def _sum_beyond(grid: Grid, at_far_ends: Floats) -> Floats:
    """For each line, add up over the buses that it feeds."""
    feeder, total = grid.feeder, np.zeros(len(grid.feeder.buses))
    total[feeder.line_to] = at_far_ends
    for near, far in zip(feeder.line_from[::-1], feeder.line_to[::-1], strict=True):
        total[near] += total[far]
    return total[feeder.line_to]


def _most_reverse(grid: Grid, highest: float) -> list[Floats]:
    """The most P and Q that can flow back on each line. A negative load has no known bound."""
    feeder, bounds = grid.feeder, []
    for reactive, injection, shunt in (
        (False, grid.active, feeder.shunt_mw),
        (True, grid.reactive, feeder.shunt_mvar),
    ):
        given = highest * (-shunt).clip(0.0)
        given[injection.row[(injection.y == ABSENT) & (injection.value > 0).any(axis=0)]] = np.inf
        own = (bound for bound in grid.injections if bound.reactive == reactive)
        bounds.append(sum(map(grid.most_beyond, own), _sum_beyond(grid, given[feeder.line_to])))
    return bounds


def _may_pass(grid: Grid, most_reverse: list[Floats], highest: Floats) -> Mask:
    """Flag the lines at whose far end the voltage could pass its limit, if nothing were lost.

    A regulator may raise its voltage up to the limit, but need never raise it further.
    """
    feeder, rise = grid.feeder, np.zeros(len(highest))
    for name, flow in zip(("r_pu", "x_pu"), most_reverse, strict=True):
        impedance = getattr(feeder, name).copy()
        rise[impedance < 0] = np.inf  # across a series capacitor, a load raises the voltage
        for other in grid.conductors:
            impedance[other.lines] = np.maximum(impedance[other.lines], getattr(other, name))
        rise[impedance > 0] += 2 * impedance[impedance > 0] * flow[impedance > 0]
    least = np.zeros(len(highest))
    for own in grid.regulators:
        least[own.lines] = highest[own.lines]
    most = np.full(len(feeder.buses), feeder.source_voltage_pu**2)
    for line, (near, far) in enumerate(zip(feeder.line_from, feeder.line_to, strict=True)):
        most[far] = max(most[near] + rise[line], least[line])
    return most[feeder.line_to] > highest
