"""Branch and cut: stabilised cuts on the relaxation first, then one tree that goes on cutting.

Re-solving an integer master after each round of cuts repeats almost all of its search. Here each
node asks the adversary about its own fractional plan, and all nodes share the pool of cuts.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gridhedge.formulations.adversaries.base import Adversary, Effort
from gridhedge.formulations.loop.branching import Branching
from gridhedge.formulations.loop.master import Master, Relaxed
from gridhedge.formulations.record import Record
from gridhedge.formulations.result import Status
from gridhedge.kernels.arrays import Floats
from gridhedge.kernels.pooled import Basis

PROBES = 16  # random roundings, whose cuts show which columns are alike
ROUNDS = 2  # of cuts at a fractional node
PROOF_SHARE = 0.1  # of the gap, left to the adversary's proof
PROOF_TIME = 0.6  # the share of a time limit after which the best plan is proven first
HEURISTIC_SHARE = 0.25  # of the tree's steps


class Unbounded(Exception):
    """The cost has no floor, if there is a plan at all."""


@dataclass(order=True)
class Node:
    bound: float
    order: int
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    basis: Basis | None = field(default=None, compare=False)
    branch: tuple[int, bool, float] | None = field(default=None, compare=False)


class Search:
    def __init__(
        self, master: Master, adversary: Adversary, record: Record, has_ray: Callable[[], bool]
    ) -> None:
        """`has_ray` says whether the cost falls without end in some direction of x."""
        self.master, self.adversary, self.record, self.has_ray = master, adversary, record, has_ray
        self.integers = master.integers
        self._order = itertools.count(0, -1)  # among equal bounds, the newest node goes first
        self._steps = self._heuristic_steps = 0
        self._tried: set[bytes] = set()

    def run(self) -> Status:
        """Search until the bounds close. Returns INFEASIBLE, or else APPROXIMATE."""
        record = self.record
        centre = self._relax()
        if centre is None:
            return Status.INFEASIBLE
        if record.is_closed():
            return Status.APPROXIMATE
        nodes = [self._root(centre)]
        root, settled = nodes[0], math.inf  # the least bound of the nodes that cuts cannot raise
        while not record.is_closed():
            hopeful, cutoff = record.hopeful, self._cutoff()
            done = not nodes or nodes[0].bound >= cutoff
            if (
                hopeful
                and hopeful.effort < Effort.PROVE
                and (done or record.clock.share_used() > PROOF_TIME)
            ):
                before = hopeful.x
                self._ask(None, before)  # what the adversary has learnt since may rule it out
                if (hopeful := record.hopeful) and hopeful.x is before:
                    self._ask(None, hopeful.x, Effort.PROVE)
                record.report("proof")
                continue
            if done:
                return Status.APPROXIMATE if hopeful or settled < math.inf else Status.INFEASIBLE
            node = heapq.heappop(nodes)
            children, relaxed = self._expand(node, cutoff)
            if children is None:
                settled = min(settled, node.bound)
            for child in children or []:
                heapq.heappush(nodes, child)
            lower = min(nodes[0].bound if nodes else math.inf, settled)
            if lower < math.inf or record.proven:
                record.report("tree", min(lower, record.upper) if not nodes else lower)
            if (
                children
                and len(children) > 1
                and self._heuristic_steps <= HEURISTIC_SHARE * self._steps
            ):
                self._find_plans(root, node, relaxed)
        return Status.APPROXIMATE

    def _cutoff(self) -> float:
        """The bound from which a node is of no further interest."""
        record, hopeful = self.record, self.record.hopeful
        if hopeful is None:
            return math.inf
        closing = record.upper - record.tolerance(record.upper) * (1 - 1e-9)
        if closing <= hopeful.value:
            return closing
        return hopeful.value - (1 - PROOF_SHARE) * record.tolerance(hopeful.value)

    def _ask(
        self, at: Relaxed | None, x: Floats, effort: Effort = Effort.SEARCH
    ) -> tuple[float, bool]:
        """Put x to the adversary. Returns its value, and whether a new cut cuts off `at`."""
        record, master = self.record, self.master
        invested = float((record.first.c * x).sum())
        hopeful = record.hopeful
        tolerance = PROOF_SHARE * record.tolerance(hopeful.value if hopeful else 0.0)
        with record.clock.phase("adversary"):
            response = self.adversary.respond(x, effort, tolerance)
        self._steps += 1
        if response.value == -math.inf:
            raise Unbounded
        if response.value == math.inf:
            record.unserved.append(response.worst_case().points)
        value = invested + response.value
        progress = master.add(response.cuts, at)
        if record.is_plan(x):
            exact = response.upper <= response.value
            record.offer(x, response, Effort.PROVE if exact else effort)
            if not exact and effort == Effort.SEARCH and (not hopeful or value < hopeful.value):
                again, more = self._ask(at, x, Effort.BOUND)
                return max(value, again), progress or more
        return value, progress

    def _relax(self) -> Floats | None:
        """Cut the relaxation at points between the LP's answer and the best point so far.

        Returns that best point, or None if the relaxation is infeasible.
        """
        record, master = self.record, self.master
        centre, best, step, last = None, math.inf, 0.5, -math.inf
        while True:
            relaxed = master.solve()
            if relaxed.bound == math.inf:
                return None
            record.report("relaxation", relaxed.bound)
            wanted = record.tolerance(best) * 0.5 if not len(self.integers) else 1e-3 * abs(best)
            if centre is not None and (best - relaxed.bound <= wanted or record.is_closed()):
                return centre
            x = relaxed.x if centre is None else centre + step * (relaxed.x - centre)
            value, progress = self._ask(relaxed, x)
            if not progress and centre is not None and step < 1:
                if value < best:
                    centre, best = x, value
                x = relaxed.x
                value, progress = self._ask(relaxed, x)
            step = min(step + 0.1, 1.0) if relaxed.bound <= last else 0.5
            last = relaxed.bound
            if value < best:
                centre, best = x, value
                size = float(np.abs(record.first.c * x).sum()) + abs(value)
                master.calibrate(size, min(0.02 * record.tolerance(value), 1e-4 * size))
            if not progress and not self._widen(relaxed):
                return relaxed.x if centre is None else centre

    def _widen(self, relaxed: Relaxed) -> bool:
        """Look further afield, if it was a box that held the LP's answer."""
        if relaxed.bound > -math.inf or not self.master.radius:
            return False
        if self.has_ray():
            raise Unbounded
        return self.master.widen()

    def _root(self, centre: Floats) -> Node:
        """Choose what to branch on, from the cuts at some roundings of `centre`."""
        master, integers = self.master, self.integers
        lower, upper = master.first.lower[integers], master.first.upper[integers]
        if len(integers):
            rng, start = np.random.default_rng(0), len(master.cuts())
            for _ in range(min(PROBES, len(integers) // 2)):
                x = centre.copy()
                x[integers] = np.floor(x[integers] + rng.random(len(integers)))
                x = self.record.rounded(x)
                self._ask(None, x if PURE else 0.9 * x + 0.1 * centre)
            self.branching = Branching(master.first.c[integers], master.cuts()[start:])
            master.branch_on(self.branching.sums)
            lower, upper = self.branching.objects @ lower, self.branching.objects @ upper
        return Node(self.record.lower, 0, lower, upper)

    def _cut(self, node: Node, cutoff: float, rounds: int) -> tuple[Relaxed, int | None, Floats]:
        """Raise the node's bound by cuts. Returns the object to branch on, and all their values."""
        master, record = self.master, self.record
        master.restrict(node.lower, node.upper, node.basis)
        while True:
            relaxed = master.solve(cutoff)
            node.bound, node.basis = max(node.bound, relaxed.bound), relaxed.basis
            if node.bound >= cutoff:
                return relaxed, None, node.lower
            values, chosen = node.lower, None
            if len(self.integers):
                values = np.clip(
                    self.branching.objects @ relaxed.x[self.integers], node.lower, node.upper
                )
                chosen = self.branching.choose(values)
            if chosen is not None and rounds == 0:
                return relaxed, chosen, values
            value, progress = self._ask(
                relaxed, relaxed.x if chosen is not None else record.rounded(relaxed.x)
            )
            if chosen is None:
                cutoff = min(cutoff, self._cutoff()) if cutoff == math.inf else cutoff
                if not progress and not self._widen(relaxed):
                    # Rounding may be what lost the plan: a binary at 1e-7 can switch on a lot.
                    error = np.abs(values - np.round(values))[: len(self.integers)]
                    return relaxed, int(error.argmax()) if error.any() else None, values
            else:
                rounds -= value < math.inf or not progress
                if not progress or value - relaxed.bound <= 0.2 * record.tolerance(value):
                    return relaxed, chosen, values

    def _expand(self, node: Node, cutoff: float) -> tuple[list[Node] | None, Relaxed]:
        """Return what replaces the node, or None if nothing more can be done for it."""
        before = node.bound
        relaxed, chosen, values = self._cut(node, cutoff, ROUNDS)
        if node.branch and math.isfinite(before):
            j, up, distance = node.branch
            ceiling = min(self.record.upper, before + abs(before))
            self.branching.learn(
                j, up, max(min(node.bound, ceiling) - before, 0.0) / max(distance, 0.01)
            )
            node.branch = None
        if node.bound == math.inf:
            return [], relaxed
        if node.bound >= self._cutoff():
            return [node], relaxed  # kept, since a proof may yet show the best plan to cost more
        if chosen is None:
            return ([node] if node.bound >= cutoff else None), relaxed
        return [self._child(node, chosen, values[chosen], up) for up in (False, True)], relaxed

    def _child(self, node: Node, j: int, value: float, up: bool) -> Node:
        lower, upper = node.lower, node.upper
        if up:
            lower = lower.copy()
            lower[j] = math.ceil(value)
        else:
            upper = upper.copy()
            upper[j] = math.floor(value)
        distance = 1 - value % 1 if up else value % 1
        return Node(node.bound, next(self._order), lower, upper, node.basis, (j, up, distance))

    def _find_plans(self, root: Node, node: Node, relaxed: Relaxed) -> None:
        """Round a node's answer up to a plan, and improve that by adding, dropping and swapping."""
        start, count = self._steps, len(self.integers)
        node = Node(node.bound, 0, node.lower, node.upper, node.basis)
        whole, value = self._dive(node, relaxed.x[self.integers])
        while whole is not None:
            before, whole = whole, None
            for other in self._neighbours(before, root):
                if (found := self._try(other, root, value)) < value:
                    whole, value = other, found
                    break
        self._heuristic_steps += self._steps - start
        self.record.report("heuristic")

    def _dive(self, node: Node, values: Floats) -> tuple[Floats | None, float]:
        count = len(self.integers)
        while True:
            part = np.where(values % 1 < 1 - 1e-6, values % 1, 0.0)
            if part.max() <= 1e-6:
                return np.round(values) + 0.0, self._try(np.round(values) + 0.0, node, math.inf)
            j = int(
                np.argmax(part * (np.abs(self.master.first.c[self.integers]) + 1e-300) ** WEIGHT)
            )
            for up in (True, False):
                child = self._child(node, j, values[j], up)
                relaxed, _, _ = self._cut(child, math.inf, 1)
                if child.bound < math.inf:
                    break
            else:
                return None, math.inf
            node, values = child, relaxed.x[self.integers]

    def _try(self, whole: Floats, root: Node, cutoff: float) -> float:
        """The cost of the best plan with these integers; inf if that is known to reach `cutoff`."""
        if whole.tobytes() in self._tried:
            return math.inf
        self._tried.add(whole.tobytes())
        values = self.branching.objects @ whole
        node = Node(-math.inf, 0, values, values)
        self._cut(node, cutoff - 0.05 * self.record.tolerance(cutoff), 0)
        self._steps += 0.3
        return (
            node.bound if node.bound < cutoff - 0.05 * self.record.tolerance(cutoff) else math.inf
        )

    def _neighbours(self, whole: Floats, root: Node) -> Iterator[Floats]:
        count, unit = len(whole), np.eye(len(whole))
        held = np.flatnonzero(whole > root.lower[:count])
        for j in held:
            yield whole - unit[j]
        for j in held:
            for k in self.branching.similar[j]:
                if whole[k] < root.upper[k]:
                    yield whole - unit[j] + unit[k]
        for base in (whole, *(whole - unit[j] for j in held)):
            node = Node(-math.inf, 0, np.append(base, root.lower[count:]), root.upper)
            relaxed, _, _ = self._cut(node, math.inf, 1)
            if node.bound < math.inf:
                wanted = (relaxed.x[self.integers] - base) * (
                    np.abs(self.master.first.c[self.integers]) + 1e-300
                ) ** WEIGHT
                for k in np.argsort(-wanted)[:3]:
                    if wanted[k] > 0 and base[k] < root.upper[k]:
                        yield base + unit[k]


WEIGHT = 1.0
PURE = False
DIVE = 0.3
