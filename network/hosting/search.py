"""The greatest size along a split: shares of the new capacity by bus, which add up to 1."""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.hosting.limits import NOISE, HostingLimits

TOLERANCE = 1e-5  # relative, on a size
INSIDE = 1 - 1e-6  # the share of a step that is taken, so that it ends within the limit
DIFFERENCE = 1e-4  # the relative step of a finite difference
UNLIMITED = 1e6  # times the feeder's load
MAX_STEPS = 100
BATCH = 500_000  # searches × buses


class Reach(NamedTuple):
    """A size in MW, with the case and the limit that bind. An infinite size has neither."""

    size: float
    case: int
    limit: int


def headroom(limits: HostingLimits, case: Ints, splits: Floats) -> tuple[Floats, Ints]:
    """For each case and its split, the output at which a limit is first reached, and that limit.

    Voltages and the export are concave in the output, so a limit can be passed and then kept again.
    A Newton step from below never jumps over that. It can overshoot a convex limit, such as a
    rating, and then the chord gives the next trial. Every result has passed the power flow.
    """
    if len(case) > 1 and splits.size > BATCH:
        halves = zip(np.array_split(case, 2), np.array_split(splits, 2), strict=True)
        sizes, names = zip(*(headroom(limits, *own) for own in halves), strict=True)
        return np.concatenate(sizes), np.concatenate(names)
    scale, collapse = limits.scale_mw, len(limits.kind) - 1
    low, trial, high = np.zeros(len(case)), np.zeros(len(case)), np.full(len(case), np.inf)
    at_low, binding = np.zeros((len(case), collapse + 1)), np.zeros(len(case), int)
    passed, live = binding.copy(), np.arange(len(case))
    for _ in range(MAX_STEPS):
        size = trial[live]
        delta = DIFFERENCE * (size + 0.1 * scale)
        outputs = np.vstack([own[:, None] * splits[live] for own in (size, size + delta)])
        excess, ahead = np.split(limits.excess(np.tile(case[live], 2), outputs), 2)
        holds, done = (excess.max(axis=1) <= 0) | (size == 0), np.zeros(len(live), bool)

        own, step, limit = live[holds], *_to_zero(excess[holds], ahead[holds])
        low[own], at_low[own], binding[own] = size[holds], excess[holds], limit
        step = np.minimum(step * delta[holds], 3 * low[own] + 10 * scale)
        near = np.where(limit == collapse, delta[holds], TOLERANCE * (low[own] + 0.1 * scale))
        done[holds] = (step <= near) | (low[own] > UNLIMITED * scale)
        newton = low[own] + INSIDE * step
        trial[own] = np.where(newton < high[own], newton, (low[own] + high[own]) / 2)

        own = live[~holds]
        share, passed[own] = _to_zero(at_low[own], excess[~holds])
        high[own] = size[~holds]
        trial[own] = low[own] + INSIDE * share.clip(0.01, 1.0) * (high[own] - low[own])

        closed = ~done & (high[live] - low[live] <= TOLERANCE * (low[live] + 0.1 * scale))
        binding[live[closed]] = passed[live[closed]]
        if not len(live := live[~(done | closed)]):
            break
    return np.where(low > UNLIMITED * scale, np.inf, low), binding


def firm(limits: HostingLimits, splits: Floats) -> list[Reach]:
    """For each split, the greatest capacity that needs no curtailment.

    A few likely cases give a size. Cases that violate a limit at that size then reduce it, until a
    check of all cases finds none.
    """
    cases, count = limits.cases, len(splits)
    size, (binds, limit) = np.full(count, np.inf), np.zeros((2, count), int)

    def reduce(row: Ints, case: Ints) -> None:
        room, own = headroom(limits, case, splits[row])
        room /= cases.most[case]
        best = _least_of_each(row, room)
        row = row[best]
        size[row] = np.minimum(room[best], INSIDE * size[row])
        binds[row], limit[row] = case[best], own[best]

    seeds = likely_cases(limits)
    reduce(np.arange(count).repeat(len(seeds)), np.tile(seeds, count))
    unchecked = np.flatnonzero(np.isfinite(size))
    while len(unchecked):
        row, case, excess = limits.violations(size[unchecked, None] * splits[unchecked])
        row = unchecked[row]
        unchecked = np.unique(row)
        while len(row):
            worst = _least_of_each(row, -excess)
            reduce(row[worst], case[worst])
            excess = limits.worst(np.nan_to_num(size, posinf=0)[:, None] * splits, row, case)
            left = excess > NOISE
            row, case, excess = row[left], case[left], excess[left]
    return list(map(Reach, size.tolist(), binds.tolist(), limit.tolist()))


def curtailed(limits: HostingLimits, split: Floats, share: float) -> Reach:
    """The greatest capacity that loses at most `share` of each year's energy to the limits.

    All buses are curtailed in proportion. The case that binds is the first to need curtailment.
    """
    cases, order = limits.cases, limits.producing
    room, limit = np.full(len(cases.most), np.inf), np.zeros(len(cases.most), int)
    known, new = np.zeros(len(room), bool), order[: len(order) // 8 + 1]

    def holds(size: float) -> bool:
        # The energy lost, less what may be, is convex in the output, and so greatest at an end.
        outputs = size * np.array([cases.least[order], cases.most[order]])
        lost = ((outputs - room[order]).clip(0.0) - share * outputs).max(axis=0)
        return bool(np.bincount(cases.year[order], cases.weights[order] * lost).max() <= 0)

    while len(new):
        room[new], limit[new] = headroom(limits, new, np.tile(split, (len(new), 1)))
        known[new], low, high = True, 0.0, UNLIMITED * limits.scale_mw
        if holds(high):
            low, new = np.inf, order[~known[order]]
            continue
        while high - low > TOLERANCE * (low + TOLERANCE * limits.scale_mw):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        violated = limits.violations(low * split[None])[1]
        new = violated[~known[violated]].astype(np.intp)
    first = order[np.argmin(room[order] / cases.most[order])]
    return Reach(low, int(first), int(limit[first]))


def likely_cases(limits: HostingLimits) -> Ints:
    """Those with much output and little load, for several sizes of the generation."""
    cases, order = limits.cases, limits.producing
    load = cases.low[:, : len(limits.feeder.buses)].sum(axis=1)[order]
    room = load - load.min() + limits.scale_mw * np.array([[0.1], [0.5], [2.0], [100.0]])
    return np.unique(order[np.argmin(room / cases.most[order], axis=1)])


def _to_zero(here: Floats, there: Floats) -> tuple[Floats, Ints]:
    """How far along the line from `here` through `there` an excess first is 0, and which."""
    rise = there - here
    steps = np.divide(-here, rise, out=np.full(rise.shape, np.inf), where=rise > NOISE)
    return steps.min(axis=1).clip(0.0), steps.argmin(axis=1)


def _least_of_each(group: Ints, values: Floats) -> Ints:
    order = np.lexsort((values, group))
    return order[np.unique(group[order], return_index=True)[1]]
