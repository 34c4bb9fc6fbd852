"""The branch flow model with losses linearised at an operating point.

In ℓ = (P² + Q²) / v, v is fixed at the operating point, and each square becomes the maximum of a
few tangents: at the point, at a heavier load, and at 0, where the others would turn negative.
Capacitors change Q by more than its own size, so Q² also has tangents at the uncompensated value
and at a reverse flow. Without those, overcompensation would cause no losses in the model, and
successive linearisation would oscillate.

A change of conductor enters to first order: its change of impedance multiplies the flows of the
operating point, adjusted for the loads. That needs no big-M, and keeps the LP relaxation tight.
The model is exact at the operating point, which successive linearisation moves to the plan.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.feeder.feeder import total_load_mva
from gridhedge.network.flow_models.counted_flows import Excess
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid

NEGLIGIBLE_FLOW = 5e-4  # of the feeder's load: a flow whose losses are left out
HEAVY = 0.35  # of the load beyond a line: a second tangent there keeps heavy hours' losses close
NEAR = -0.4, -0.12, 0.12, 0.4  # of a line's apparent flow: from the point to the fine tangents
REVERSE = 0.3  # of the reactive load behind the line that leaves the source


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Each line's impedance, and by period P, Q and v at its far end, before any regulator."""

    active: Floats
    reactive: Floats
    voltage: Floats
    losses: Floats  # active and reactive, over all lines
    r_pu: Floats
    x_pu: Floats
    is_fine: bool = False  # whether flows that the dispatch can steer get more tangents


def add_linearised_losses(grid: Grid, point: OperatingPoint) -> tuple[list[Affine], Excess]:
    """Return each line's P, Q, active and reactive loss, and drop in squared voltage.

    Also returns by how much ℓ exceeds its tangent at the point.
    """
    feeder, count = grid.feeder, len(point.r_pu)
    loads = [grid.beyond(load) for load in (grid.load, grid.reactive_load)]
    usual_p, usual_q = map(grid.at_mean, loads)
    more_p, more_q = loads[0] - usual_p, loads[1] - usual_q
    head = np.arange(count)  # the line by which each is fed from the source
    feeding = dict(zip(feeder.line_to.tolist(), range(count), strict=True))
    for line, near in enumerate(feeder.line_from.tolist()):
        head[line] = head[feeding.get(near, line)]
    touches = (
        [point.active, point.active + HEAVY * usual_p],
        [point.reactive, usual_q, -REVERSE * np.abs(usual_q[:, head])],
    )
    (P, squared_p), (Q, squared_q) = (
        _squares(grid, own, _near(grid, point, reactive)) for reactive, own in enumerate(touches)
    )
    current = (squared_p + squared_q) * (1 / point.voltage)
    p, q = (_unless_negligible(grid, own) for own in (point.active, point.reactive))
    slopes = 2 * p / point.voltage, 2 * q / point.voltage
    above = squared_p + squared_q - 2 * p * P - 2 * q * Q + (p**2 + q**2)
    excess = Excess(_without_noise(above) * (1 / point.voltage), slopes, point.r_pu, point.x_pu)

    at_p, at_q = more_p + point.active, more_q + point.reactive
    at_current = ((at_p + more_p) * point.active + (at_q + more_q) * point.reactive) * (
        1 / point.voltage
    )

    def effects(r: Floats, x: Floats, P: Affine, Q: Affine, current: Affine) -> list[Affine]:
        return [r * current, x * current, 2 * (r * P + x * Q) + (r**2 + x**2) * current]

    def change(old: tuple[Floats, Floats], new: tuple[Floats, Floats]) -> list[Affine]:
        before, after = (effects(*z, at_p, at_q, at_current) for z in (old, new))
        return [b - a for a, b in zip(before, after, strict=True)]

    totals, present = effects(point.r_pu, point.x_pu, P, Q, current), (feeder.r_pu, feeder.x_pu)
    if grid.conductors:
        parts = [totals, change((point.r_pu, point.x_pu), present)]
        for other in grid.conductors:
            r, x = feeder.r_pu.copy(), feeder.x_pu.copy()
            r[other.lines], x[other.lines] = other.r_pu, other.x_pu
            parts.append(
                [
                    (part[other.lines] * other.chosen).to(other.lines, count)
                    for part in change(present, (r, x))
                ]
            )
        totals = [Affine.joined(own) for own in zip(*parts, strict=True)]
    return [P, Q, *totals], excess


def _near(grid: Grid, point: OperatingPoint, reactive: int) -> tuple[Ints, list[Floats]]:
    """The lines whose flow the dispatch can steer both ways, and their fine tangents.

    Such a flow comes to rest on a kink, between two tangents, so these must lie close together.
    """
    bounds = [own for own in grid.withdrawals if own.reactive == reactive and own.total < np.inf]
    reach = sum(map(grid.most_beyond, bounds), np.zeros(len(point.r_pu))) * point.is_fine
    flow = point.reactive if reactive else point.active
    size = np.hypot(point.active, point.reactive)
    return np.flatnonzero(reach), [flow + share * size for share in NEAR]


def _unless_negligible(grid: Grid, flow: Floats) -> Floats:
    return np.where(np.abs(flow) > NEGLIGIBLE_FLOW * total_load_mva(grid.feeder), flow, 0.0)


def _without_noise(terms: Affine) -> Affine:
    """Add up like terms, and clear those that cancel but for rounding."""
    merged, sizes = terms.merged(), replace(terms, value=np.abs(terms.value)).merged().value
    return replace(merged, value=np.where(np.abs(merged.value) > 1e-12 * sizes, merged.value, 0.0))


def _squares(
    grid: Grid, touches: list[Floats], near: tuple[Ints, list[Floats]]
) -> tuple[Affine, Affine]:
    """Return a flow on each line, and its square. Some lines have the tangents `near` too."""
    count, (fine, more) = len(grid.feeder.r_pu), near
    flows = squares = Affine.zero(count)
    for lines, own in ((np.setdiff1d(np.arange(count), fine), touches), (fine, touches + more)):
        if len(lines):
            flow, square = _square(grid, lines, [at[:, lines] for at in own])
            flows, squares = flows + flow.to(lines, count), squares + square.to(lines, count)
    return flows, squares


def _square(grid: Grid, lines: Ints, touches: list[Floats]) -> tuple[Affine, Affine]:
    """Return a flow on some lines, and the greatest of its square's tangents at 0 and `touches`."""
    model, count = grid.model, len(lines)
    at = np.sort([0 * touches[0], *(_unless_negligible(grid, own) for own in touches)], axis=0)
    kinks = (at[:-1] + at[1:]) / 2
    below = model.operate(count)
    flow, square = kinks[0] - below, at[0] * at[1] - 2 * at[0] * below
    for k in range(1, len(at)):
        piece = model.operate(count)
        if k < len(kinks):
            width = kinks[k] - kinks[k - 1]
            model.require("losses", grid.at_lines(lines), width - piece, kind="physics")
        flow, square = flow + piece, square + 2 * at[k] * piece
    return flow, square
