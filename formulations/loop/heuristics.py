"""Good plans early: round a node's answer, then add, drop and swap.

Each trial is a node with its integers fixed, so the pool of cuts rules most of them out without
the adversary, and those that reach it leave cuts for the tree.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridhedge.formulations.loop.branching import FRACTIONAL
from gridhedge.formulations.loop.nodes import Cutter, Node
from gridhedge.formulations.problem import FirstStage
from gridhedge.kernels.arrays import Floats

GAIN = 0.05  # of the gap: the least improvement worth a move
PATIENCE = 40.0  # work spent on moves since the last that gained as much as the gap
FAR = 1.0
ADDITIONS = 3  # tried for each plan, and for each plan with one unit dropped


class LocalSearch:
    def __init__(self, cutter: Cutter, root: Node) -> None:
        self.cutter, self.lower, self.upper = cutter, root.lower, root.upper
        self.count = len(cutter.master.integers)
        self.price = _stakes(cutter.master.first)[cutter.master.integers]
        self.work = 0.0
        self._tried: set[bytes] = set()

    def start_from(self, node: Node, values: Floats) -> None:
        """Search from a node whose LP gave the objects these values."""
        cutter, record = self.cutter, self.cutter.record
        before, best = cutter.work, hopeful.value if (hopeful := record.hopeful) else math.inf
        whole = self._dive(replace(node), values[: self.count], best + FAR * abs(best))
        value = math.inf if whole is None else self._try(whole, math.inf)
        patience = cutter.work + PATIENCE
        while whole is not None and value < math.inf:
            for other in self._neighbours(whole):
                if cutter.work > patience or record.is_closed():
                    whole = None
                    break
                if (found := self._try(other, value)) < value:
                    if found < best - record.tolerance(best):
                        best, patience = found, cutter.work + PATIENCE
                    whole, value = other, found
                    break
            else:
                break
        self.work += cutter.work - before

    def _dive(self, node: Node, values: Floats, cutoff: float) -> Floats | None:
        """Round up the costliest fraction, or else down, until none is left."""
        for _ in range(4 * self.count):
            part = np.where(values % 1 < 1 - FRACTIONAL, values % 1, 0.0)
            if part.max() <= FRACTIONAL:
                return np.round(values) + 0.0
            j = int(np.argmax(part * self.price * (part > FRACTIONAL)))
            for up in (True, False):
                child = node.child(j, values[j], up)
                found = self.cutter.cut(child, cutoff, 1)
                if child.bound < cutoff:
                    node, values = child, found.values[: self.count]
                    break
            else:
                break
        return None

    def _try(self, whole: Floats, best: float) -> float:
        """The least cost with these integers, or inf if that does not improve on `best`."""
        if whole.tobytes() in self._tried:
            return math.inf
        self._tried.add(whole.tobytes())
        values = self.cutter.branching.objects @ whole
        node, cutoff = (
            Node(-math.inf, values, values),
            best - GAIN * self.cutter.record.tolerance(best),
        )
        self.cutter.cut(node, cutoff, 0)
        return node.bound if -math.inf < node.bound < cutoff else math.inf

    def _neighbours(self, whole: Floats) -> Iterator[Floats]:
        def changed(plan: Floats, j: int | np.integer, step: int) -> Floats:
            other = plan.copy()
            other[j] += step
            return other

        master = self.cutter.master
        held = np.flatnonzero(
            (whole > self.lower[: self.count]) & ~master.first.schedule[master.integers]
        )
        dropped = [changed(whole, j, -1) for j in held]
        yield from dropped
        for j, rest in zip(held, dropped, strict=True):
            similar = self.cutter.branching.similar.get(int(j), ())
            yield from (changed(rest, k, 1) for k in similar if rest[k] < self.upper[k])
        for base in (whole, *dropped):  # add what the LP wants most on top of these
            node = Node(-math.inf, np.append(base, self.lower[self.count :]), self.upper)
            wanted = (self.cutter.cut(node, math.inf, 1).values[: self.count] - base) * self.price
            best = np.argsort(-wanted)[:ADDITIONS]
            yield from (changed(base, k, 1) for k in best if wanted[k] > 0)


def _stakes(first: FirstStage) -> Floats:
    """Each column's cost, and that of what it alone makes room for, as a site does for units.

    Rounding the units first would commit to more sites than the constraints may allow.
    """
    stakes = np.abs(first.c) + 1e-6 * np.abs(first.c).max(initial=0.0) + 1e-300
    pairs = first.A[np.diff(first.A.indptr) == 2]
    column, value = pairs.indices.reshape(-1, 2), pairs.data.reshape(-1, 2)
    for gate, gated in ((0, 1), (1, 0)):
        room = -value[:, gate] / value[:, gated]
        np.add.at(
            stakes, column[room > 1, gate], (room * np.abs(first.c[column[:, gated]]))[room > 1]
        )
    return stakes
