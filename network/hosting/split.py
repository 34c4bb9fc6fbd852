"""The split among several buses that hosts the most, by successive linear programming (SLP).

Losses make the problem non-convex, so this is a local search. `firm` then checks its result.
"""

import numpy as np
from scipy.optimize import linprog

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.hosting.limits import HostingLimits
from gridhedge.network.hosting.search import DIFFERENCE, TOLERANCE, Reach, firm

MAX_ROUNDS = 40


def best_split(limits: HostingLimits, buses: Ints, alone: list[Reach]) -> tuple[Floats, Reach]:
    """`alone` is the firm capacity of each of `buses`. The result is never below the greatest."""
    sizes, units = np.array([own.size for own in alone]), np.eye(len(limits.feeder.buses))[buses]
    best = int(sizes.argmax())
    if len(buses) == 1 or np.isinf(sizes[best]):
        return units[best], alone[best]
    working = {own.case for own in alone}
    starts = np.zeros(len(buses)), np.where(np.arange(len(buses)) == best, sizes, 0.0)
    ends = [_climb(limits, units, start, sizes, working) for start in starts]
    splits = np.array([units[best], *(own @ units / own.sum() for own in ends if own.any())])
    found = firm(limits, splits)
    best = int(np.argmax([own.size for own in found]))
    return splits[best], found[best]


def _climb(
    limits: HostingLimits, units: Floats, x: Floats, alone: Floats, working: set[int]
) -> Floats:
    """Each LP has the limits of the `working` cases, which grow by the most violated one."""
    scale = max(alone.max(), TOLERANCE * limits.scale_mw)
    radius, delta = alone / 2 + 0.01 * scale, DIFFERENCE * scale
    step, moves = np.zeros(len(x)), delta * np.vstack([0 * units[0], units])
    for _ in range(MAX_ROUNDS):
        case = np.array(sorted(working))
        outputs = (x @ units + moves)[:, None] * limits.cases.most[case, None]
        excess = limits.excess(np.tile(case, len(moves)), outputs.reshape(-1, units.shape[1]))
        if (excess[:, -1] > 0).any():  # voltage collapse, where there are no slopes
            x, step, radius = x - step / 2, step / 2, radius / 2
            continue
        excess = excess.reshape(len(moves), -1)
        slopes = (excess[1:] - excess[0]).T / delta
        norm = np.abs(slopes).max(axis=1) * scale
        rows = (excess[0] + np.abs(slopes) @ radius > 0) & (norm > 0)
        A, b = slopes[rows] * scale / norm[rows, None], -excess[0, rows] / norm[rows]
        found = linprog(-np.ones(len(x)), A, b, bounds=np.column_stack([-x, radius]) / scale)
        if found.x is None:
            x, step, radius = x - step / 2, step / 2, radius / 2
            continue
        radius = np.where(found.x * step < 0, radius / 2, radius)
        step = scale * found.x
        x = (x + step).clip(0.0)
        _, violated, by = limits.violations((x @ units)[None])
        count = len(working)
        working.update(violated[np.argsort(-by)[:1]].tolist())
        is_level = abs(step.sum()) <= TOLERANCE * scale and by.max(initial=0.0) <= TOLERANCE
        if is_level and count == len(working):
            break
    return np.where(x > TOLERANCE * x.sum(), x, 0.0)
