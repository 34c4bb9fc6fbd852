"""Q(x, ξ) block by block."""

from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from gridhedge.formulations.model.blocks import Blocks, find_blocks
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.recourse.kept_bases import KeptBases
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.formulations.runtime.executor import Workers, new_name
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.base.jit import run_each
from gridhedge.kernels.recourse.lp import Batch, RecourseLP, Sums
from gridhedge.kernels.recourse.socp import ConicRecourse

SLICE_WORK = 1e9  # points × the work of one, between two looks at the clock
PIVOT_WORK = 5.0  # nanoseconds for each variable
HEAVY = 2000  # entries of an LP whose solve outlasts the Python around it
WORKER_WORK = 2e7  # the least that repays a trip to a worker
SLICE_POINTS = 1 << 16


class NoRecourse(Exception):
    """Some scenarios have no feasible recourse. Any arguments are the blocks, points and batch."""


class _Piece(NamedTuple):
    """The results for some points. Its sums are those of the `groups`, or else of all."""

    members: Ints
    batch: Batch
    groups: Ints | None = None


class Recourse:
    """The recourse problems of all blocks, warm from call to call. Integer y are relaxed."""

    def __init__(
        self,
        blocks: Blocks,
        threads: int,
        clock: Clock | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.blocks, self.threads, self.clock = blocks, threads, clock or Clock()
        self.workers, self._name = workers, new_name()
        self._is_heavy = blocks.families[0].F.nnz >= HEAVY
        self._keeps_bases = self._is_heavy and not blocks.has_cones
        self._duality_gap = np.zeros(len(blocks))
        self._lps: dict[int, RecourseLP | ConicRecourse] = {}

    def for_problem(self, problem: TwoStage) -> "Recourse":
        """An evaluator of a derived problem, with the same threads and clock."""
        return Recourse(find_blocks(problem), self.threads, self.clock)

    def start_like(self, other: "Recourse") -> None:
        """Before the first solve, take the bases of a problem that has the same shape."""
        if len(other.blocks.families) == len(self.blocks.families) and not self.blocks.has_cones:
            for index, theirs in other._lps.items():
                self.clock.check()
                self.linear_program(index).start_like(cast(RecourseLP, theirs), 0)

    def _lp(self, index: int) -> RecourseLP | ConicRecourse:
        if index not in self._lps:
            family, sizes = self.blocks.families[index], (self.blocks.x_size, self.blocks.width)
            data = family.F, family.equality, family.y_bounds, family.terms, sizes
            conic = self.blocks.has_cones
            self._lps[index] = (
                ConicRecourse(*data, family.cones) if conic else RecourseLP(*data, family.Fxi)
            )
        return self._lps[index]

    @property
    def pivot_work(self) -> float:
        """Of one pivot on the largest block, as `Clock.work` counts it."""
        return PIVOT_WORK * (100 + max(own.variables for own in self._linear_programs))

    @cached_property
    def _linear_programs(self) -> list[RecourseLP]:
        return [self.linear_program(own) for own in range(len(self.blocks.families))]

    def linear_program(self, family: int) -> RecourseLP:
        """The kernel of a family without cones."""
        return cast(RecourseLP, self._lp(family))

    def solve(
        self,
        x: Floats,
        block: Ints,
        points: Floats,
        *,
        sums: Sums | None = None,
        slots: Ints | None = None,
        kept: KeptBases | None = None,
        **wanted: bool,
    ) -> Batch:
        """Solve block `block[k]` at `points[k]`. `wanted` names further fields of the batch.

        Duals and y are padded with zeros to the size of the largest block. On a heavy LP each
        of the `slots` keeps a basis, for a point that returns with another plan. `kept` does so
        for every point, and must come with the same points each time.
        """
        shared = None if slots is not None else self._by_workers(x, block, points, sums, wanted)
        if shared is None and kept and not self.blocks.has_cones:
            for family in range(len(self._lps), len(self.blocks.families)):
                self.clock.check()  # each takes a while to scale
                self._lp(family)
            lps = self._linear_programs
            variables, before = max(lp.variables for lp in lps), sum(lp.pivots for lp in lps)
            bases = kept.lend(len(block), variables) if len(block) > 1 else None
            shared = self._here(x, block, points, sums, slots, wanted, bases)
            pivots = kept.took((sum(lp.pivots for lp in lps) - before) / len(block))
            self.clock.work += len(block) * (pivots + 0.3) * self.pivot_work
        batch = shared or self._here(x, block, points, sums, slots, wanted)
        if self.blocks.has_cones:
            np.maximum.at(self._duality_gap, block, batch.duality_gap)
        return batch

    @cached_property
    def without_cones(self) -> "Recourse":
        """The LP relaxation, which is far faster. Where that is infeasible, so is the recourse."""
        own = Recourse(self.blocks, self.threads, self.clock)
        families = range(len(self.blocks.families))
        own._lps = {index: cast(ConicRecourse, self._lp(index)).linear for index in families}
        return own

    def solve_feasible(self, x: Floats, block: Ints, points: Floats, **options: Any) -> Batch:
        """Like `solve`, but raises `NoRecourse` if the recourse is infeasible at any point."""
        batch = self.solve(x, block, points, **options)
        if np.any(batch.cost == np.inf):
            raise NoRecourse(block, points, batch)
        return batch

    @property
    def is_polyhedral(self) -> bool:
        """Whether an LP can bound the cost closely: no cone was active at the last points."""
        return not self.blocks.has_cones or all(
            isinstance(own, ConicRecourse) and own.cones_are_inactive for own in self._lps.values()
        )

    def take_duality_gap(self) -> float:
        """The greatest duality gap of any Q(x, ξ) since the last call.

        Costs are dual objective values, so an upper bound that is made of them must add this.
        """
        duality_gap, self._duality_gap = self._duality_gap, np.zeros(len(self.blocks))
        return float(duality_gap.sum())

    def _here(
        self,
        x: Floats,
        block: Ints,
        points: Floats,
        sums: Sums | None,
        slots: Ints | None,
        wanted: dict[str, bool],
        bases: Ints | None = None,
    ) -> Batch:
        family = self.blocks.family[block]
        slot = slots if slots is not None and self._keeps_bases else 0 * family
        groups = [np.arange(len(block))]
        if len(self.blocks.families) > 1 or slot.any():
            order = np.lexsort((slot, family))
            groups = np.split(
                order, np.flatnonzero(np.diff(family[order]) | np.diff(slot[order])) + 1
            )
        for own in np.unique(family[[members[0] for members in groups if len(members)]]):
            self.clock.check()
            self._lp(int(own))  # before any thread can ask for it
        # Threads share out the families if there are many, and else the points of each.
        lanes = self.threads if len(groups) >= 4 * self.threads and self._is_heavy else 1

        def work(lane: int) -> list[_Piece]:
            pieces: list[_Piece] = []
            threads, last = self.threads // lanes, None
            for members in groups[lane::lanes]:
                index, own_slot = (
                    int(a[members[0]]) if len(members) else 0 for a in (family, slot)
                )
                lp = self._lp(index)
                if isinstance(lp, RecourseLP) and isinstance(last, RecourseLP):
                    lp.start_like(last, own_slot)
                last = lp
                step = threads * min(max(int(SLICE_WORK) // lp.work, 1), SLICE_POINTS)
                if len(members) > step:  # so that each slice holds neighbours
                    variants = self.blocks.variant[block[members]]
                    keys = np.ascontiguousarray(points[members]), variants
                    members = members[lp.order(*keys)]
                for start in range(0, max(len(members), 1), step):
                    self.clock.check()
                    k = members[start : start + step]
                    own, summed = sums, None
                    if sums and len(k) < len(block):  # which may touch few of the groups
                        summed, group = _distinct(sums.group[k])
                        own = Sums(group, sums.share[k], len(summed))
                    variants = self.blocks.variant[block[k]]
                    place: dict[str, Any] = {"threads": threads, "slot": own_slot}
                    place |= {"seconds": self.clock.left(), **wanted}
                    if bases is not None:
                        place["bases"] = bases[k, : cast(RecourseLP, lp).variables]
                    try:
                        batch = lp.solve(
                            x,
                            points if len(k) == len(block) else points[k],
                            variants,
                            sums=own,
                            **place,
                        )
                    except TimeoutError:
                        raise OutOfTime from None
                    if bases is not None:
                        bases[k, : place["bases"].shape[1]] = place["bases"]
                    pieces.append(_Piece(k, batch, summed))
            return pieces

        with self.clock.phase("recourse"):
            pieces = [piece for own in run_each(work, range(lanes)) for piece in own]
        if len(pieces) == len(self.blocks.families) == 1:
            return pieces[0].batch
        return self._join(pieces, sums, wanted)

    def _lanes(self, count: int) -> int:
        """The number of workers that `count` points are worth spreading over."""
        if self.workers is None or self.workers.is_broken:
            return 0
        return min(self.workers.count, count, int(count * self._lp(0).work / WORKER_WORK))

    def _by_workers(
        self, x: Floats, block: Ints, points: Floats, sums: Sums | None, wanted: dict[str, bool]
    ) -> Batch | None:
        if not (lanes := self._lanes(len(block))):
            return None
        slices, calls = np.array_split(np.argsort(block, kind="stable"), lanes), []
        for k in slices:
            own = sums and Sums(sums.group[k], sums.share[k], sums.count)
            calls.append(((x, block[k], points[k]), {"sums": own, **wanted}))
        answers = self._ask("solve", calls)
        return self._join(list(map(_Piece, slices, answers)), sums, wanted) if answers else None

    def _ask(self, method: str, calls: list[Any]) -> list[Any] | None:
        assert self.workers is not None
        make = partial(Recourse, self.blocks, 1)
        with self.clock.phase("recourse"):
            return self.workers.call(self._name, make, method, calls, self.clock)

    def _join(self, pieces: list[_Piece], sums: Sums | None, wanted: dict[str, bool]) -> Batch:
        count = sum(len(own.members) for own in pieces)
        m, n = (max(family.F.shape[axis] for family in self.blocks.families) for axis in (0, 1))
        width, x_size = self.blocks.width, self.blocks.x_size
        widths = {"slopes": width, "duals": m, "recourse": n, "gradients": x_size}
        tables = {key: np.zeros((count * wanted.get(key, False), w)) for key, w in widths.items()}
        cost, violation, duality_gap = np.empty((3, count))
        summed = np.zeros((sums.count if sums else 0, x_size))
        for k, part, groups in pieces:
            summed[slice(None) if groups is None else groups] += part.sums
            cost[k], violation[k], duality_gap[k] = part.cost, part.violation, part.duality_gap
            for name, table in tables.items():
                if len(found := getattr(part, name)):
                    table[k, : found.shape[1]] = found
        return Batch(cost, violation, sums=summed, duality_gap=duality_gap, **tables)

    def pairs(self, samples: Floats) -> tuple[Ints, Floats]:
        """Return the block and the point of every (sample, block) pair, sample by sample."""
        count = len(self.blocks)
        points = self.blocks.split(samples).reshape(len(samples) * count, self.blocks.width)
        return np.tile(np.arange(count), len(samples)), points

    def totals(self, x: Floats, samples: Floats) -> Floats:
        """Q(x, ξ) for each row of `samples`."""
        if lanes := min(self._lanes(len(samples) * len(self.blocks)), len(samples)):
            calls = [((x, own), dict[str, Any]()) for own in np.array_split(samples, lanes)]
            if answers := self._ask("totals", calls):
                return np.concatenate(answers)
        costs = np.empty(len(samples))
        step = max(self.threads * SLICE_POINTS // len(self.blocks), 1)
        for start in range(0, len(samples), step):
            batch = self.solve(x, *self.pairs(samples[start : start + step]))
            costs[start : start + step] = add_blocks(batch.cost.reshape(-1, len(self.blocks)))
        return costs


def _distinct(labels: Ints) -> tuple[Ints, Ints]:
    """Like `np.unique` with its inverse, at a fifth of the cost on a few labels."""
    distinct = np.flatnonzero(np.bincount(labels))
    return distinct, distinct.searchsorted(labels)


def add_blocks(costs: Floats) -> Floats:
    """Sum each row. An infeasible block takes precedence over one that is unbounded below."""
    with np.errstate(invalid="ignore"):
        totals: Floats = costs.sum(axis=1)
    totals[np.isnan(totals)] = np.inf
    return totals
